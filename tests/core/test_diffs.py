"""What a change to a list or an array becomes, and that it brings every kind of mirror right."""

import math
import random
from typing import Any

import jsonpatch
import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp.codec import binary, json
from dssp.core.changes.draft import MOST_OPS, Draft
from dssp.core.changes.edits import json_patch, undo_all
from dssp.core.changes.following import follow
from dssp.core.model.derive import record_of
from dssp.core.model.plain import plain
from dssp.core.model.shapes import JSON


class Pose(dssp.State):
    x: float = 0.0


class Things(dssp.State):
    numbers: tuple[float, ...] = ()
    words: list[str] = []
    poses: tuple[Pose, ...] = ()
    rows: tuple[tuple[int, ...], ...] = ()
    free: Any = None
    samples: NDArray[np.float32] = ()
    grid: NDArray[np.int8] = ()
    table: dict[str, int] = {}


THINGS = record_of(Things)
ENTRIES = {
    "numbers": lambda r: r.choice([0.0, 0.0, math.nan, math.inf, r.random()]),
    "words": lambda r: r.choice("abc"),
    "poses": lambda r: Pose(x=r.randrange(50)),
    "rows": lambda r: tuple(r.randrange(2) for _ in range(3)),
    "free": lambda r: r.choice([1, 1.0, True, None, "a", [1], [True], {"a": r.randrange(3)}]),
    "samples": lambda r: r.choice([0.0, math.nan, r.random(), r.random(), r.random()]),
    "grid": lambda r: [r.randrange(3) * (r.random() < 0.2) for _ in range(40)],
}


def edited(r, items, entry):
    items = list(items)
    for _ in range(r.choice([1, 1, 1, 2, 5])):
        at, count = r.randrange(len(items) + 1), r.choice([1, 1, 2, 3, 20])
        fresh = [entry(r) for _ in range(count)]
        match r.choice(["append", "slide", "insert", "delete", "set", "cell", "all"]):
            case "append":
                items += fresh
            case "slide":
                items = items[count:] + fresh
            case "insert":
                items[at:at] = fresh
            case "delete":
                del items[at : at + count]
            case "set":
                items[at : at + count] = fresh
            case "cell" if at < len(items) and len(np.shape(items[at])) == 1:
                items[at] = [*items[at][:-1], 1]
            case "all" if r.random() < 0.2:
                items = [entry(r) for _ in range(r.choice([0, 5, 300]))]
    return items


def change(state, **fields):
    draft = Draft(THINGS, state)
    draft.change(fields)
    return draft


@pytest.mark.parametrize("field", ENTRIES)
def test_any_edit_brings_every_mirror_right_and_can_be_undone(field):
    r, entry = random.Random(field), ENTRIES[field]
    for _ in range(6):
        state = THINGS.load({field: [entry(r) for _ in range(r.choice([0, 4, 150, 300]))]})
        for _ in range(8):
            wanted = edited(r, getattr(state, field), entry)
            draft = change(state, **{field: wanted})
            before, after = json.encode(state), json.encode(THINGS.load({field: wanted}))
            assert json.encode(draft.state) == after
            assert json.encode(undo_all(draft.state, draft.ops)) == before
            text = json.decode(json.encode(json_patch(draft.ops)))
            assert json.encode(jsonpatch.apply_patch(plain(state), text)) == after
            framed = binary.decode(binary.encode([op.document() for op in draft.ops]))
            for shape, patch in [(THINGS, text), (THINGS, framed), (JSON, framed)]:
                mirror = Draft(shape, shape.load(plain(state)))
                follow(mirror, patch)
                assert json.encode(mirror.state) == after
                assert json.encode(undo_all(mirror.state, mirror.ops)) == before
            state = draft.state


def steps(draft):
    return [(step["op"], step["path"]) for step in json_patch(draft.ops)]


LONG = {
    "numbers": [n / 2 for n in range(1000)],
    "words": [str(n) for n in range(1000)],
    "poses": [Pose(x=n) for n in range(1000)],
    "rows": [(n, n) for n in range(1000)],
    "free": [{"n": n} for n in range(1000)],
    "samples": [n / 2 for n in range(1000)],
    "grid": [(n // 100, n % 100, 0) for n in range(1000)],
}


@pytest.mark.parametrize("as_json", [False, True])
@pytest.mark.parametrize("field", LONG)
def test_an_append_a_slide_and_a_deletion_cost_what_they_change(field, as_json):
    *entries, more = LONG[field]
    state = THINGS.load({field: entries})
    items = plain(getattr(state, field)) if as_json else list(getattr(state, field))
    more = plain(more) if as_json else more
    assert steps(change(state, **{field: items})) == []
    assert steps(change(state, **{field: [*items, more]})) == [("add", f"/{field}/999")]
    assert steps(change(state, **{field: [*items[2:], more]})) == [
        ("remove", f"/{field}/1"),
        ("remove", f"/{field}/0"),
        ("add", f"/{field}/997"),
    ]
    assert steps(change(state, **{field: items[:500] + items[501:]})) == [
        ("remove", f"/{field}/500")
    ]


@pytest.mark.parametrize("field", ["rows", "grid"])
def test_changed_rows_and_cells_of_a_grid_go_alone(field):
    cells = np.zeros((300, 300), np.int8)
    state = THINGS.load({field: cells})
    cells[:9, 0] = cells[20] = 1
    assert sorted(steps(change(state, **{field: cells}))) == sorted(
        [("replace", f"/{field}/{row}/0") for row in range(9)] + [("replace", f"/{field}/20")]
    )


def test_any_number_of_cells_of_an_array_is_one_operation():
    cells = np.zeros((300, 300), np.int8)
    state = THINGS.load({"grid": cells})
    cells[:, ::50] = 1
    draft = change(state, grid=cells)
    assert (len(draft.ops), len(steps(draft))) == (1, 1800)


@pytest.mark.parametrize("field", ["numbers", "samples"])
def test_a_new_scan_goes_whole(field):
    first, second = np.random.default_rng(1).random((2, 1440))
    assert steps(change(THINGS.load({field: first}), **{field: second})) == [
        ("replace", f"/{field}")
    ]


def test_an_entry_that_only_equals_the_old_one_is_still_checked():
    state = THINGS.load({"rows": [(1, 1)] * 50, "free": [1] * 50})
    with pytest.raises(dssp.InvalidValue, match="/rows/49/0: expected an integer"):
        change(state, rows=[*state.rows[:-1], (True, 1)])
    assert steps(change(state, free=[*state.free[:-1], True])) == [("replace", "/free/49")]


def test_very_many_operations_become_one():
    state = THINGS.load({"table": {"kept": 1}})
    draft = change(state, table={"kept": 1} | {str(n): n for n in range(MOST_OPS)}, words=["a"])
    assert steps(draft) == [("replace", "/table"), ("add", "/words/0")]
    assert undo_all(draft.state, draft.ops) == state


def test_operations_from_before_a_very_large_change_are_kept():
    state = THINGS.load({"table": {"kept": 1}})
    draft = change(state, words=["a"])
    draft.change({"table": {"kept": 1} | {str(n): n for n in range(2 * MOST_OPS + 1)}})
    assert steps(draft) == [("add", "/words/0"), ("replace", "/table")]
    assert undo_all(draft.state, draft.ops) == state
