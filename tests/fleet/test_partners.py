"""A partner on another node behaves as a local one."""

import asyncio
import contextlib
import math

import pytest

import dssp
from dssp.contracts import SetMotorPower
from dssp.core.model.call import Call
from tests.support.fleet import (
    COUNTER,
    MOTOR,
    Frame,
    endpoint,
    eventually,
    member,
    members,
    on_base,
    two_nodes,
    write_manifest,
)
from tests.support.probe import Add, CounterState, Crash, Explode, Increment, IsEven, Sum

RELAY = "tests.support.fleet:Relay"
SERVICES = {
    "counter": on_base(COUNTER, aliases=["tally"], restart={"backoff": 0}),
    "shelf": on_base("tests.support.probe:Shelf"),
    "motor": on_base(MOTOR, state={"command_timeout": 0}),
    "pictures": on_base("tests.support.fleet:Pictures"),
}


@pytest.fixture
async def nodes(tmp_path):
    async with members(two_nodes(tmp_path / "m.toml", SERVICES), "main", "base") as (main, base):
        for name in SERVICES:
            await main.sees(name)
        yield main, base


async def test_states_and_replies_come_back_typed(nodes):
    main, base = nodes
    assert await main["counter"].send(Increment(times=2)) is None
    assert await main["tally"].get() == CounterState(count=2)
    assert await main["dssp://base/counter"].send(Add(terms=(1.5, 2))) == Sum(total=3.5)
    assert await main["counter"].send(IsEven()) is True
    picture = await main["pictures"].send(Frame(size=1_000_000))
    assert picture == dssp.Media(content_type="image/jpeg", data=b"\xff" * 1_000_000)
    await main["shelf"].set(reading=math.inf, blob=b"\x00\xff", notes={"é": [None]})
    assert await main["shelf"].get() == await base["shelf"].get()


@pytest.mark.parametrize(
    "request_",
    [
        lambda node: node["counter"].send(Explode()),
        lambda node: node["counter"].send(Increment(times="many")),
        lambda node: node["counter"].send(Increment(times=object())),
        lambda node: node["counter"].send(SetMotorPower(target_power=0.5)),
        lambda node: node["shelf"].send(Add()),
        lambda node: node["counter"].set(step=101),
        lambda node: node["counter"].set(count=1),
        lambda node: node["counter"].call("Incremnt"),
        lambda node: node["motor"].send(SetMotorPower(target_power=math.nan)),
    ],
)
async def test_a_fault_is_the_one_that_a_local_caller_gets(nodes, request_):
    faults = []
    for node in nodes:
        with pytest.raises(dssp.Fault) as caught:
            await request_(node)
        faults.append((type(caught.value), caught.value.subcode, caught.value.path))
    assert faults[0] == faults[1]


async def test_writes_in_flight_together_apply_in_order_whatever_their_size(nodes):
    main, base = nodes
    labels = [f"{n}:" + "x" * (100_000 if n % 97 == 3 else 0) for n in range(400)]
    events = base["shelf"].watch()
    await asyncio.gather(*(main["shelf"].set(label=label) for label in labels))
    assert [(await anext(events)).state.label for _ in range(401)] == ["", *labels]


async def test_a_watch_starts_before_the_next_write_and_after_the_last(nodes):
    main, _ = nodes
    counter = main["counter"]
    first = counter.watch()
    for count in range(1, 101):
        await counter.send(Increment())
        assert (await counter.until(lambda state: True)).count == count
    events = [await anext(first) for _ in range(101)]
    assert [event.state.count for event in events] == list(range(101))
    assert events[1].body == Increment() and not any(event.resync for event in events)


async def test_a_watch_ends_when_its_service_is_dropped(nodes):
    main, _ = nodes
    events = main["counter"].watch()
    await main["counter"].send(Increment())
    await main["counter"].call("Drop")
    assert [event.state.count async for event in events] == [0, 1]
    assert events.ended == "dropped"
    await eventually(lambda: main.listed("counter") is None)
    with pytest.raises(dssp.UnknownService):
        await main["counter"].get()


async def test_a_restarted_service_resyncs_its_remote_subscribers(nodes):
    main, _ = nodes
    events = main["counter"].watch()
    await anext(events)
    await main["counter"].send(Crash())
    assert (await anext(events)).resync
    await eventually(lambda: main.listed("counter").restarts == 1)


async def test_the_last_subscriber_to_leave_ends_the_stream(nodes):
    main, base = nodes
    with contextlib.closing(main["counter"].watch()) as events:
        await anext(events)
        assert base.node.hosts["counter"].feed.subscriptions
    await eventually(lambda: not base.node.hosts["counter"].feed.subscriptions)


async def test_a_lease_holds_across_nodes(nodes):
    main, base = nodes
    async with main["motor"].lease(duration=60) as leased:
        await leased.send(SetMotorPower(target_power=0.5))
        with pytest.raises(dssp.Refused, match="leased"):
            await base["motor"].send(SetMotorPower(target_power=1))
    assert base.service("motor").outputs[-2:] == [0.5, 0.0]


async def test_a_repeated_idempotency_key_is_applied_once(nodes):
    main, base = nodes
    for _ in range(2):
        await main.node.endpoint("counter").request(Increment(), Call(key="once"))
    assert (await base["counter"].get()).count == 1


async def test_mutual_partners_start_and_a_cycle_of_calls_is_named(tmp_path):
    services = {
        "ping": {"use": RELAY, "partners": {"target": "pong"}},
        "pong": on_base(RELAY, partners={"target": "ping"}),
    }
    async with members(two_nodes(tmp_path / "m.toml", services), "main", "base") as (main, _):
        with pytest.raises(dssp.ServiceFailed, match=r"ping.*pong.*ping"):
            await main["ping"].send(Increment())


async def test_a_service_waits_for_its_partner_and_says_so(tmp_path):
    services = {"relay": {"use": RELAY, "partners": {"target": "far"}}, "far": on_base(COUNTER)}
    path = two_nodes(tmp_path / "m.toml", services)

    def says(text):
        return eventually(lambda: text in (main.listed("relay").last_error or ""))

    async with member(path, "main", launch=False) as main:
        launching = asyncio.create_task(main.launch())
        await eventually(lambda: main.listed("relay"))
        await says('waiting for far: node "base" is unreachable')
        async with member(path, "base", launch=False) as base:
            await says('waiting for far: it is starting on node "base"')
            assert not launching.done()
            await base.launch()
            await launching
            await main["relay"].send(Increment())
            assert (await base["far"].get()).count == 1


async def test_a_url_reaches_a_node_of_another_manifest_whose_stop_is_its_own(tmp_path):
    nodes, fleet = {"base": {"listen": [endpoint()]}}, {"link_timeout": 20}
    theirs = write_manifest(
        tmp_path / "a.toml", services={"far": on_base(COUNTER)}, nodes=nodes, fleet=fleet
    )
    copy = {"use": "tests.support.fleet:Copy", "partners": {"source": "dssp://base/far"}}
    ours = write_manifest(tmp_path / "b.toml", services={"copy": copy}, nodes=nodes, fleet=fleet)
    async with member(theirs, "base") as base, member(ours, "main") as main:
        untyped = await main["dssp://base/far"].until(lambda state: state["count"] > 3)
        await main["estop"].call("Engage")
        await main["copy"].until(lambda state: state.count > untyped["count"] + 20)
        assert len(base.node.hosts["far"].feed.subscriptions) == 1
        assert not (await base["estop"].get()).engaged


async def test_a_partner_of_the_wrong_contract_in_another_manifest_fails_the_start(tmp_path):
    nodes = {"base": {"listen": [endpoint()]}}
    theirs = write_manifest(tmp_path / "a.toml", services={"far": on_base("document")}, nodes=nodes)
    copy = {"use": "tests.support.fleet:Copy", "partners": {"source": "dssp://base/far"}}
    ours = write_manifest(tmp_path / "b.toml", services={"copy": copy}, nodes=nodes)
    async with member(theirs, "base"), member(ours, "main", launch=False) as main:
        with pytest.raises(dssp.Fault, match="far is a urn:dssp:document, not a urn:example:co"):
            await main.launch()


async def test_no_command_fails_while_the_reply_query_is_renewed(nodes):
    main, _ = nodes
    channel, lines = main.fleet.transport.peer("base").channel, set()
    for _ in range(30):
        commands = [main["motor"].send(SetMotorPower(target_power=0.5)) for _ in range(4)]
        await asyncio.gather(*commands[:2], channel.open_reply_query(60), *commands[2:])
        lines.add(channel._reply_query)
    assert len(lines - {None}) == 30
