import copy
import math
from datetime import UTC, datetime
from typing import Annotated

import pytest
from hypothesis import given
from hypothesis import strategies as st

import dssp
from dssp.codec import json
from dssp.core.model.derive import record_of
from dssp.core.model.frozen import MISSING, FrozenMap
from dssp.testing import start, use
from tests.support.probe import Add, Colour, Counter, Part, Shelf, ShelfState

load = record_of(ShelfState).load


@pytest.mark.parametrize(
    ("fields", "path", "cause"),
    [
        ({"label": 3}, "/label", "expected a string, got 3"),
        ({"label": "a\x01"}, "/label", "U+0001"),
        ({"label": "\ud800"}, "/label", "U+D800"),
        ({"lable": ""}, "/lable", 'Did you mean "label"'),
        ({"reading": True}, "/reading", "expected a number"),
        ({"reading": 10**400}, "/reading", "too large"),
        ({"fixed": 1.5}, "/fixed", "expected an integer"),
        ({"fixed": 2**63}, "/fixed", "64 bits"),
        ({"colour": "Gren"}, "/colour", 'Did you mean "Green"'),
        ({"colour": []}, "/colour", "one of Red, Green"),
        ({"seen": "yesterday"}, "/seen", "timestamp"),
        ({"blob": "!"}, "/blob", "base64"),
        ({"numbers": [1, "x"]}, "/numbers/1", "expected a number"),
        ({"parts": {"a/b": {"mass": -1}}}, "/parts/a~1b/mass", "at least 0 kg"),
        ({"parts": {"a": {"mass": "NaN"}}}, "/parts/a/mass", "out of range"),
        ({"notes": {"a": [{"b": "\x00"}]}}, "/notes/a/0/b", "U+0000"),
    ],
)
def test_a_bad_value_is_named_with_its_place(fields, path, cause):
    with pytest.raises(dssp.InvalidValue) as caught:
        load(fields)
    assert caught.value.path == path
    assert cause in str(caught.value)


def test_json_values_load_as_their_types():
    state = load(
        {
            "reading": "-Infinity",
            "colour": "Green",
            "seen": "2024-05-01T14:00:00+02:00",
            "blob": "AAE=",
            "spare": {"mass": 2},
        }
    )
    assert state == ShelfState(
        reading=-math.inf,
        colour=Colour.GREEN,
        seen=datetime(2024, 5, 1, 12, tzinfo=UTC),
        blob=b"\0\1",
        spare=Part(mass=2.0),
    )


def test_json_spells_the_numbers_that_it_lacks():
    state = load({"numbers": [math.nan, math.inf, -math.inf]})
    assert json.decode(json.encode(state))["numbers"] == ["NaN", "Infinity", "-Infinity"]


@pytest.mark.parametrize("depth", [101, 100_000])
def test_deep_json_is_refused(depth):
    assert json.decode("[" * 100 + "]" * 100 + " ")
    with pytest.raises(dssp.InsufficientResources, match="nested more than 100 deep"):
        json.decode("[" * depth + "]" * depth)


def test_nothing_inside_a_state_can_be_mutated_but_a_deep_copy_can():
    state = load({"numbers": [1], "parts": {"a": {}}, "notes": {"list": []}})
    for mutate in (
        lambda: state.numbers.append(2.0),
        lambda: state.parts.clear(),
        lambda: state.notes["list"].append(1),
    ):
        with pytest.raises(TypeError, match="immutable"):
            mutate()
    notes = copy.deepcopy(state.notes)
    notes["list"].append(1)
    assert state.notes == {"list": []}


def test_a_type_that_no_transport_could_carry_is_named():
    class Odd(dssp.State):
        tags: set[str] = frozenset()

    with pytest.raises(TypeError, match=r"Odd\.tags: set\[str\] cannot be in a state"):
        record_of(Odd)


def test_a_struct_can_hold_itself():
    class Tree(dssp.State):
        branches: "tuple[Tree, ...]" = ()

    assert record_of(Tree).load({"branches": [{}]}) == Tree(branches=(Tree(),))


async def test_a_message_refuses_nan():
    async with start(services={"counter": Counter}) as bench:
        with pytest.raises(dssp.InvalidValue, match="/terms/1: expected a finite number"):
            await bench["counter"].send(Add(terms=(1.0, math.nan)))


async def test_a_secret_reaches_its_service_and_nobody_else():
    class LoginState(dssp.State):
        password: Annotated[str, dssp.Field(secret=True)] = ""

    class Login(dssp.Service[LoginState]):
        pass

    async with start(services={"login": use(Login, state={"password": "hunter2"})}) as bench:
        state = await bench["login"].get()
        assert state.password == "hunter2"
        assert json.encode(state) == b'{"password":"***"}'
        assert "hunter2" not in repr(state)


async def test_a_rule_across_fields_is_checked_on_the_whole_write():
    class SpanState(dssp.State):
        low: dssp.Writable[int] = 0
        high: dssp.Writable[int] = 1

        def __post_init__(self):
            if self.low > self.high:
                raise ValueError("low is above high")

    class Span(dssp.Service[SpanState]):
        pass

    async with start(services={"span": Span}) as bench:
        await bench["span"].set(low=5, high=6)
        with pytest.raises(dssp.InvalidValue, match="low is above high"):
            await bench["span"].set(low=7)
        assert await bench["span"].get() == SpanState(low=5, high=6)


async def test_an_unchanged_part_is_shared_between_revisions():
    async with start(services={"shelf": use(Shelf, state={"parts": {"a": {}}})}) as bench:
        before = await bench["shelf"].get()
        await bench["shelf"].set(label="new")
        assert (await bench["shelf"].get()).parts is before.parts
        assert before.label == ""


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(500, 620), st.booleans()), max_size=300))
def test_every_version_of_a_large_map_stays_what_a_dict_would_be(steps):
    model = {str(n): n for n in range(600)}
    versions = [(FrozenMap(model), model)]
    for index, (number, remove) in enumerate(steps):
        layered, model = versions[-1][0], dict(versions[-1][1])
        if remove and str(number) in model:
            del model[str(number)]
            versions.append((layered.with_entry(str(number), MISSING), model))
        else:
            model[str(number)] = -index
            versions.append((layered.with_entry(str(number), -index), model))
    for layered, model in versions[::7] + versions[-1:]:
        assert len(layered) == len(model)
        assert [layered.get(str(n)) for n in range(500, 621)] == [
            model.get(str(n)) for n in range(500, 621)
        ]
        assert list(layered.items()) == list(model.items())
