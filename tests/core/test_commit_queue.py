"""A store whose write fails while others build on it."""

import asyncio
from typing import Annotated

import pytest

import dssp
from dssp.contracts import SetMotorPower
from dssp.core.service.spec import Restart, Spec
from dssp.testing import start
from tests.support.probe import Counter, Crash, Increment, RecordingMotor


class Disk:
    """Each write waits until the test says how it went."""

    def __init__(self):
        self.outcomes = asyncio.Queue()
        self.forgotten = []

    async def restore(self, host, node):
        return host.head

    async def write(self, changes):
        if error := await self.outcomes.get():
            raise error

    async def forget(self, host):
        self.forgotten.append(host.name)


class Geared(Counter):
    gear = 1

    async def on_write(self, old, new):
        self.gear = new.step

    async def on_stop(self):
        await asyncio.sleep(0.01)

    @dssp.on
    async def increment(self, request: Increment) -> None:
        step = self.state.step
        await self.clock.sleep(1)
        self.change(count=step)


@pytest.fixture
def disk():
    return Disk()


@pytest.fixture
async def bench(disk):
    async with start() as bench:
        bench._node.store = disk
        specs = [Spec("a", Geared, persist=True), Spec("motor", RecordingMotor, persist=True)]
        await bench._node.start(specs)
        yield bench
        for _ in range(9):
            disk.outcomes.put_nowait(None)


async def with_a_full_disk(bench, disk, *requests):
    results = asyncio.gather(*requests, return_exceptions=True)
    await bench.advance(0.1)
    disk.outcomes.put_nowait(OSError("the disk is full"))
    disk.outcomes.put_nowait(None)
    return [type(result) if result else None for result in await bench.run(results)]


async def test_a_write_that_repeats_a_failed_one_is_not_acknowledged(bench, disk):
    writes = bench["a"].set(step=5), bench["a"].set(step=5)
    assert await with_a_full_disk(bench, disk, *writes) == [dssp.ServiceFailed] * 2


async def test_a_handler_that_read_a_failed_write_fails_too(bench, disk):
    await with_a_full_disk(bench, disk, bench["a"].set(step=5), bench["a"].send(Increment()))
    state = await bench["a"].get()
    assert (state.step, state.count) == (1, 0)


async def test_a_batch_that_only_reads_does_not_show_a_write_that_fails(bench, disk):
    read = bench["batch"].call("Apply", {"requests": [{"service": "a", "message": "Get"}]})
    outcomes = await with_a_full_disk(bench, disk, bench["a"].set(step=5), read)
    assert outcomes == [dssp.ServiceFailed] * 2


@pytest.mark.parametrize("batched", [False, True])
async def test_the_hook_hears_that_a_failed_write_is_taken_back(bench, disk, batched):
    batch = {"requests": [{"service": "a", "message": "Update", "body": {"step": 5}}]}
    write = bench["batch"].call("Apply", batch) if batched else bench["a"].set(step=5)
    assert await with_a_full_disk(bench, disk, write) == [dssp.ServiceFailed]
    assert bench["a"].local.gear == 1


async def test_commands_stand_and_lapse_by_the_timeout_that_is_left(bench, disk):
    motor, go = bench["motor"], SetMotorPower(target_power=0.5)
    requests = motor.set(command_timeout=0), motor.send(go), motor.send(go)
    assert await with_a_full_disk(bench, disk, *requests) == [dssp.ServiceFailed, None, None]
    assert (await motor.get()).current_power == 0.5
    await bench.advance(1)
    assert motor.local.outputs[-1] == 0


async def test_a_drop_whose_caller_gives_up_is_still_forgotten_by_the_store(bench, disk):
    events = bench["directory"].watch(kinds=["deleted"], count=2)
    drop = asyncio.create_task(bench["a"].call("Drop"))
    await bench.advance(0)
    drop.cancel()
    assert len([event async for event in events]) == 2
    assert disk.forgotten == ["a"]


async def crash_during_a_write(bench):
    await bench._node.start([Spec("b", Counter, persist=True, restart=Restart())])
    write = asyncio.create_task(bench["b"].set(step=5))
    await bench.advance(0)
    await bench["b"].send(Crash())
    await bench.advance(1)
    return write


async def test_a_restart_waits_to_see_whether_a_write_is_stored(bench, disk):
    write = await crash_during_a_write(bench)
    disk.outcomes.put_nowait(OSError("the disk is full"))
    with pytest.raises(dssp.ServiceFailed, match="not stored"):
        await bench.run(write)
    await bench.advance(1)
    assert (await bench["b"].get()).step == 1


async def test_a_restart_is_counted_while_it_waits_for_the_disk(bench, disk):
    write = await crash_during_a_write(bench)
    restarts = bench._node.hosts["b"].restarts
    disk.outcomes.put_nowait(None)
    await write
    assert restarts == 1


class TrackState(dssp.State):
    gain: dssp.Writable[int] = 0
    window: Annotated[tuple[int, ...], dssp.Field(live=True)] = tuple(range(100))
    seen: Annotated[dict[str, int], dssp.Field(live=True)] = {"a": 1}


class Track(dssp.Service[TrackState]):
    pass


async def test_a_live_collection_keeps_the_entries_it_got_behind_a_failed_write(bench, disk):
    await bench._node.start([Spec("track", Track, persist=True)])
    readings = {"window": (*range(1, 50), -1, *range(51, 101)), "seen": {"b": 2}}

    async def read():
        bench["track"].local.change(**readings)

    await with_a_full_disk(bench, disk, bench["track"].set(gain=1), read())
    assert await bench["track"].get() == TrackState(**readings)
