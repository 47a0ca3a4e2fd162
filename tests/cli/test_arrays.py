"""Arrays and fixed tuples on the command line."""

import click
import numpy as np

import dssp
from dssp.cli import text
from dssp.cli.arguments import assignments
from dssp.codec.json_schema import service_schema
from dssp.core.changes.array_edits import Cells
from dssp.core.changes.edits import Op
from dssp.core.events.event import Event
from dssp.core.service.contract import service_type
from tests.codec.test_arrays import Survey

KIND = service_type(Survey)
SCHEMA = service_schema(KIND)


def test_a_large_array_is_shown_as_its_shape_and_range_and_a_small_one_whole():
    cloud = np.full((1000, 3), np.nan)
    cloud[0], cloud[-1] = 1.5, -2
    lines = text.tree(dssp.to_json(KIND.state.load({"cloud": cloud})), SCHEMA).splitlines()
    assert "cloud: <1000 x 3 float32, from -2.0 to 1.5: 1.5, 1.5, 1.5, NaN, NaN, NaN, ...>" in lines
    assert lines[1:4] == ["grid:", "  0: [0, 1]", "  1: [2, 3]"]


def test_a_long_list_that_is_asked_for_by_its_path_or_holds_text_is_shown_whole():
    assert text.tree([1] * 3000).count("1") == 3000
    assert text.tree({"names": ["x"] * 3000}).count("x") == 3000


def test_an_event_shows_a_large_array_and_a_large_edit_briefly():
    state = KIND.state.load({"grid": np.ones((100, 100))})
    whole = Event.whole("survey", "e", 1, 0, state, resync=False)
    assert "grid: <100 x 100 numbers, from 1 to 1: " in text.event_line(whole)
    cells = Cells(np.argwhere(state.grid[:3]), np.full(300, 5))
    line = click.unstyle(text.event_line(whole.with_ops([Op("edit", ("grid",), cells, cells)])))
    assert line.endswith(" /grid/0/99=5 and 200 more")


def test_a_value_is_read_as_the_type_of_its_cell_or_part():
    words = ["mixed.0=12", "mixed.1.user=3", "origin.1=.5", "gains.0.0.0=inf"]
    assert list(assignments(words, SCHEMA).values()) == ["12", "3", 0.5, "Infinity"]
