import asyncio
from typing import Annotated

import jsonpatch
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dssp
from dssp.core.changes.edits import resolve
from dssp.core.events.subscription import Subscription
from dssp.core.model.generic import WatchOptions
from dssp.core.model.pointer import parse_pointer
from dssp.testing import start, use
from tests.support.probe import Part, Shelf

PARTS = {
    "a": {"serial": "1", "batch": "spring", "mass": 1},
    "b": {"serial": "2", "mass": 5},
    "c": {"serial": "3", "mass": 9},
}


@pytest.fixture
async def shelf():
    async with start(services={"shelf": use(Shelf, state={"parts": PARTS})}) as bench:
        yield bench["shelf"]


def patch(*steps):
    return {"operations": list(steps)}


@pytest.mark.parametrize(
    ("message", "body", "fault", "cause"),
    [
        ("Update", {"label": "x", "fixed": 7}, dssp.InvalidValue, "/fixed: .* not writable"),
        ("Update", [], dssp.InvalidValue, "expected an object"),
        ("UpsertEntry", {"path": "/fixed", "value": 1}, dssp.InvalidValue, "not writable"),
        ("UpdateEntry", {"path": "", "value": {"fixed": 1}}, dssp.InvalidValue, "not writable"),
        ("InsertEntry", {"path": "/parts/a", "value": {}}, dssp.DuplicateEntry, "already exists"),
        ("InsertEntry", {"path": "parts", "value": {}}, dssp.InvalidValue, 'starts with "/"'),
        ("InsertEntry", {"path": "/numbers/1", "value": 1}, dssp.UnknownEntry, "has 0 entries"),
        ("UpdateEntry", {"path": "/parts/z", "value": {}}, dssp.UnknownEntry, "/parts/z"),
        ("UpdateEntry", {"path": "/lable", "value": ""}, dssp.UnknownEntry, '"label"'),
        ("DeleteEntry", {"path": "/parts/z/mass"}, dssp.UnknownEntry, "/parts/z: "),
        ("DeleteEntry", {"path": "/label"}, dssp.InvalidValue, "cannot be removed"),
        ("DeleteEntry", {"path": ""}, dssp.InvalidValue, "cannot be removed"),
        (
            "InsertEntry",
            {"path": "/parts/d", "value": {"serial": "1"}},
            dssp.DuplicateEntry,
            "serial '1'",
        ),
        ("UpdateEntry", {"path": "/parts/a/serial", "value": "9"}, dssp.InvalidValue, "a key"),
        (
            "UpdateEntry",
            {"path": "/parts/a", "value": {"serial": "1", "batch": "autumn"}},
            dssp.InvalidValue,
            "/parts/a/batch: this field is write-once",
        ),
        (
            "Patch",
            patch({"op": "remove", "path": "/parts/a"}, {"op": "remove", "path": "/parts/a"}),
            dssp.UnknownEntry,
            "operation 1",
        ),
        (
            "Patch",
            patch({"op": "move", "from": "/fixed", "path": "/notes"}),
            dssp.InvalidValue,
            "not writable",
        ),
        (
            "UpdateMatching",
            {"path": "/parts", "where": {}, "value": {"batch": "autumn"}},
            dssp.InvalidValue,
            "write-once",
        ),
        (
            "DeleteMatching",
            {"path": "/parts", "where": {"weight": 1}},
            dssp.InvalidValue,
            "/where/weight",
        ),
    ],
)
async def test_a_refused_write_names_its_cause_and_changes_nothing(
    shelf, message, body, fault, cause
):
    before = await shelf.get()
    with pytest.raises(fault, match=cause):
        await shelf.call(message, body)
    assert await shelf.get() is before


async def test_replace_leaves_what_is_not_writable(shelf):
    await shelf.call("Replace", {"label": "new", "fixed": 0})
    state = await shelf.get()
    assert (state.label, state.fixed, state.parts) == ("new", 7, {})


async def test_a_write_once_field_can_be_set_while_it_has_its_default(shelf):
    await shelf.call("UpdateEntry", {"path": "/parts/b/batch", "value": "autumn"})
    assert (await shelf.get()).parts["b"].batch == "autumn"


async def test_the_service_assigns_a_key(shelf):
    added = await shelf.call("AddEntry", {"path": "/parts", "value": {"serial": "4"}})
    assert (await shelf.get()).parts[added["key"]] == Part(serial="4")
    assert added["path"] == f"/parts/{added['key']}"


async def test_keys_are_listed_in_pages_and_by_search(shelf):
    page = await shelf.call("ListKeys", {"path": "/parts", "offset": 1, "limit": 1})
    assert page == {"keys": ["b"], "total": 3}
    heavy = await shelf.call("ListKeys", {"path": "/parts", "where": {"mass": {"gt": 1, "lt": 9}}})
    assert heavy["keys"] == ["b"]


async def test_every_match_is_updated_or_deleted_and_none_is_a_success(shelf):
    heavy = {"path": "/parts", "where": {"mass": {"ge": 5}}}
    assert await shelf.call("DeleteMatching", {**heavy, "where": {"serial": "9"}}) == {"keys": []}
    await shelf.call("UpdateMatching", {**heavy, "value": {"batch": "heavy"}})
    assert [p.batch for p in (await shelf.get()).parts.values()] == ["spring", "heavy", "heavy"]
    assert await shelf.call("DeleteMatching", heavy) == {"keys": ["b", "c"]}
    assert list((await shelf.get()).parts) == ["a"]


async def test_a_patch_cannot_copy_its_way_to_any_size(shelf):
    await shelf.set(notes=["x" * 100_000])
    with pytest.raises(dssp.InsufficientResources, match="copies and moves"):
        await shelf.call(
            "Patch", patch(*[{"op": "copy", "from": "/notes", "path": "/notes/-"}] * 40)
        )


async def test_small_writes_cannot_nest_a_state_without_end(shelf):
    await shelf.set(notes={})
    with pytest.raises(dssp.InvalidValue, match="nested more than 100"):
        for depth in range(1, 102):
            await shelf.call("InsertEntry", {"path": "/notes" + "/a" * depth, "value": {}})


async def test_a_write_fails_if_the_hardware_cannot_follow():
    class LampState(dssp.State):
        level: dssp.Writable[Annotated[int, dssp.Field(ge=0)]] = 0

    class Lamp(dssp.Service[LampState]):
        output = 0

        async def on_write(self, old, new):
            if new.level > 5:
                raise dssp.Refused("the fuse would blow")
            self.output = new.level

    async with start(services={"lamp": Lamp}) as bench:
        await bench["lamp"].set(level=3)
        with pytest.raises(dssp.Refused, match="fuse"):
            await bench["lamp"].set(level=6)
        assert (await bench["lamp"].get()).level == bench["lamp"].local.output == 3


keys = st.sampled_from(["a", "b", "0", "1", "-", "x/~"])
values = st.recursive(
    st.sampled_from([None, True, 1, 1.0, 0, "a"]),
    lambda inner: st.lists(inner, max_size=12) | st.dictionaries(keys, inner),
    max_leaves=14,
)
paths = st.lists(keys, max_size=2).map(
    lambda parts: "/data" + "".join("/" + p.replace("~", "~0").replace("/", "~1") for p in parts)
)
steps = st.fixed_dictionaries(
    {
        "op": st.sampled_from(["add", "remove", "replace", "move", "copy"]),
        "path": paths,
        "from": paths,
        "value": values,
    }
)
entries = st.fixed_dictionaries({"path": paths, "value": values})
writes = st.one_of(
    st.tuples(st.sampled_from(["Update", "Replace"]), st.fixed_dictionaries({"data": values})),
    st.tuples(st.sampled_from(["InsertEntry", "UpdateEntry", "UpsertEntry", "AddEntry"]), entries),
    st.tuples(st.just("DeleteEntry"), st.fixed_dictionaries({"path": paths})),
    st.tuples(st.just("DeleteMatching"), paths.map(lambda path: {"path": path, "where": {}})),
    st.tuples(st.just("Patch"), st.lists(steps, max_size=3).map(lambda s: patch(*s))),
    st.tuples(st.just("MergePatch"), values.map(lambda value: {"patch": {"data": value}})),
)


def spelled(value):
    """Compares as JSON does not: true, 1 and 1.0 all differ."""
    if isinstance(value, dict):
        return {key: spelled(item) for key, item in value.items()}
    return [spelled(item) for item in value] if isinstance(value, list) else repr(value)


@pytest.mark.slow
@given(values, st.lists(writes, max_size=12), paths, st.integers(1, 6))
def test_after_any_writes_every_mirror_equals_get(initial, requests, path, queue_length):
    async def scenario():
        async with start(services={"doc": use("document", state={"data": initial})}) as bench:
            doc, feed = bench["doc"], bench._node.hosts["doc"].feed
            first = await anext(doc.watch())
            watches = [doc.watch(), doc.watch(min_interval=1), doc.watch(path=path)]
            feed.queue_length = queue_length
            for message, body in requests:
                before = await doc.get()
                try:
                    await doc.call(message, body)
                except dssp.Fault:
                    assert await doc.get() is before
                else:
                    if message in ("Update", "Replace"):
                        assert spelled(await doc.call("Get")) == spelled(body)
            feed.queue_length = 100
            watches.append(Subscription(feed, WatchOptions(since=first.id)).start())
            final = await doc.call("Get")
            await doc.call("Drop")
            mirrors = []
            for watch in watches:
                mirror = dssp.to_json(first.state)
                async for event in watch:
                    mirror = jsonpatch.apply_patch(mirror, event.patch)
                mirrors.append(spelled(mirror))
            whole, thinned, narrow, resumed = mirrors
            assert whole == thinned == resumed == spelled(final)
            assert resolve(narrow, parse_pointer(path)) == resolve(whole, parse_pointer(path))

    asyncio.run(scenario())


async def test_what_get_returns_can_be_put_back_even_if_nothing_is_writable():
    async with start() as bench:
        await bench["estop"].call("Engage")
        await bench["estop"].call("Replace", {**await bench["estop"].call("Get"), "engaged": False})
        assert (await bench["estop"].get()).engaged
