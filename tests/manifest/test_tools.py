import json
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest
from lxml import etree

from dssp import manifest
from dssp.core.service import registry
from dssp.manifest.files import bundled
from tests.manifest.writing import (
    DRIVE,
    dssp_here,
    mrds,
    partner,
    record,
    sound,
    state_partner,
    write,
)

EVERYTHING = """
    include = ["base.toml", { file = "rover", prefix = "r1", node = "far" }]
    bind = { "urn:example:bound" = "./own.py:Own" }
    fleet = { name = "lab", link_timeout = 3 }
    nodes.far = { listen = ["tcp/127.0.0.1:7447"], port = 5 }

    [services."a b/Sonar[1]"]
    use = "parts:Gadget"
    state = { label = "<&]]>\\r\\n é $${x}", password = "${KEY}", lenses = [{ zoom = nan }] }
    restart = { limit = 2, backoff = 0.1 }
    persist = true
    aliases = ["x@1"]
    labels = { "a.b" = "c" }
    node = "far"

    [services.u]
    use = "parts:User"
    partners = { gadget = "x@1", spare = "http://127.0.0.1:1/g", others = ["base", "r1/left"] }

    [services.filed]
    use = "parts:Gadget"
    state = "g.json"

    [services.own]
    use = "urn:example:bound"

    [services.odd]
    use = "urn:example:unknown"
    partners = { motor_2 = "u", none = [], state_service = "own" }

    [services.base]
    state.data = { when = 2024-05-01T12:00:00Z, empty = [] }

    [services.estop]
    partners.triggers = ["r1/bumper"]
"""


def run_of(path):
    plan = sound(manifest.check([path], stand_ins=True))
    return list(plan.services.items()), plan.nodes, plan.fleet, plan.triggers


def converted(source, target):
    result = dssp_here("convert", source, target)
    assert result.exit_code == 0, result.output
    return Path(target)


def test_converting_there_and_back_loses_nothing_and_reveals_no_variable(monkeypatch):
    write("in/base.toml", 'services.base.use = "document"')
    write("in/own.py", "import dssp\nclass Own(dssp.Service): ...")
    write("in/g.json", '{"speed": 3}')
    original = write("in/m.toml", EVERYTHING)
    monkeypatch.delenv("KEY", raising=False)
    xml = converted(original, "out/m.xml")
    monkeypatch.setenv("KEY", "hunter2")
    back = converted(xml, "back/deeper/m.toml")
    assert run_of(original) == run_of(xml) == run_of(back)
    assert "hunter2" not in xml.read_text() + back.read_text()


@pytest.mark.parametrize("name", sorted(bundled().keys() - {"rover-sim", "rover-behaviours"}))
def test_every_bundled_robot_converts_both_ways(name):
    xml = converted(name, "m.xml")
    assert run_of(name) == run_of(xml) == run_of(converted(xml, "m.toml"))


def test_the_xml_written_is_in_the_mrds_form():
    write("m.toml", 'services.u = { use = "odometry", partners.drive = "d" }')
    prefixes = {
        "m": "http://schemas.microsoft.com/xw/2004/10/manifest.html",
        "d": "http://schemas.microsoft.com/xw/2004/10/dssp.html",
    }
    texts = etree.parse(converted("m.toml", "m.xml")).xpath(
        "/m:Manifest/m:CreateServiceList/m:ServiceRecordType//d:*[not(*)]/text()",
        namespaces=prefixes,
    )
    assert texts == ["urn:dssp:odometry", "http://localhost/u", "this:Drive", "this:d"]


def test_what_mrds_leaves_to_be_worked_out_is_written_down():
    write("Drive.xml", "<S><DistanceBetweenWheels>2</DistanceBetweenWheels></S>")
    motors = partner("this:LeftMotor"), partner("this:RightMotor"), partner("this:Unknown")
    path = mrds(
        record(DRIVE, state_partner(r"C:\robot\drive.XML"), *motors),
        record("urn:example:arm", state_partner("missing.xml")),
    )
    assert run_of(path) == run_of(converted(path, "m.toml"))


def test_a_manifest_with_errors_is_not_converted_and_nothing_is_overwritten():
    write("m.toml", 'services.a = { use = "document", stat = 1 }')
    write("m.xml", "precious")
    result = dssp_here("convert", "m.toml", "m.xml")
    assert result.exit_code == 1 and "m.toml:1:" in result.stderr
    assert Path("m.xml").read_text() == "precious"
    assert dssp_here("convert", "m.toml", "m.toml").exit_code == 2
    assert dssp_here("convert", "m.toml", "m.yaml").exit_code == 2


GRAPHED = """
    services.'g"<b>' = { use = "parts:Gadget", node = "far" }
    services.end = { use = "parts:User", partners.others = ["http://me:pw@127.0.0.1:1/x"] }
"""


def test_a_mermaid_graph_keeps_names_as_text():
    assert dssp_here("graph", write("m.toml", GRAPHED)).stdout.splitlines() == [
        "flowchart LR",
        '  subgraph n0["far"]',
        '    s0["g#34;#60;b#62;<br>gadget"]',
        "  end",
        '  subgraph n1["main"]',
        '    s1["end<br>user"]',
        "  end",
        '  s2["http://#42;#42;#42;@127.0.0.1:1/x"]',
        '  s1 -->|"others"| s2',
        '  s1 -->|"gadget"| s0',
    ]


def test_a_dot_graph_keeps_names_as_text():
    lines = dssp_here("graph", write("m.toml", GRAPHED), "--format", "dot").stdout.splitlines()
    assert (lines[0], lines[-1]) == ("digraph {", "}")
    assert '    s0 [label="g\\"<b>\\ngadget"]' in lines and '  s1 -> s0 [label="gadget"]' in lines


@pytest.mark.slow
def test_new_writes_a_service_a_manifest_and_a_test_that_can_fail():
    assert dssp_here("new", "door-bell").exit_code == 0
    assert dssp_here("check", "door-bell/door_bell.toml").output == "ok: 1 service\n"
    command = [sys.executable, "-B", "-m", "pytest", "-p", "no:asyncio", "door-bell"]
    assert subprocess.run(command, capture_output=True).returncode == 0
    service = Path("door-bell/door_bell.py")
    service.write_text(service.read_text().replace(" + ", " - "))
    assert subprocess.run(command, capture_output=True).returncode == 1
    assert dssp_here("new", "door-bell").exit_code == 1 and " - " in service.read_text()


@pytest.mark.parametrize("name", ["9lives", "a b", "json", "class", "none", "estop", "dssp"])
def test_new_refuses_a_name_that_would_not_work(name):
    assert dssp_here("new", name).exit_code == 2 and not Path(name).exists()


def test_the_schema_accepts_good_manifests_and_rejects_a_misspelt_key():
    schema = json.loads(dssp_here("schema").stdout)
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    for path in (*bundled().values(), write("m.toml", EVERYTHING)):
        validator.validate(tomllib.loads(path.read_text()))
    assert not validator.is_valid({"services": {"a": {"ues": "document"}}})
    assert not validator.is_valid({"services": {"a": {"restart": "always"}}})


def test_the_installed_implementations_are_listed_with_fields_and_partners():
    listed = {
        each["name"]: each for each in json.loads(dssp_here("implementations", "--json").stdout)
    }
    assert listed.keys() == registry.installed().keys()
    assert [each for each in listed.values() if "error" in each] == []
    drive = listed["drive.differential"]
    assert drive["partners"]["left_motor"] == {"type": "Motor", "required": True, "list": False}
    assert drive["fields"]["distance_between_wheels"]["unit"] == "m"
    assert "left_encoder (optional)" in dssp_here("implementations").stdout
    assert "SetMotorPower" in dssp_here("implementations", "sim.motor").stdout
    assert 'Did you mean "sim.motor"?' in dssp_here("implementations", "sim.motr").stderr


@pytest.mark.slow
def test_a_node_without_a_store_imports_none_of_its_libraries():
    code = (
        "import sys, dssp.cli.run, dssp.cli.running; "
        "assert not {'jsonpatch', 'sqlite3'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_help_lists_every_command_without_importing_a_server():
    code = (
        "import sys; from dssp.cli import main; main(['--help'], standalone_mode=False); "
        "assert not {'aiohttp', 'lxml', 'zenoh'} & sys.modules.keys()"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    commands = "run check convert ls get lookup watch call set create drop estop record new graph"
    assert all(f"\n  {name} " in output.stdout for name in [*commands.split(), "devices", "replay"])
