"""Exact events for cases that the property test bounds only loosely, and for large changes."""

from typing import Annotated

import numpy as np
import pytest

import dssp
from dssp.testing import start
from tests.options.room import Knock, Room
from tests.support.listener import listening


class Tool(dssp.State):
    name: Annotated[str, dssp.Field(unique=True)]
    wear: int = 0


class RackState(dssp.State):
    tools: tuple[Tool, ...] = ()


class Rack(dssp.Service[RackState]):
    pass


@pytest.fixture
async def bench():
    async with start(services={"room": Room, "rack": Rack}) as bench:
        yield bench


async def seen(partner, field, values, **options):
    """The operations of each event, as a field goes from its first value through the others."""
    partner.local.change(**{field: values[0]})
    events = partner.watch(**options)
    await anext(events)
    for value in values[1:]:
        partner.local.change(**{field: value})
    await partner.call("Drop")
    return [
        "resync" if event.resync else [tuple(step.values()) for step in event.patch]
        async for event in events
    ]


NUMBERS = list(range(100, 130))


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ({}, {"a": 1}, [("add", "/data/a", 1)]),
        (None, ["a"], [("add", "/data/0", "a")]),
        ({"a": 1}, "text", [("remove", "/data/a")]),
        (NUMBERS, [105, 120], [("remove", f"/data/{i}") for i in [0] * 5 + [1] * 14 + [2] * 9]),
        (NUMBERS, [*range(30), 7], [("add", "/data/30", 7)]),
        (
            NUMBERS,
            list(range(110, 140)),
            [("remove", "/data/0")] * 10 + [("add", f"/data/{i}", 110 + i) for i in range(20, 30)],
        ),
    ],
)
async def test_kinds_finds_the_entries_of_a_container_that_went_whole(bench, old, new, expected):
    events = await seen(bench["room"], "data", [old, new], kinds=["created", "deleted"])
    assert events == [expected]


async def test_an_entry_with_another_key_is_deleted_and_created_and_has_not_changed(bench):
    values = [[Tool(name="saw")], [Tool(name="awl")], [Tool(name="awl", wear=1)]]
    changed = bench["rack"].watch(kinds=["changed"])
    assert await seen(bench["rack"], "tools", values, kinds=["created", "deleted"]) == [
        [("remove", "/tools/0"), ("add", "/tools/0", {"name": "awl", "wear": 0})]
    ]
    assert [event.patch[0]["path"] async for event in changed] == ["", "/tools/0/wear"]


@pytest.mark.parametrize(("kind", "count"), [("changed", 1), ("created", 0)])
async def test_a_new_scan_has_only_changed(bench, kind, count):
    scans = np.random.default_rng(1).random((2, 20_000)).tolist()
    events = await seen(bench["room"], "numbers", scans, kinds=[kind])
    assert events == [[("replace", "/numbers", scans[1])]] * count


async def test_a_change_too_large_to_compare_is_a_resync(bench):
    lists = [[0.0] * 200_000, [1.0] * 200_001]
    assert await seen(bench["room"], "numbers", lists, kinds=["created"]) == ["resync"]


async def test_rows_that_slide_through_an_array_are_created_and_deleted(bench):
    rows = np.arange(8 * 41).reshape(41, 8)
    created, deleted = (bench["room"].watch(kinds=[kind]) for kind in ("created", "deleted"))
    assert await seen(bench["room"], "grid", [rows[:40], rows[1:]], kinds=["changed"]) == []
    assert [event.patch async for event in deleted][-1] == [{"op": "remove", "path": "/grid/0"}]
    last = [event.patch async for event in created][-1]
    assert last == [{"op": "add", "path": "/grid/39", "value": rows[40].tolist()}]


@pytest.mark.parametrize("field", ["numbers", "grid"])
@pytest.mark.parametrize("moved", [slice(None), slice(3, 4)], ids=["all", "one"])
async def test_a_deadband_looks_inside_lists_and_arrays(bench, field, moved):
    values = np.zeros((4, 160))
    values[:, moved] = [[0], [0.25], [0.5], [0.75]]
    shaped = values.reshape(4, 20, 8) if field == "grid" else values.tolist()
    events = bench["room"].watch(deadband=0.5)
    await seen(bench["room"], field, shaped)
    assert [np.max(getattr(e.state, field), initial=0) async for e in events] == [0, 0, 0.5]


async def test_a_path_into_a_list_follows_the_position_as_entries_shift(bench):
    lists = [[1, 2, 3], [0, 1, 2, 3], [0, 1, 2, 3, 4], [0, 1], [0], [0, 5]]
    assert await seen(bench["room"], "numbers", lists, path="/numbers/1") == [
        [("replace", "/numbers/1", 1)],
        [("replace", "/numbers", [0])],
        [("replace", "/numbers", [0, 5])],
    ]


async def test_a_brief_match_survives_a_rate_limit(bench):
    events = await seen(bench["room"], "level", [0, 6, 2], xpath="Level > 5", min_interval=1)
    assert events == [[("replace", "/level", 6)]]


async def test_a_rate_limit_keeps_an_entry_that_came_and_went_for_a_reader_of_kinds(bench):
    boxes = [{}, {"a": {}}, {}, {"b": {}}]
    (ops,) = await seen(bench["room"], "boxes", boxes, kinds=["created"], min_interval=1)
    assert [op[:2] for op in ops] == [("add", "/boxes/a"), ("add", "/boxes/b")]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([{"n": n} for n in range(12_000)], [[("replace", "/data/n", 11_999)]]),
        ([{"n": 0, str(n): 0} for n in range(6000)], ["resync"]),
    ],
    ids=["one value", "many entries"],
)
@pytest.mark.slow
async def test_merged_operations_are_bounded(bench, values, expected):
    events = await seen(bench["room"], "data", values, messages=["Update"], latest=True)
    assert events == expected


async def test_a_large_value_that_was_replaced_is_merged_without_being_compared(bench):
    first = {str(key): "x" for key in range(20_000)}
    values = [first, None, first | {"1": "y"}]
    assert await seen(bench["room"], "data", values, latest=True) == [
        [("replace", "/data", values[-1])]
    ]


async def test_a_soap_subscriber_gets_all_that_was_merged_and_then_the_notice():
    async with start(services={"room": Room}, serve=True) as bench, listening() as listener:
        room, wanted = bench["room"], ["InsertEntry", "Knock"]
        options = {"subscriber": listener.url, "min_interval": 1, "messages": wanted}
        await room.call("Subscribe", options)
        await listener.next()

        async def next_body():
            await bench.advance(1)
            return (await listener.next()).body

        for key in "ab":
            await room.call("InsertEntry", {"path": f"/boxes/{key}", "value": {}})
        text = "".join((await next_body()).itertext())
        assert ("/boxes/a" in text, "/boxes/b" in text) == (True, True)
        await room.call("InsertEntry", {"path": "/boxes/c", "value": {"mass": 77}})
        room.local.announce(Knock(number=5))
        assert "77" in "".join((await next_body()).itertext())
        assert (await next_body()).tag.endswith("Knock")


@pytest.mark.slow
async def test_an_xpath_over_a_large_state_judges_every_event_before_the_watch_ends():
    async with start(services={"room": Room}, real_time=True) as bench:
        bench["room"].local.change(numbers=[0.0] * 20_000)
        events = await seen(bench["room"], "level", [0, 6, 2, 7], xpath="Level > 5")
    assert events == [[("replace", "/level", 6)], [("replace", "/level", 7)]]


async def test_changes_that_await_an_xpath_give_way_to_a_state_of_a_new_type():
    async with start(services={"room": Room, "doc": "document"}) as bench:
        events = bench["room"].watch(xpath="true()")
        await anext(events)
        feed, other = bench._node.hosts["room"].feed, bench._node.hosts["doc"].feed
        shape, state = feed.shape, feed.state
        bench._node.hosts["room"].service.change(level=5)
        feed.restart(other.shape, other.state, feed.revision + 1)
        event = await anext(events)
        feed.restart(shape, state, feed.revision + 1)
        assert event.resync and event.state is other.state
