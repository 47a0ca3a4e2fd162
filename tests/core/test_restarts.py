"""What an ended service leaves behind, and what its successor starts with."""

import asyncio
import gc
import logging
import weakref

import pytest

import dssp
from dssp.contracts import Motor, SetMotorPower
from dssp.core.model.limits import Limits
from dssp.core.service.spec import Restart, Spec
from dssp.testing import start
from tests.stopping.parts import GO, brief_stop
from tests.support.probe import Counter, Crash, RecordingMotor


@pytest.fixture
async def bench():
    async with start() as bench:
        yield bench


async def entry(bench, name):
    return (await bench["directory"].get()).services[name]


async def fail():
    raise OSError("no device")


async def test_a_failed_start_does_not_go_on_to_start_the_rest(bench):
    opened = []

    class Unplugged(Counter):
        async def on_start(self):
            await fail()

    class Dependent(Counter):
        needs: dssp.Partner

        async def on_start(self):
            opened.append(self.name)

    specs = [Spec("a", Unplugged), Spec("b", Counter), Spec("c", Dependent, None, {"needs": "b"})]
    with pytest.raises(dssp.ServiceFailed, match="a failed to start"):
        await bench._node.start(specs)
    assert opened == []


async def test_no_task_outlives_a_failed_init_or_an_on_stop_or_begins_after_the_end(bench):
    tasks = []

    class Spawning(Counter):
        def __init__(self):
            if self.name == "broken":
                self.linger()
                raise OSError("no such port")

        async def on_stop(self):
            self.linger()

        def linger(self):
            tasks.append(self.spawn(asyncio.Event().wait()))

    with pytest.raises(dssp.ServiceFailed):
        await bench._node.start([Spec("broken", Spawning)])
    await bench._node.start([Spec("a", Spawning)])
    ended = bench["a"].local
    await bench["a"].call("Drop")
    ended.linger()
    await bench.advance(0)
    assert [task.cancelled() for task in tasks] == [True] * 3


async def test_a_task_that_outlives_its_service_cannot_fail_the_successor(bench):
    class Stubborn(Counter):
        async def run(self):
            while self.clock.now() < 1:
                try:
                    await self.clock.sleep(1)
                except asyncio.CancelledError:
                    continue
            await fail()

    bench._node.env.limits = Limits(stop_seconds=0.05)
    await bench._node.start([Spec("a", Stubborn)])
    await bench._node.reconfigure([Spec("a", Counter)])
    await bench.advance(2)
    assert (await entry(bench, "a")).status == "running"


class FailsOnceAsItStarts(Counter):
    async def on_start(self):
        if self.clock.now() == 0:
            self.spawn(self._read())
            await self.clock.sleep(0.1)

    async def _read(self):
        await fail()


async def test_a_task_that_failed_during_one_start_does_not_fail_the_next(bench):
    await bench.run(bench._node.start([Spec("a", FailsOnceAsItStarts, restart=Restart())]))
    await bench.advance(30)
    found = await entry(bench, "a")
    assert (found.status, found.restarts) == ("running", 1)


async def test_a_service_that_failed_as_it_started_is_freed(bench, monkeypatch):
    monkeypatch.setattr(logging.getLogger("dssp.a"), "disabled", True)  # pytest keeps tracebacks
    launch = asyncio.create_task(bench._node.start([Spec("a", FailsOnceAsItStarts)]))
    await bench.advance(0)
    service = weakref.ref(bench["a"].local)
    await bench.run(launch)
    await bench.advance(1)
    gc.collect()
    assert service() is None


async def test_a_dropped_actuator_is_freed(bench):
    (host,) = await bench._node.start([Spec("motor", RecordingMotor)])
    host = weakref.ref(host)
    await bench["motor"].call("Drop")
    await bench.advance(0)
    gc.collect()
    assert host() is None


async def test_a_new_manifest_resets_the_restart_limit(bench):
    spec = Spec("a", Counter, restart=Restart(limit=1))
    await bench._node.start([spec])
    for _ in range(2):
        await bench["a"].send(Crash())
        await bench.advance(1)
        assert (await entry(bench, "a")).status == "running"
        await bench._node.reconfigure([spec])


async def test_a_service_that_becomes_an_actuator_obeys_the_emergency_stop(bench):
    await bench._node.start([Spec("a", Counter)])
    await bench._node.reconfigure([Spec("a", RecordingMotor)])
    await bench["estop"].call("Engage")
    with pytest.raises(dssp.EmergencyStopped):
        await bench["a"].send(GO)


async def test_a_lease_ends_with_the_instance_that_gave_it(bench):
    await bench._node.start([Spec("motor", RecordingMotor)])
    await bench["motor"].call("TakeLease", {"holder": "other", "duration": 60})
    await bench._node.reconfigure([Spec("motor", RecordingMotor)])
    await bench["motor"].send(GO)


class Begin(dssp.Submit):
    pass


async def test_an_actuator_whose_handlers_task_moved_a_part_stays_failed_after_a_stop(bench):
    class Arm(RecordingMotor):
        part: dssp.Partner[Motor]

        @dssp.on
        async def begin(self, request: Begin) -> None:
            self.spawn(self._wave())

        async def _wave(self):
            async for _ in self.clock.every(0.1):
                await self.part.send(GO)

    await bench._node.start(
        [Spec("part", RecordingMotor), Spec("arm", Arm, None, {"part": "part"})]
    )
    await bench["arm"].send(Begin())
    await bench.advance(0.25)
    await bench["estop"].call("Engage")
    await bench.advance(5)
    assert (await entry(bench, "arm")).status == "failed"


class Driver(Counter):
    """Commands once as it starts, and then whenever `again` is set."""

    motor: dssp.Partner[Motor]

    async def run(self):
        self.again = asyncio.Event()
        while True:
            await self.motor.send(GO)
            await self.motor.send(SetMotorPower(target_power=0))
            await self.again.wait()
            self.again.clear()


async def test_a_restarted_service_that_has_moved_since_is_like_any_other_after_a_stop(bench):
    driver = Spec("driver", Driver, None, {"motor": "motor"}, restart=Restart())
    await bench._node.start([Spec("motor", RecordingMotor), driver])
    await bench["driver"].send(Crash())
    await bench.advance(1)
    await brief_stop(bench)
    bench["driver"].local.again.set()
    await bench.advance(1)
    assert (await entry(bench, "driver")).status == "running"


async def test_a_stop_that_came_while_a_service_waited_in_vain_prevents_its_restart(bench):
    class Waiting(Counter):
        motor: dssp.Partner[Motor]

        async def run(self):
            await self.motor.send(GO)
            await self.clock.sleep(2)
            raise dssp.Unreachable("no answer")

    driver = Spec("driver", Waiting, None, {"motor": "motor"}, restart=Restart())
    await bench._node.start([Spec("motor", RecordingMotor), driver])
    await bench.advance(1)  # its command has lapsed
    await brief_stop(bench)
    await bench.advance(10)
    assert bench["motor"].local.outputs.count(GO.target_power) == 1
