"""A request's cost follows its size, or it is refused. The tests count work, and time nothing."""

from typing import Annotated

import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp.core.changes import edits
from dssp.core.changes.draft import Draft
from dssp.core.changes.following import follow
from dssp.core.model import shapes
from dssp.core.model.call import Call
from dssp.core.model.derive import record_of
from dssp.core.model.generic import Named, WatchOptions
from dssp.testing import start, use
from tests.support.probe import Part, Shelf


class Range(dssp.State):
    low: int = 0
    high: int = 1

    def __post_init__(self):
        if self.low > self.high:
            raise ValueError("low is above high")


class Login(dssp.State):
    user: str = ""
    password: Annotated[str, dssp.Field(secret=True)] = ""


class RackState(dssp.State):
    parts: dssp.Writable[list[Part]] = []
    range: dssp.Writable[Range] = Range()
    login: dssp.Writable[Login] = Login()


class Rack(dssp.Service[RackState]):
    pass


class Anybody:
    name = "anybody"

    def check(self, *request): ...

    def record(self, *outcome): ...


@pytest.fixture
async def bench():
    state = {"parts": [{"serial": f"s{n}"} for n in range(300)], "login": {"password": "sesame"}}
    services = {"rack": use(Rack, state=state), "doc": "document", "shelf": Shelf}
    async with start(services=services) as bench:
        yield bench


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


async def test_changing_every_entry_copies_the_list_once_here_and_in_a_mirror(bench, monkeypatch):
    events, before = bench["rack"].watch(), await bench["rack"].get()
    await anext(events)
    rebuilt = counted(monkeypatch, edits, "replaced")
    await bench["rack"].call(
        "UpdateMatching", {"path": "/parts", "where": {}, "value": {"mass": 1}}
    )
    mirror = Draft(record_of(RackState), before)
    follow(mirror, (await anext(events)).patch)
    assert mirror.state == await bench["rack"].get() != before
    assert len(rebuilt) == 2 * (300 + 1)  # each entry, and the state that holds the list


async def test_a_patch_checks_unique_keys_once(bench, monkeypatch):
    def adding(*serials):
        steps = [{"op": "add", "path": "/parts/-", "value": {"serial": s}} for s in serials]
        return bench["rack"].call("Patch", {"operations": steps})

    checks = counted(monkeypatch, shapes.Collection, "check_unique")
    await adding(*"abcdef")
    assert len(checks) == 1
    with pytest.raises(dssp.DuplicateEntry):
        await adding("g", "a")


@pytest.mark.slow
async def test_a_patch_that_would_copy_a_long_list_again_and_again_is_refused(bench):
    await bench["doc"].set(data=[0] * 30_000)
    steps = [{"op": "add", "path": "/data/0", "value": 1}] * 3_000
    with pytest.raises(dssp.InsufficientResources, match="Mapping"):
        await bench["doc"].call("Patch", {"operations": steps})


async def test_a_large_value_is_not_merged_into_many_entries(bench):
    await bench["doc"].set(data=[{}] * 100)
    body = {"path": "/data", "where": {}, "value": {"text": "x" * 100_000}}
    with pytest.raises(dssp.InsufficientResources, match="100 entries"):
        await bench["doc"].call("UpdateMatching", body)


async def test_deleting_most_of_a_long_list_is_one_operation(bench):
    await bench["doc"].set(data=[0, 1] * 10_001)
    events = bench["doc"].watch(count=2)
    await bench["doc"].call("DeleteMatching", {"path": "/data", "where": {"": 0}})
    _, event = [event async for event in events]
    assert event.patch == [{"op": "replace", "path": "/data", "value": [1] * 10_001}]


async def test_large_requests_that_change_nothing_are_not_kept_for_replay(bench):
    write = Named("UpdateEntry", {"path": "/data", "value": "x" * 2**20})
    await bench._node.request("doc", write, Call(Anybody()))
    since = bench._node.hosts["doc"].feed.id
    for _ in range(8):
        await bench._node.request("doc", write, Call(Anybody()))
    assert bench._node.subscribe("doc", WatchOptions(since=since)).take().resync


async def test_fields_that_are_only_valid_together_are_replayed_together(bench):
    since = bench._node.hosts["rack"].feed.id
    await bench["rack"].set(range={"low": 5, "high": 6})
    event = bench._node.subscribe("rack", WatchOptions(since=since)).take()
    assert (event.resync, event.state.range) == (False, Range(low=5, high=6))


async def test_a_secret_inside_a_writable_struct_is_not_overwritten_by_its_mask(bench):
    state = dssp.to_json(await bench["rack"].get())
    state["login"]["user"] = "ali"
    await bench["rack"].call("Replace", state)
    assert (await bench["rack"].get()).login == Login(user="ali", password="sesame")


async def test_a_slow_drift_passes_a_deadband_that_has_other_filters(bench):
    events = bench["shelf"].watch(deadband=1, kinds=["changed"], duration=1)
    for reading in (0.4, 0.8, 1.2, 1.6):
        await bench["shelf"].set(reading=reading)
    await bench.advance(1)
    assert [event.state.reading async for event in events] == [0, 1.2]


@pytest.mark.slow
async def test_an_xpath_over_a_large_state_answers_and_filters_events():
    state = {"parts": [{"serial": f"s{n}"} for n in range(5000)]}
    async with start(services={"rack": use(Rack, state=state)}, real_time=True) as bench:
        rack = bench["rack"]
        events = rack.watch(xpath="//Range[High=3]", count=2)
        for high in (2, 3, 4):
            await rack.set(range={"high": high})
        assert [event.state.range.high async for event in events] == [1, 3]
        assert await rack.call("Select", {"xpath": "count(//Serial)"}) == [5000]


class Channel(dssp.State):
    unit: str = "V"
    gain: dssp.Writable[int] = 0


class Ticket(dssp.State):
    number: Annotated[int, dssp.Field(once=True)] = 0


class MixerState(dssp.State):
    channels: tuple[Channel, ...] = tuple(Channel(gain=n) for n in range(12))
    tickets: dssp.Writable[list[Ticket]] = [Ticket(number=1), Ticket(number=2)]
    order: dssp.Writable[Annotated[list[int], dssp.Field(once=True)]] = list(range(100))
    table: dssp.Writable[Annotated[NDArray[np.int8], dssp.Field(once=True)]] = np.arange(100)


class Mixer(dssp.Service[MixerState]):
    pass


async def test_writable_parts_take_values_that_look_like_a_shift_of_their_sealed_list():
    async with start(services={"mixer": Mixer}) as bench:
        mixer, channels = bench["mixer"], [{"unit": "V", "gain": n + 1} for n in range(12)]
        await mixer.call("Replace", {"channels": channels})
        assert (await mixer.call("Get"))["channels"] == channels
        with pytest.raises(dssp.InvalidValue, match="not writable"):
            await mixer.call("UpdateEntry", {"path": "", "value": {"channels": channels[1:]}})


async def test_a_list_of_another_length_may_have_other_write_once_values():
    async with start(services={"mixer": Mixer}) as bench:
        await bench["mixer"].set(tickets=[{"number": 3}])
        assert (await bench["mixer"].get()).tickets == [Ticket(number=3)]
        with pytest.raises(dssp.InvalidValue, match="write-once"):
            await bench["mixer"].set(tickets=[{"number": 4}])


@pytest.mark.parametrize("field", ["order", "table"])
async def test_a_write_once_list_or_array_can_be_set_once_to_nearly_its_default(field):
    async with start(services={"mixer": Mixer}) as bench:
        await bench["mixer"].set(**{field: list(range(1, 101))})
        with pytest.raises(dssp.InvalidValue, match="write-once"):
            await bench["mixer"].set(**{field: list(range(2, 102))})
        assert (await bench["mixer"].call("Get"))[field] == list(range(1, 101))
