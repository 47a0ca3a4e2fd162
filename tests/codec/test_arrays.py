"""Arrays and fixed tuples in XML, the schemas and XPath."""

import functools
from collections.abc import Mapping
from typing import Annotated

import jsonschema
import numpy as np
import openapi_spec_validator
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.typing import NDArray

import dssp
from dssp import Field
from dssp.codec import json, wsdl, xpath
from dssp.codec.json_schema import service_schema
from dssp.codec.xml import XmlError, parse, read, read_leniently, state_document
from dssp.codec.xml.writer import Root
from dssp.core.model.arrays import DTYPES, equal
from dssp.core.model.derive import shape_of
from dssp.core.service.contract import service_type
from tests.support.soap import schema_of
from tests.support.web import served


class Login(dssp.State):
    user: str = "me"
    password: Annotated[str, Field(secret=True)] = "hunter2"


class SurveyState(dssp.State):
    count: int = 0
    grid: Annotated[NDArray[np.int8], Field(ge=-1, le=100, shape=(None, None))] = ((0, 1), (2, 3))
    cloud: Annotated[NDArray[np.float32], Field(shape=(None, 3))] = ()
    gains: Annotated[NDArray[np.float32], Field(ge=0, le=0.1)] = (0.1,)
    mask: NDArray[np.bool_] | None = None
    layers: Mapping[str, NDArray[np.uint64]] = {}
    origin: tuple[float, float] = (1.5, 2.0)
    mixed: tuple[str, Login, int | None] = ("a", Login(), None)
    rows: tuple[tuple[int, ...], ...] = ()


class Survey(dssp.Service[SurveyState]):
    contract = "urn:example:survey"


KIND = service_type(Survey)
STATE = KIND.state.load(
    {
        "cloud": [["NaN", "Infinity", "-Infinity"], [0.5, -0.0, 1e30]],
        "mask": [[[True], [False]]],
        "layers": {"top": [2**64 - 1], "none": []},
    }
)


@functools.cache
def xsd():
    return schema_of(wsdl.write(KIND, "http://127.0.0.1/survey"))


def fields(xml, reader=read):
    return reader(parse(f"<S>{xml}</S>".encode()), KIND.state)


def test_an_array_is_a_shape_and_a_list_of_values():
    document = state_document(KIND, STATE)
    assert b"<Grid><Shape>2 2</Shape><Values>0 1 2 3</Values></Grid>" in document
    assert b"<Values>NaN INF -INF 0.5 -0.0 " in document
    assert b"<Origin><Item1>1.5</Item1><Item2>2.0</Item2></Origin>" in document
    assert b"hunter2" not in document
    xsd().assertValid(parse(document))
    assert dssp.to_json(KIND.state.load(read(parse(document), KIND.state))) == dssp.to_json(STATE)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [(b"0 1 2 3", b"0 1 2 101"), (b"0 1 2 3", b"0 1 2 .5"), (b"<Item2>2.0</Item2>", b"")],
)
def test_the_xsd_holds_dtypes_ranges_and_parts(right, wrong):
    assert not xsd().validate(parse(state_document(KIND, STATE).replace(right, wrong)))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", DTYPES)
def test_any_array_survives_xml(dtype):
    shape = shape_of(NDArray[np.dtype(dtype).type])

    @settings(max_examples=20)
    @given(arrays(dtype, array_shapes(min_side=0)))
    def check(array):
        back = read(parse(Root(shape, "A", "urn:a", "urn:a").write(array).encode()), shape)
        assert back.dtype == dtype
        assert equal(back, array)

    check()


def test_an_array_longer_than_one_run_survives_xml_and_names_its_wrong_cell():
    state = KIND.state.load({"grid": np.arange(40_000).reshape(200, 200) % 100})
    document = state_document(KIND, state)
    assert equal(read(parse(document), KIND.state)["grid"], state.grid)
    with pytest.raises(XmlError) as caught:
        read(parse(document.replace(b"99</Values>", b"x</Values>")), KIND.state)
    assert caught.value.path == "/grid/199/199"


@pytest.mark.parametrize(
    ("xml", "value"),
    [
        ("<Cloud><Values>\n1 +2.\t.5 inf 5 6 </Values></Cloud>", [[1, 2, 0.5], ["Infinity", 5, 6]]),
        ("<Cloud><Shape>0 3</Shape></Cloud>", []),
        ("<Grid/>", []),
        ("<Mask><Values>1 false</Values></Mask>", [True, False]),
        ("<Origin><Item2>2</Item2><Item1>1</Item1></Origin>", [1, 2]),
        ("<Mixed/>", ["", {}, None]),
    ],
)
def test_a_request_may_leave_out_what_is_implied(xml, value):
    assert list(dssp.to_json(fields(xml)).values()) == [value]


@pytest.mark.parametrize(
    ("xml", "path", "words"),
    [
        ("<Grid><Values>1 2</Values></Grid>", "/grid", "needs a <Shape>"),
        ("<Grid><Shape>2 2</Shape><Values>1 2</Values></Grid>", "/grid", "needs 4 values"),
        ("<Grid><Shape>2</Shape><Values>1 2</Values></Grid>", "/grid", "expected the shape"),
        ("<Grid><Shape>-1 2</Shape></Grid>", "/grid", "expected a <Shape>"),
        ("<Grid><Shape>999999999 0</Shape></Grid>", "/grid", "too many empty rows"),
        ("<Grid><Shape>1 2</Shape><Values>1 300</Values></Grid>", "/grid/0/1", "out of range"),
        ("<Grid><Shape>1 2</Shape><Values>1 101</Values></Grid>", "/grid/0/1", "out of range"),
        ("<Grid><Shape>1 2</Shape><Values>1_0 1</Values></Grid>", "/grid/0/0", "an integer"),
        ("<Cloud><Values>1 2 1e999</Values></Cloud>", "/cloud/0/2", "a number"),
        ("<Cloud><Values>1 2 1e99</Values></Cloud>", "/cloud/0/2", "does not fit in float32"),
        ("<Cloud><Values>1 2</Values></Cloud>", "/cloud", "do not make the shape"),
        ("<Gains><Values>" + "0," * 40_000 + "</Values></Gains>", "/gains", "spaces between"),
        ("<Gains><double>0</double></Gains>", "/gains", "<double> does not fit"),
        ("<Origin><Item1>1</Item1></Origin>", "/origin/1", "<Item2> is missing"),
        ("<Origin><Item3>1</Item3></Origin>", "/origin", "<Item1> to <Item2>"),
    ],
    ids=lambda text: text[:50],
)
def test_a_wrong_array_or_tuple_is_refused_with_its_place(xml, path, words):
    with pytest.raises(XmlError, match=words) as caught:
        fields(xml)
    assert caught.value.path == path


@pytest.mark.parametrize(
    ("xml", "value"),
    [
        ("<Grid><Row><int>1</int><int>2</int></Row></Grid>", [[1, 2]]),
        ("<Cloud>1 2 3</Cloud>", [[1, 2, 3]]),
        ("<Rows><Shape>1 1</Shape><Values>5</Values></Rows>", [[5]]),
        ("<Origin><double>1</double><double>2</double></Origin>", [1, 2]),
    ],
)
def test_a_file_may_have_a_list_for_an_array_and_an_array_for_a_list(xml, value):
    assert list(dssp.to_json(fields(xml, read_leniently)).values()) == [value]


def test_the_json_schema_gives_dtype_shape_and_parts():
    schema = service_schema(KIND)
    jsonschema.Draft202012Validator.check_schema(schema)
    jsonschema.validate(json.decode(json.encode(STATE)), schema)
    cloud, mixed = schema["properties"]["cloud"], schema["properties"]["mixed"]
    assert (cloud["x-dtype"], cloud["x-shape"]) == ("float32", [None, 3])
    assert mixed["prefixItems"][1]["properties"]["password"]["writeOnly"]
    assert b"hunter2" not in json.encode(schema)


@pytest.mark.parametrize(
    "wrong",
    [
        {"grid": [[101]]},
        {"grid": [[0.5]]},
        {"grid": [1]},
        {"cloud": [[1, 2]]},
        {"gains": [[[0.2]]]},
        {"mask": [[[1]]]},
        {"layers": {"a": [-1]}},
        {"origin": [1]},
        {"origin": [1, 2, 3]},
        {"mixed": [1, {}, None]},
    ],
)
def test_the_json_schema_refuses_what_the_service_refuses(wrong):
    assert not jsonschema.Draft202012Validator(service_schema(KIND)).is_valid(wrong)
    with pytest.raises(dssp.InvalidValue):
        KIND.state.load(wrong)


@pytest.mark.parametrize(
    ("expression", "matches"),
    [
        ("Grid", [[[0, 1], [2, 3]]]),
        ("Grid/Shape", [[2, 2]]),
        ("Grid/Values", [[0, 1, 2, 3]]),
        ("contains(Cloud/Values, 'NaN')", [True]),
        ("Origin[Item1 > 1]", [[1.5, 2.0]]),
        ("//Password", ["***"]),
    ],
)
async def test_xpath_reaches_arrays_and_tuples(expression, matches):
    assert await xpath.Selection(KIND, expression).start(STATE) == matches


async def test_a_large_array_costs_nothing_to_an_xpath_that_leaves_it_alone():
    state = KIND.state.load({"count": 3, "grid": np.zeros((2000, 2000), "int8")})
    assert xpath.Selection(KIND, "//Count[. > 2] | Grid/Shape")(state) == [3, [2000, 2000]]
    for expression in ("Grid", "/", "string(Grid/Values)"):
        with pytest.raises(dssp.InvalidValue, match="Use a path"):
            await xpath.Selection(KIND, expression).start(state)


@pytest.mark.slow
async def test_openapi_describes_arrays_and_tuples():
    async with served({"survey": Survey}) as site:
        document = (await site.get("openapi.json")).json
    openapi_spec_validator.validate(document)
    validator = jsonschema.Draft202012Validator(
        {**document, "$ref": "#/components/schemas/SurveyState"}
    )
    assert validator.is_valid(dssp.to_json(STATE))
    assert not validator.is_valid({"gains": [[[0.2]]]})
