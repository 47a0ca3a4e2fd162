"""Whatever a file holds, the check gives a plan or a problem with a place, and never a crash."""

import json
import tomllib
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st

from dssp import manifest
from dssp.codec.xml import state_document
from dssp.manifest.convert import convert
from dssp.manifest.key_lines import json_lines, toml_lines
from dssp.manifest.problems import Problems
from tests.manifest.writing import DRIVE, MOTOR, check, mrds, partner, record, state_partner, write

pytestmark = pytest.mark.slow

EXAMPLES = settings(max_examples=150)

# No ":" between letters, so that nothing made up here can name a module to import.
odd_text = st.text("ab/.${}%[]@#<&'\"\\ \n\t\0\ufffeé~-_0", max_size=6)
WORDS = """a b document urn:x:y tests.manifest.parts:Gadget tests.manifest.parts:User estop main
    m.toml m.xml s.json rover-behaviours on-failure ${UNSET} ${U:-1} http://localhost/a http://[
    dssp://main/a dssp:// ~\0"""
KEYS = """a b estop use partners state restart persist node aliases labels gadget others triggers
    file prefix listen connect router port name limit lens lenses zoom speed pin data"""
TAGS = "Speed Lens Lenses Zoom Reading Mode Pin a class é _ A.b a-b Entry"

words = odd_text | st.sampled_from([*WORDS.split(), "x" * 300, DRIVE])
keys = odd_text | st.sampled_from(KEYS.split())
values = st.recursive(
    words | st.booleans() | st.integers() | st.floats() | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner, max_size=3),
    max_leaves=6,
)
tables = st.dictionaries(keys, values, max_size=3)
services = st.fixed_dictionaries(
    {},
    optional={
        "use": words,
        "state": tables | words,
        "partners": st.dictionaries(keys, words | st.lists(words, max_size=2), max_size=2),
        "aliases": st.lists(words, max_size=1),
    },
)
manifests = st.fixed_dictionaries(
    {"services": st.dictionaries(keys, services | values, max_size=3)},
    optional={"include": st.lists(values, max_size=1), "nodes": tables, "bind": tables},
) | st.dictionaries(st.sampled_from(["services", "fleet", "include", "version"]), values)

xml_words = words.map(lambda w: w.replace("&", "&amp;").replace("<", "&lt;").replace("\0", ""))
names = xml_words | st.sampled_from(["this:a", "other:a", "LeftMotor", "StateService", "_xD800_"])
maybe = st.none() | xml_words
contracts = xml_words | st.sampled_from([DRIVE, MOTOR, "urn:x:y"])
records = st.builds(
    lambda contract, partners, name, service: record(
        contract, *partners, name=name, service=service
    ),
    contracts,
    st.lists(
        st.builds(partner, names, contract=st.none() | contracts, service=maybe, named=maybe),
        max_size=3,
    ),
    st.none() | names,
    maybe,
)
tags = st.sampled_from(TAGS.split())
elements = st.recursive(
    xml_words | st.sampled_from(["1", "1.5", "true", "1e999"]),
    lambda inner: st.lists(st.tuples(tags, inner), max_size=3).map(
        lambda pairs: "".join(f"<{tag}>{text}</{tag}>" for tag, text in pairs)
    ),
    max_leaves=8,
)

SEEDS = {
    "m.toml": b'include = ["rover-behaviours"]\n[services.a] # c\nuse = "document"\n'
    b'state.data = { n = [1, 2.5], s = """x\n""" }\n[[nodes.x.y]]\n',
    "m.xml": b'<?xml version="1.0" encoding="utf-8"?><Manifest><CreateServiceList>'
    b"<ServiceRecordType><Contract>document</Contract><Settings>persist = true</Settings>"
    b"</ServiceRecordType></CreateServiceList></Manifest>",
    "s.json": b'{"speed": 1, "lenses": [{"zoom": 1e3}], "label": "\\ud83d\\ude00"}',
    "s.toml": b"# coding: latin-1\nspeed = 1\n[[lenses]]\nzoom = 2\n",
    "s.xml": b"<S><Speed>1</Speed><Lenses><Lens><Zoom>2</Zoom></Lens></Lenses></S>",
}


def survives(path, **options):
    plan = manifest.check([path], stand_ins=True, **options)
    assert all(problem.file and problem.message for problem in plan.problems)
    for service in plan.services.values() if plan.ok else ():
        assert state_document(service.type, service.type.state.load(service.spec.state))
    return plan


def converts(path, target):
    plan = survives(path)
    problems = Problems()
    content = convert(path, target, problems)
    assert (content is None) == bool(problems.errors)
    if content is not None and plan.ok:
        target.write_bytes(content)
        assert survives(target).services == plan.services


def with_state(name):
    text = f"""
        services.g = {{ use = "parts:Gadget", state = "{name}" }}
        services.s = {{ use = "urn:x:y", state = "{name}" }}
    """
    return write("m.toml", text)


@EXAMPLES
@given(manifests)
def test_any_toml_is_checked_and_if_sound_converts_without_loss(table):
    Path("m.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
    converts(Path("m.toml"), Path("out.xml"))


@EXAMPLES
@given(st.lists(records, max_size=3))
def test_any_records_are_checked_and_if_sound_convert_without_loss(records):
    converts(mrds(*records), Path("out.toml"))


@EXAMPLES
@given(elements)
def test_any_xml_state_is_read_or_refused_and_a_stand_in_can_serve_it(content):
    write("s.xml", f"<S>{content}</S>")
    survives(with_state("s.xml"))
    assert survives(mrds(record("urn:x:y", state_partner("s.xml")))).ok


@EXAMPLES
@given(tables)
def test_any_json_state_is_read_or_refused(table):
    write("s.json", json.dumps(table, default=str))
    survives(with_state("s.json"))


@EXAMPLES
@given(st.lists(keys, min_size=1, max_size=3), odd_text | values.map(str))
def test_any_setting_is_applied_or_refused(path, text):
    write("s.json", "{}")
    survives(with_state("s.json"), sets=[f"{name}.{'.'.join(path)}={text}" for name in "gs"])


@settings(max_examples=400)
@given(
    st.sampled_from(sorted(SEEDS)),
    st.lists(st.tuples(st.integers(0, 200), st.integers(0, 4), st.binary(max_size=3)), max_size=3),
)
def test_a_damaged_file_is_read_or_refused(name, damage):
    content = bytearray(SEEDS[name])
    for start, length, replacement in damage:
        start %= len(content)
        content[start : start + length] = replacement
    Path(name).write_bytes(content)
    survives(name if name[0] == "m" else with_state(name))


def test_deep_nesting_is_refused_in_every_format():
    deep = "[" * 5000 + "]" * 5000
    files = {"s.json": f'{{"a": {deep}}}', "s.toml": f"a = {deep}", "s.xml": "<a>" * 5000}
    for name, text in files.items():
        write(name, text)
        plan = check(f'services.d = {{ use = "document", state = "{name}" }}')
        assert "nested more than 100 deep" in plan.problems[0].message


@EXAMPLES
@given(tables, st.booleans())
def test_the_line_of_a_key_is_where_its_value_is(table, as_json):
    table = {"before": table, "list": [table, {"marker": 987654321}], "after": table}
    if as_json:
        text = json.dumps(table, default=str, indent=1)
        lines = json_lines(text)
    else:
        text = tomli_w.dumps(table, multiline_strings=True)
        assert tomllib.loads(text)
        lines = toml_lines(text)
    assert "987654321" in text.split("\n")[lines["list", 1, "marker"] - 1]
