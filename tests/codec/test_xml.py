import contextlib
import math
from typing import Annotated

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dssp
from dssp.codec.xml import XmlError, locate, parse, read, read_leniently, state_document
from dssp.contracts import Drive
from dssp.core.service.contract import service_type
from tests.codec.samples import Everything, Mode
from tests.support.mutations import mutated
from tests.support.needs import need_shared

KIND = service_type(Everything)
SHAPE = KIND.state
FULL = SHAPE.load(
    {
        "limit": None,
        "blob": "AAEC",
        "seen": "2024-05-01T12:00:00Z",
        "grid": [[1.5, None]],
        "names": ["a"],
        "landmarks": {"a": {}},
        "tree": {"leaf": 1, "branches": [{"leaf": 2}]},
        "extra": {"a": [1]},
    }
)


def element(inner):
    return parse(f"<EverythingState>{inner}</EverythingState>".encode())


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "empty"),
        (b"<a>\n<b></a>", "line 2"),
        (b"<a>&#1;</a>", "invalid xmlChar"),
        ("<a>é</a>".encode("cp1252"), "name the encoding"),
        (b"<!DOCTYPE a><a/>", "DOCTYPE"),
        ('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>'.encode("utf-16"), "DOCTYPE"),
        (b"<a>" * 101 + b"</a>" * 101, "more than 100 deep"),
        (b"<a>" * 100_000, "more than 100 deep"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_parser_names_what_it_refuses(data, words):
    with pytest.raises(XmlError, match=words):
        parse(data)


def test_the_parser_takes_a_document_at_the_depth_limit():
    assert len(list(parse(b"<a>" * 100 + b"</a>" * 100).iter())) == 100


def test_an_external_entity_is_not_read(tmp_path):
    (tmp_path / "broken").write_text("<unclosed")
    entity = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "broken").as_uri()}">]><a>&e;</a>'
    with pytest.raises(XmlError, match="DOCTYPE") as caught:
        parse(entity.encode())
    assert caught.value.__context__ is None  # the parser never met the broken file


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "windows-1252"])
def test_a_marked_or_declared_encoding_is_followed(encoding):
    text = f'<?xml version="1.0" encoding="{encoding.removesuffix("-sig")}"?><a>é<!-- -->€</a>'
    assert parse(text.encode(encoding)).text == "é€"


def test_fields_take_the_namespace_of_the_class_that_declares_them():
    place = parse(state_document(KIND, SHAPE.load({}))).find("{urn:example:everything}Place")
    assert [child.tag for child in place] == ["{urn:example:geometry}X", "{urn:example:map}Name"]


def test_a_secret_is_masked():
    class LoginState(dssp.State):
        password: Annotated[str, dssp.Field(secret=True)] = ""

    class Login(dssp.Service[LoginState]):
        pass

    kind = service_type(Login)
    assert b"<Password>***<" in state_document(kind, kind.state.load({"password": "crust"}))


@pytest.mark.parametrize("text", ["INF", "inf", "Infinity", " +INF "])
def test_infinity_is_read_as_each_client_spells_it(text):
    assert read(element(f"<Echo>{text}</Echo>"), SHAPE) == {"echo": math.inf}


@pytest.mark.parametrize(
    ("inner", "words"),
    [
        ("<Cont>1</Cont>", 'no element <Cont>. Did you mean "Count"'),
        ("<Count>1.5</Count>", "/count: expected an integer, got '1.5'"),
        ("<Count>1_0</Count>", "/count: expected an integer"),
        ("<Count/>", "/count: expected an integer"),
        ("<Echo>0,5</Echo>", "/echo: expected a number"),
        ("<Echo>1e999</Echo>", "/echo: expected a number"),
        ("<On>yes</On>", "/on: expected true or false"),
        ("<Count>1</Count><Count>2</Count>", "/count: <Count> comes twice"),
        ("<Text><b/></Text>", "/text: expected a string, got the element <b>"),
        ("<Place>5</Place>", "/place: <Place> holds elements, not the text '5'"),
        ("<Names><string>a</string></Names>", "/names/0: expected <Name>"),
        ("<Landmarks><Entry><Key>a</Key></Entry></Landmarks>", "<Key> and a <Value>"),
        ("<Extra>{</Extra>", "/extra: malformed JSON"),
    ],
)
def test_a_request_that_does_not_fit_is_refused_with_its_place(inner, words):
    with pytest.raises(XmlError, match=words) as caught:
        read(element(f"\n\n{inner}"), SHAPE)
    assert caught.value.line == 3


def test_a_file_is_read_as_people_write_it():
    unknown = []
    inner = """
        <on> True </on> <Count>2.0</Count> <Power>1</Power> <Mode>slow</Mode>
        <Text xmlns="urn:another">
            left motor
        </Text>
        <Place><Tilt>3</Tilt></Place>
        <Landmarks><door><X>2</X></door></Landmarks>
        <Extra><speed>3</speed><tag>a</tag><tag>b</tag></Extra>
    """
    state = SHAPE.load(read_leniently(element(inner), SHAPE, unknown.append))
    assert (state.on, state.count, state.mode, state.text) == (True, 2, Mode.SLOW, "left motor")
    assert state.landmarks["door"].x == 2.0
    assert state.extra == {"speed": 3, "tag": ["a", "b"]}
    assert [(found.tag, found.sourceline) for found in unknown] == [("Tilt", 6)]


def test_a_path_leads_back_to_its_line():
    root = element(
        "\n<Landmarks><Entry><Key>a</Key>\n<Value>\n<X>1</X></Value></Entry></Landmarks>"
    )
    assert locate(root, SHAPE, ("landmarks", "a", "x")).sourceline == 4
    assert locate(root, SHAPE, ("landmarks", "a", "name")).sourceline == 3


def test_a_real_mrds_state_file_is_read():
    folder = need_shared("mrds") / "trackroamer/TrackRoamer/TrackRoamerDrive/Config"
    root = parse((folder / "TrackRoamer.TrackRoamerBot.Drive.Config.xml").read_bytes())
    wheel = read_leniently(root, service_type(Drive).state)["left_wheel"]
    assert wheel["radius"] == float(root.findtext("{*}LeftWheel/{*}Radius")) > 0


@pytest.mark.slow
@settings(max_examples=300)
@given(st.data(), st.sampled_from([read, read_leniently]))
def test_a_damaged_state_gives_a_value_or_a_named_fault(data, reader):
    damaged = data.draw(mutated(state_document(KIND, FULL)))
    with contextlib.suppress(dssp.InvalidValue, dssp.InsufficientResources):
        state = SHAPE.load(reader(parse(damaged), SHAPE))
        assert parse(state_document(KIND, state)).tag == "{urn:example:everything}EverythingState"
