import json
import tomllib
from pathlib import Path

import pytest
from lxml import etree

import dssp
from dssp import manifest
from dssp.codec.xml import state_document
from dssp.core.model.generic import Get, Named
from dssp.system import start_node
from tests.manifest.writing import (
    DRIVE,
    MOTOR,
    ROBOTICS,
    dssp_here,
    mrds,
    partner,
    partners,
    record,
    said,
    sound,
    state,
    state_partner,
    write,
)
from tests.support.needs import need_shared
from tests.support.process import dssp_command, running

ARM, BRAIN = "http://example.org/2009/04/arm.html", "http://example.org/2009/04/brain.html"
SIMULATED = f"{ROBOTICS}/simulation/services/2006/05/simulated"
ENGINE = f"{ROBOTICS}/2006/04/simulationengine.html"
ARM_STATE = f"""
    <ArmState xmlns="{ARM}">
      <Port>COM3</Port><Gain>0.25</Gain><Serial>007</Serial><Class/>
      <Joints><Joint><Angle>1</Angle></Joint><Joint><Angle>2</Angle></Joint></Joints>
    </ArmState>
"""


def ported(*records, **options):
    return manifest.check([mrds(*records)], stand_ins=True, **options)


def test_a_record_is_named_by_its_path_then_its_name_then_its_contract():
    plan = ported(
        record(ARM),
        record(ARM.replace(".html", ".user.html")),
        record(ARM, name="this:Pan_x002F_Tilt"),
        record(ARM, name="this:Ignored", service="http://localhost:0/robot/arm@2/Sonar[1]"),
        record(ARM, service="http://localhost:80/arm"),
        record("http://example.org/directory.html"),
    )
    names = ["arm-2", "arm-3", "Pan/Tilt", "robot/arm@2/Sonar[1]", "arm", "directory-2"]
    assert list(sound(plan).services) == names


def test_records_of_two_manifests_get_names_of_their_own():
    files = [mrds(record(ARM), name=name) for name in ("a.xml", "b.xml")]
    assert list(sound(manifest.check(files, stand_ins=True)).services) == ["arm", "arm-2"]


@pytest.mark.parametrize("same", [{"name": "this:Arm"}, {"service": "http://localhost/Arm"}])
def test_two_records_with_one_name_or_path_are_an_error(same):
    assert said(ported(record(ARM, **same), record(BRAIN, **same))) == [
        'm.xml:3: duplicate service name "Arm": the record at line 2 has it'
    ]


def test_service_names_are_compared_by_namespace_not_by_prefix():
    plan = ported(
        record(ARM, name="other:Arm"),
        record(ARM, name="this:Arm"),
        record(BRAIN, partner("this:A", named="same:Arm"), partner("this:B", named="other:Arm")),
    )
    assert partners(plan) == {"brain": {"a": "Arm-2", "b": "Arm"}}


@pytest.mark.parametrize(
    ("name", "asked"), [("Arm", "this:Arm"), ("lost:Arm", "this:Arm"), ("this:Arm", "lost:Arm")]
)
def test_a_name_with_no_prefix_or_an_undeclared_one_matches_by_local_name(name, asked):
    plan = ported(record(ARM, name=name), record(BRAIN, partner("this:Hand", named=asked)))
    assert partners(plan) == {"brain": {"hand": "Arm"}}


@pytest.mark.parametrize(
    ("asked", "words"), [("this:Army", 'Did you mean "Arm"?'), ("other:Arm", "is in urn:b")]
)
def test_a_service_name_that_no_record_has_is_an_error(asked, words):
    plan = ported(record(ARM, name="this:Arm"), record(BRAIN, partner("this:A", named=asked)))
    assert not plan.ok and said(plan)[0].startswith("m.xml:3: ") and words in said(plan)[0]


def test_a_partner_with_only_a_name_is_the_record_of_that_name_in_any_manifest():
    drive = record(DRIVE, partner("other:LeftMotor"), partner("other:RightMotor"))
    motors = [record(ARM, name=f"other:{side}Motor") for side in ("Right", "Left")]
    plan = manifest.check([mrds(drive), mrds(*motors, name="motors.xml")], stand_ins=True)
    assert partners(plan) == {"drive": {"left_motor": "LeftMotor", "right_motor": "RightMotor"}}


def test_a_name_that_no_record_has_means_the_one_service_of_its_contract_or_a_new_one():
    brain = record(BRAIN, partner("this:Hand", contract=ARM))
    assert partners(ported(brain, record(ARM))) == {"brain": {"hand": "arm"}}
    created = ported(brain, brain)
    assert partners(created) == {"brain": {"hand": "hand"}, "brain-2": {"hand": "hand"}}
    assert created.services["hand"].contract == ARM


async def test_a_drive_whose_motors_have_no_records_gets_one_for_each_wheel(node):
    plan = ported(record(DRIVE, partner("this:LeftMotor"), partner("this:RightMotor")))
    assert partners(plan)["drive"] == {"left_motor": "left_motor", "right_motor": "right_motor"}
    assert any("left_motor is simulated" in problem for problem in said(plan))
    await manifest.launch(node, plan)
    assert node.hosts["drive"].status == "running"


def test_a_required_partner_that_a_record_does_not_mention_is_still_an_error():
    assert "left_motor is missing" in said(ported(record(DRIVE)))[0]


def test_a_partner_by_address_is_a_record_here_or_a_service_elsewhere():
    plan = ported(
        record(ARM, service="http://localhost:0/robot/arm"),
        record(
            BRAIN,
            partner("this:Near", service="http://localhost/robot/arm"),
            partner("this:Far", service="http://127.0.0.1:1/robot/arm"),
        ),
    )
    assert partners(plan) == {"brain": {"near": "robot/arm", "far": "http://127.0.0.1:1/robot/arm"}}
    assert plan.urls() == []  # a stand-in contacts nobody


def test_a_partner_that_our_implementation_lacks_is_ignored_with_a_warning():
    plan = ported(record(ENGINE, partner("this:Scene", service="http://localhost/store/a.dae")))
    assert partners(plan) == {} and "partner Scene is ignored" in said(plan)[0]


@pytest.mark.parametrize("engines", [0, 1, 2])
async def test_the_mrds_simulator_runs_on_ours_with_any_number_of_engines(node, engines):
    entity = partner("other:Entity", service="http://localhost/P3DXMotorBase[1]")
    parts = ["differentialdrive.user", "bumper", "lrf", "sonar", "infrared"]
    contracts = [f"{SIMULATED}{part}.html" for part in parts]
    contracts.append("http://schemas.microsoft.com/2006/09/simulatedwebcam.html")
    records = [record(contract, entity) for contract in contracts] + [record(ENGINE)] * engines
    plan = manifest.check([mrds(*records)])
    assert said(plan) == []
    await manifest.launch(node, plan)
    names = ["drive", "bumper", "laser", "sonar", "infrared", "camera"]
    names += ["world"] * max(1, engines)
    assert [node.hosts[name].type.name for name in plan.services] == [f"sim.{n}" for n in names]


@pytest.mark.parametrize(
    "written",
    [
        "Arm.Config.xml",
        "arm.config.XML",
        r"C:\Robotics Studio\Config\arm.config.xml",
        "http://localhost/mountpoint/samples/Config/Arm.Config.xml",
        "file:///C:/Robotics%20Studio/Arm.Config.xml",
    ],
)
def test_a_state_file_is_found_beside_the_manifest_as_windows_would(written):
    write("robot/Arm.Config.xml", ARM_STATE)
    path = mrds(record(ARM, state_partner(written)), name="robot/m.xml")
    plan = manifest.check([path], stand_ins=True)
    assert said(plan) == [] and state(plan, "arm").port == "COM3"


def test_a_missing_state_file_is_only_a_warning():
    plan = ported(record(ENGINE, state_partner("gone.xml")))
    assert (
        plan.ok and 'm.xml:2: warning: simulationengine: no state file "gone.xml"' in said(plan)[0]
    )


async def test_a_state_can_come_from_another_service(node):
    write("g.json", '{"speed": 7}')
    gadget = "tests.manifest.parts:Gadget"
    plan = ported(
        record(gadget, state_partner("http://localhost/first"), name="second"),
        record(gadget, partner("dssp:StateService", named="second"), name="third"),
        record(gadget, state_partner("g.json"), service="http://localhost/first"),
    )
    await manifest.launch(node, sound(plan))
    assert (await node.request("third", Get())).speed == 7


def test_unknown_contracts_are_listed_with_bind_lines_that_can_be_pasted():
    motor = "http://example.org/2009/04/mymotor.user.html"
    path = mrds(record(motor), record(motor))
    result = dssp_here("check", path)
    assert (
        result.exit_code == 1 and f"m.xml:2: mymotor: nothing implements {motor}" in result.stderr
    )
    lines = result.stderr[result.stderr.index("[bind]") : result.stderr.index("Error:")]
    assert tomllib.loads(lines) == {"bind": {motor: "sim.motor"}}
    plan = sound(manifest.check([path, write("bind.toml", lines)]))
    assert [s.type.name for s in plan.services.values()] == ["sim.motor", "sim.motor", "sim.world"]


async def test_a_drive_runs_once_its_motors_and_encoders_are_bound_to_the_simulator(node):
    roles = [side + part for side in ("Left", "Right") for part in ("Motor", "Encoder")]
    path = mrds(
        record(DRIVE, *(partner(f"this:{role}") for role in roles)),
        *(record(ARM if "Motor" in role else BRAIN, name=f"this:{role}") for role in roles),
    )
    bind = write("bind.toml", f'[bind]\n"{ARM}" = "sim.motor"\n"{BRAIN}" = "sim.encoder"')
    plan = manifest.check([path, bind])
    assert partners(plan)["RightEncoder"] == {"motor": "RightMotor", "world": "world"}
    await manifest.launch(node, plan)
    assert {host.status for host in node.hosts.values()} == {"running"}


def test_a_bind_that_no_service_uses_is_warned_about():
    bind = write("bind.toml", f'bind."{ARM[:-1]}" = "document"')
    (warning,) = said(manifest.check([mrds(record(ARM)), bind], stand_ins=True))
    assert warning.endswith(f'Did you mean "{ARM}"?')


def test_a_misspelt_implementation_gets_no_stand_in():
    path = write("m.toml", 'services.a.use = "sim.motr"')
    assert not manifest.check([path], stand_ins=True).ok


def test_a_generic_contract_never_opens_a_device_by_default():
    plan = manifest.check([mrds(record(MOTOR), record(f"{ROBOTICS}/2011/08/gpiopinarray.html"))])
    assert plan.services["motor"].type.name == "sim.motor"
    assert any("Choose one of: " in p and "gpio.pins" in p for p in said(plan))


async def test_a_stand_in_serves_its_state_file_and_does_nothing_else(node):
    write("arm.xml", ARM_STATE)
    plan = ported(record(ARM, state_partner("arm.xml"), partner("this:Mind", contract=BRAIN)))
    await manifest.launch(node, sound(plan))
    served = await node.request("arm", Get())
    assert dssp.to_json(served) == {
        "port": "COM3",
        "gain": 0.25,
        "serial": "007",
        "class_": "",
        "joints": [{"angle": 1}, {"angle": 2}],
    }
    document = etree.fromstring(state_document(node.hosts["arm"].type, served))
    assert [(e.tag, (e.text or "").strip()) for e in document.iter()] == [
        (e.tag, (e.text or "").strip()) for e in etree.parse("arm.xml").iter()
    ]
    with pytest.raises(dssp.ActionNotSupported, match="stand-in"):
        await node.request("arm", Named("Update", {"port": "COM4"}))


@pytest.mark.slow
def test_a_stand_in_is_marked_everywhere():
    path = mrds(record(ARM), record(BRAIN, partner("this:Hand", contract=ARM)))
    assert json.loads(dssp_here("check", path, "--stand-ins", "--json").stdout)["services"][0] == {
        "name": "arm",
        "contract": ARM,
        "stand_in": True,
        "partners": {},
    }
    assert "arm<br>stand-in" in dssp_here("graph", path, "--stand-ins").stdout
    with running(path, "--stand-ins") as node:
        lookup = node.get("brain:lookup")
        assert (lookup["contract"], lookup["stand_in"]) == (BRAIN, True)
        assert lookup["partners"] == {"hand": f"{node.url}arm"}
        assert node.get("directory")["services"]["arm"]["stand_in"] is True
        assert "stand-in" in dssp_command("ls", "--url", node.url).stdout
        node.wait_for_log("stand-ins, which do nothing: arm, brain")


@pytest.mark.slow
async def test_every_manifest_of_a_real_robot_starts_and_survives_conversion():
    found = need_shared("mrds/trackroamer").rglob("*.xml")
    paths = [path for path in found if path.name.lower().endswith("manifest.xml")]
    assert len(paths) > 20
    for path in paths:
        plan = sound(manifest.check([path], stand_ins=True))
        assert len(plan.services) == len(etree.parse(path).findall(".//{*}ServiceRecordType"))
        node = await start_node()
        try:
            await manifest.launch(node, plan)
            assert {host.status for host in node.hosts.values()} == {"running"}, path
        finally:
            await node.stop()
        assert dssp_here("convert", path, "out.toml").exit_code == 0
        converted = sound(manifest.check([Path("out.toml")], stand_ins=True))
        assert converted.services == plan.services, path


def test_a_real_drive_state_file_loads_and_what_we_lack_is_named():
    config = need_shared("mrds/trackroamer") / "TrackRoamer/TrackRoamerDrive/Config"
    saved = config / "TrackRoamer.TrackRoamerBot.Drive.Config.xml"
    path = write("m.toml", f"include = ['rover']\nservices.drive.state = '{saved}'")
    plan = manifest.check([path])
    drive = state(plan, "drive")
    assert drive.distance_between_wheels == 0.57
    for wheel in (drive.left_wheel, drive.right_wheel):
        assert (wheel.radius, wheel.encoder_state.ticks_per_revolution) == (0.1805, 6150)
    assert any("<DriveState>" in p.message and p.file == str(saved) for p in plan.problems)
