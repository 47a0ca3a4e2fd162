"""Arrays and fixed tuples in initial states."""

import json
from typing import Annotated

import jsonschema
import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp import Field, manifest
from dssp.codec.xml import parse, state_document
from dssp.core.service.contract import service_type
from tests.manifest.writing import check, dssp_here, said, sound, state, write


class Login(dssp.State):
    user: str = ""
    password: Annotated[str, Field(secret=True)] = ""


class ChartState(dssp.State):
    grid: Annotated[NDArray[np.int8], Field(shape=(None, 2), le=100)] = ((0, 0),)
    ranges: NDArray[np.float32] = ()
    origin: tuple[float, float] = (0.0, 0.0)
    link: tuple[int, Login] = (0, Login())


class Chart(dssp.Service[ChartState]):
    contract = "urn:example:manifest-chart"


CHART = f'[services.c]\nuse = "{__name__}:Chart"\n'
GIVEN = {"grid": [[1, 2], [3, 4]], "ranges": [0.5, "NaN"], "origin": [1.0, 2.0]}
TOML = "grid = [[1, 2], [3, 4]]\nranges = [0.5, nan]\norigin = [1, 2]\n"
KIND = service_type(Chart)


def given(plan):
    return {name: dssp.to_json(getattr(state(plan, "c"), name)) for name in GIVEN}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.toml", TOML),
        ("s.json", json.dumps(GIVEN)),
        ("s.xml", state_document(KIND, KIND.state.load(GIVEN)).decode()),
    ],
    ids=["toml", "json", "xml"],
)
def test_a_state_file_gives_arrays_and_tuples_and_is_unchanged_when_read_again(name, text):
    write(name, text)
    plan, again = (check(f'{CHART}state = "{name}"') for _ in range(2))
    assert given(plan) == GIVEN
    assert plan.services["c"].spec == again.services["c"].spec


def test_they_survive_conversion_to_xml_and_back_and_fit_the_manifests_schema():
    write("m.toml", f"{CHART}[services.c.state]\n{TOML}")
    for source, target in (("m.toml", "n.xml"), ("n.xml", "o.toml")):
        assert dssp_here("convert", source, target).exit_code == 0
        assert given(manifest.check([target])) == GIVEN
    table = {"services": {"c": {"use": "chart", "state": GIVEN}}}
    jsonschema.validate(table, json.loads(dssp_here("schema").stdout))


def test_variables_and_set_reach_cells_and_parts(monkeypatch):
    monkeypatch.setenv("CELL", "7")
    monkeypatch.setenv("WORD", "12")
    text = CHART + 'state = { grid = [[1, "${CELL}"]], link = ["${CELL}", {password = "${WORD}"}] }'
    settings = ["c.grid[0][0]=5", "c.ranges=[1, inf]", "c.ranges.0=.5", "c.origin.1=3"]
    plan = check(text, sets=[*settings, "c.link.1.user=me"])
    assert given(plan) == {"grid": [[5, 7]], "ranges": [0.5, "Infinity"], "origin": [0, 3]}
    assert state(plan, "c").link == (7, Login(user="me", password="12"))


@pytest.mark.parametrize(
    ("field", "line", "problem"),
    [
        ("grid = [\n[1, 2],\n[3, 101],\n]", 6, "grid[1][1]: 101 is out of range"),
        ("grid = [\n[1, 2],\n[3],\n]", 6, "grid[1]: expected a list of 2"),
        ("grid = [[1, 2, 3]]", 4, "grid: expected the shape (any, 2)"),
        ("grid = [[1, 0.5]]", 4, "grid[0][1]: expected an integer"),
        ("grid = 5", 4, "grid: expected an array of int8"),
        ('ranges = [{password = "hunter2"}]', 4, "ranges[0]: expected a number"),
        ('ranges = [["${UNSET:-x}"]]', 4, "ranges[0][0]: expected a number"),
        ("origin = [1, 2, 3]", 4, "origin: expected a list of 2"),
        ('origin = [1, "far"]', 4, "origin[1]: expected a number"),
        ('link = [1, {usr = "me"}]', 4, 'link[1].usr: unknown field. Did you mean "user"'),
    ],
)
def test_a_mistake_is_reported_once_with_its_line_and_cell(field, line, problem):
    (only,) = said(check(f"{CHART}[services.c.state]\n{field}"))
    assert only.startswith(f"m.toml:{line}: ")
    assert f"c.state.{problem}" in only
    assert "hunter2" not in only


@pytest.mark.parametrize(
    ("setting", "problem"),
    [
        ("grid.0.0=101", "101 is out of range"),
        ("grid.1.0=1", "no such item: the list has 1"),
        ("grid.0=[1]", "expected the shape (2)"),
        ("origin.2=1", "no such item: the list has 2"),
    ],
)
def test_a_wrong_setting_is_reported(setting, problem):
    (only,) = said(check(CHART, sets=[f"c.{setting}"]))
    assert only.startswith("--set")
    assert problem in only


def test_each_mistake_in_an_xml_state_is_reported_once():
    grid, origin = "<Values>1 x</Values>", "<Item1>x</Item1><Item2>1</Item2>"
    write("s.xml", f"<ChartState>\n<Grid>{grid}</Grid>\n<Origin>{origin}</Origin></ChartState>")
    first, second = said(check(f'{CHART}state = "s.xml"'))
    assert first.startswith("s.xml:2: ") and "grid.0.1: expected an integer" in first
    assert second.startswith("s.xml:3: ") and "origin.0: expected a number" in second


def test_a_stand_in_serves_a_saved_array_as_the_file_has_it():
    write("s.xml", state_document(KIND, KIND.state.load(GIVEN)).decode())
    plan = sound(
        check('[services.c]\nuse = "urn:example:unported"\nstate = "s.xml"', stand_ins=True)
    )
    document = state_document(plan.services["c"].type, state(plan, "c"))
    assert [part.text for part in parse(document).find("{*}Grid")] == ["2 2", "1 2 3 4"]
