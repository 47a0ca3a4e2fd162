"""Cut, slow and one-way links."""

import asyncio
import contextlib

import pytest

import dssp
from dssp.contracts import SetMotorPower
from dssp.transport.remote_clock import RemoteClock
from tests.support.fleet import (
    COUNTER,
    MOTOR,
    Frame,
    endpoint,
    eventually,
    members,
    on_base,
    port_of,
    two_nodes,
)
from tests.support.link import Link
from tests.support.probe import Increment

GO = SetMotorPower(target_power=0.5)
SERVICES = {
    "counter": on_base(COUNTER),
    "shelf": on_base("tests.support.probe:Shelf"),
    "motor": on_base(MOTOR, state={"command_timeout": 0}),
    "pictures": on_base("tests.support.fleet:Pictures"),
    "near_motor": {"use": MOTOR, "state": {"command_timeout": 0}},
    "near_pictures": {"use": "tests.support.fleet:Pictures"},
}


pytestmark = pytest.mark.usefixtures("on_two_machines")


@contextlib.asynccontextmanager
async def linked(tmp_path, **fleet):
    listen = endpoint()
    async with Link(port_of(listen)) as link:
        path = two_nodes(
            tmp_path / "m.toml", SERVICES, listen=listen, through=link.endpoint, **fleet
        )
        async with members(path, "main", "base") as (main, base):
            for name in SERVICES:
                await main.sees(name)
                await base.sees(name)
            try:
                yield link, main, base
            finally:
                await link.reset()


async def count(node):
    return (await node["counter"].get()).count


@pytest.mark.parametrize("direction", ["up", "down"])
async def test_a_link_that_fails_either_way_stops_motors_and_then_mends(tmp_path, direction):
    async with linked(tmp_path, link_timeout=1.5) as (link, main, base):
        await main["motor"].send(GO)
        getattr(link, direction).open.clear()
        with pytest.raises(dssp.Unreachable, match="may have been applied") as caught:
            await main["counter"].send(Increment(), timeout=0.2)
        assert caught.value.maybe_applied
        await main.sees("counter", "unreachable")
        assert not main["counter"].reachable
        with pytest.raises(dssp.Unreachable, match='node "base" is unreachable') as caught:
            await main["counter"].send(Increment(times=100))
        assert not caught.value.maybe_applied
        state = await base["motor"].until(lambda state: state.halt_reason)
        assert '"main"' in state.halt_reason and base.service("motor").outputs[-1] == 0
        link.mend()
        await main.sees("counter")
        assert await count(main) == (direction == "down")


async def test_a_lost_node_does_not_stop_a_motor_that_another_has_since_commanded(tmp_path):
    async with linked(tmp_path) as (link, main, base):
        await main["motor"].send(GO)
        await base["motor"].send(SetMotorPower(target_power=0.25))
        link.cut()
        await link.reset()
        await base.sees("near_motor", "unreachable")
        assert base.service("motor").outputs[-1] == 0.25


async def test_a_read_that_times_out_was_not_applied(tmp_path):
    async with linked(tmp_path) as (link, main, _):
        link.cut()
        with pytest.raises(dssp.Unreachable, match="did not answer within") as caught:
            await main["counter"].get(timeout=0.1)
        assert not caught.value.maybe_applied


@pytest.mark.parametrize("lost", ["up", "down"])
@pytest.mark.parametrize("timeout", [25, 60], ids=["as a put", "as a query"])
async def test_what_is_lost_with_a_link_is_retried_and_applied_once(tmp_path, lost, timeout):
    async with linked(tmp_path) as (link, main, base):
        getattr(link, lost).open.clear()
        sending = asyncio.create_task(main["counter"].send(Increment(), timeout=timeout))
        await (base["counter"].until(lambda s: s.count) if lost == "down" else asyncio.sleep(0.05))
        await link.reset()
        link.mend()
        await sending
        assert await count(base) == 1


@pytest.mark.parametrize(("missed", "resync"), [(100, False), (2000, True)])
async def test_a_subscription_resumes_with_no_gap_or_a_marked_resync(tmp_path, missed, resync):
    async with linked(tmp_path) as (link, main, base):
        events = main["counter"].watch()
        await anext(events)
        link.cut()
        await link.reset()
        await main.sees("counter", "unreachable")
        for _ in range(missed):
            await base["counter"].send(Increment())
        late = main["counter"].watch()
        link.mend()
        seen = [await anext(events)]
        while seen[-1].state.count < missed:
            seen.append(await anext(events))
        expected = [(missed, True)] if resync else [(n + 1, False) for n in range(missed)]
        assert [(event.state.count, event.resync) for event in seen] == expected
        assert (await anext(late)).state.count == missed, (
            "a new watch never starts from stale state"
        )


async def test_a_command_that_arrives_late_is_refused_but_a_write_is_not(tmp_path):
    async with linked(tmp_path) as (link, main, base):
        await base["motor"].set(command_timeout=0.2)
        link.up.open.clear()
        command = asyncio.create_task(main["motor"].send(GO, timeout=60))
        write = asyncio.create_task(main["counter"].send(Increment(), timeout=60))
        await asyncio.sleep(0.4)  # the delay under test
        link.mend()
        with pytest.raises(dssp.Refused, match="after its time"):
            await command
        await write
        assert not any(base.service("motor").outputs)


async def test_an_engage_that_arrives_after_its_sender_gave_up_still_stops(tmp_path):
    async with linked(tmp_path) as (link, main, base):
        await base["motor"].send(GO)
        link.up.open.clear()
        with pytest.raises(dssp.Unreachable):
            await main["base/estop"].call("Engage", timeout=0.1)
        link.mend()
        await eventually(lambda: base.service("motor").outputs[-1] == 0)


@pytest.mark.parametrize("offset", [-1e6, 0, 1e6])
@pytest.mark.parametrize("rate", [0.9995, 1, 1.0005])
def test_the_remote_clock_is_never_overestimated_whatever_its_offset_and_drift(offset, rate):
    clock = RemoteClock()
    for ours, delay in [(0, 0.9), (1, 0.002), (2, 5.0)]:
        clock.observe(offset + ours * rate, ours + delay)
    for ours in (7, 15, 1000):
        assert 0 < offset + ours * rate - clock.at_least(ours) < 0.002 + ours * 0.002


async def test_a_command_that_a_stop_overtook_does_not_restart_the_motor(tmp_path):
    async with linked(tmp_path) as (link, main, base):
        link.up.open.clear()
        large = asyncio.create_task(main["shelf"].set(label="x" * 7_000_000))
        network = main.node.endpoint("shelf")._transport.network
        await eventually(lambda: not network.calls_are_clear)  # it has been encoded, and waits
        command = asyncio.create_task(main["motor"].send(GO, timeout=60))
        stop = asyncio.create_task(main["motor"].send(dssp.Halt(), timeout=60))
        await asyncio.sleep(0)
        link.mend()
        await asyncio.gather(stop, large)
        with pytest.raises(dssp.Refused, match="told to stop after this was sent"):
            await command
        assert not any(base.service("motor").outputs)


@pytest.mark.parametrize("camera_on", ["main", "base"])
async def test_a_stop_passes_a_camera_that_fills_the_link(tmp_path, camera_on):
    """The pictures need minutes to cross, and the stop follows them in the same direction."""
    async with linked(tmp_path) as (link, main, base):
        near, far, prefix = (main, base, "") if camera_on == "main" else (base, main, "near_")
        direction = link.up if camera_on == "main" else link.down
        await near[f"{prefix}motor"].send(GO)
        direction.bytes_per_second, before = 100_000, len(direction.carried)
        camera = far["near_pictures" if camera_on == "main" else "pictures"]
        frames = [asyncio.create_task(camera.send(Frame(size=4_000_000))) for _ in range(3)]
        await eventually(lambda: len(direction.carried) > before + 30_000)
        before = len(direction.carried)
        await near[f"{prefix}motor"].send(dssp.Halt())
        assert far.service(f"{prefix}motor").outputs[-1] == 0
        waited_behind = direction.carried[before:].partition(b"Halt")[0]
        # In one socket it would wait behind all that the buffers hold, several times this.
        assert len(waited_behind) < 100_000
        for frame in frames:
            frame.cancel()


async def test_a_stalled_subscriber_delays_no_stop_and_is_resynced(tmp_path):
    async with linked(tmp_path) as (link, main, base):
        events = main["shelf"].watch()
        await anext(events)
        await base["near_motor"].send(GO)
        link.down.bytes_per_second = 100_000
        for number in range(1500):
            await base["shelf"].set(label=f"{number:10000}")
        await base["near_motor"].send(dssp.Halt())
        assert main.service("near_motor").outputs[-1] == 0
        link.down.bytes_per_second = None
        resyncs = 0
        while (event := await anext(events)).state != await base["shelf"].get():
            resyncs += event.resync
        assert resyncs + event.resync


async def test_an_event_crosses_once_however_many_subscribe(tmp_path):
    async with linked(tmp_path) as (link, main, base):
        names = ["shelf", "dssp://base/shelf"] * 10
        watches = [main[name].watch(path="/label") for name in names]
        for watch in watches:
            await anext(watch)
        await base["shelf"].set(label="marmalade")
        assert {(await anext(watch)).state.label for watch in watches} == {"marmalade"}
        assert link.down.carried.count(b"marmalade") == 1
