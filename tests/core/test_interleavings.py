"""A stop, a failure or a new manifest that arrives while another is under way."""

import asyncio
import gc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dssp
from dssp.core.model.generic import Named
from dssp.core.model.limits import Limits
from dssp.core.service.spec import Restart, Spec
from dssp.testing import start
from tests.support.probe import Counter, Crash, Increment, Shelf


@pytest.fixture
async def bench():
    async with start() as bench:
        yield bench


async def status(bench, name):
    return (await bench["directory"].get()).services[name].status


async def test_a_drop_ends_a_start_under_way_and_one_not_yet_begun(bench):
    diary = []

    class Slow(Counter):
        needs: list[dssp.Partner]

        async def on_start(self):
            await self.clock.sleep(1)
            diary.append(f"opened {self.name}")

        async def on_stop(self):
            diary.append(f"closed {self.name}")

    specs = [Spec("a", Slow), Spec("b", Slow, partners={"needs": ["a"]})]
    launch = asyncio.create_task(bench._node.start(specs))
    await bench.advance(0.5)
    await bench["b"].call("Drop")
    await bench["a"].call("Drop")
    await bench.run(launch)
    assert diary == ["closed a"]


async def test_a_drop_during_a_recovery_stops_the_instance_once(bench):
    stops = []

    class Lingering(Counter):
        async def on_stop(self):
            await self.clock.sleep(1)
            stops.append(self)

    await bench._node.start([Spec("a", Lingering, restart=Restart())])
    await bench["a"].send(Crash())
    await bench.advance(0.5)
    await bench.run(bench["a"].call("Drop"))
    await bench.advance(5)
    assert len(stops) == 1


async def test_a_task_that_fails_during_a_restart_fails_the_service_again(bench):
    async def read():
        raise OSError("no device")

    class Reader(Counter):
        async def on_start(self):
            self.spawn(read())
            await self.clock.sleep(0.1)

    await bench.run(bench._node.start([Spec("a", Reader, restart=Restart(limit=2))]))
    await bench.advance(30)
    assert await status(bench, "a") == "failed"


async def test_a_handler_that_will_not_end_does_not_hold_up_a_restart(bench):
    released = asyncio.Event()

    class Stubborn(Counter):
        @dssp.on
        async def increment(self, request: Increment) -> None:
            while request.times > 1 and not released.is_set():
                try:
                    await released.wait()
                except asyncio.CancelledError:
                    continue
            self.change(count=request.times)

    bench._node.env.limits = Limits(stop_seconds=0.05)
    await bench._node.start([Spec("a", Stubborn)])
    stuck = asyncio.create_task(bench["a"].send(Increment(times=9)))
    await bench.advance(0)
    try:
        await asyncio.wait_for(bench._node.reconfigure([Spec("a", Stubborn)]), 10)
        await bench["a"].send(Increment())
    finally:
        released.set()
    with pytest.raises(dssp.ServiceFailed, match="stopped before"):
        await stuck
    assert (await bench["a"].get()).count == 1


class Unhurried(Counter):
    async def on_stop(self):
        await self.clock.sleep(1)


async def test_a_service_dropped_during_a_reconfiguration_stays_dropped(bench):
    await bench._node.start([Spec("a", Unhurried)])
    changing = asyncio.create_task(bench._node.reconfigure([Spec("a", Counter)]))
    await bench.advance(0.5)
    await bench.run(asyncio.gather(bench["a"].call("Drop"), changing))
    assert "a" not in bench._node.names


async def test_a_reconfiguration_finishes_even_if_its_caller_gives_up(bench):
    await bench._node.start([Spec("a", Unhurried)])
    changing = asyncio.create_task(bench._node.reconfigure([Spec("a", Counter, {"step": 2})]))
    await bench.advance(0.5)
    changing.cancel()
    await bench.advance(1)
    assert (await status(bench, "a"), (await bench["a"].get()).step) == ("running", 2)


async def test_a_request_that_waited_is_not_given_to_another_class(bench):
    await bench._node.start([Spec("a", Unhurried)])
    changing = asyncio.create_task(bench._node.reconfigure([Spec("a", Shelf)]))
    await bench.advance(0.5)
    with pytest.raises(dssp.Unreachable, match="replaced"):
        await bench.run(bench["a"].send(Increment()))
    await changing


async def test_an_instance_that_has_ended_cannot_change_its_successors_state(bench):
    await bench._node.start([Spec("a", Counter)])
    old = bench["a"].local
    await bench._node.reconfigure([Spec("a", Counter)])
    old.change(count=7)
    assert (await bench["a"].get()).count == 0


async def test_a_device_does_not_look_healthy_while_it_waits_to_restart(bench):
    class Sensor(dssp.Device):
        async def run(self):
            raise OSError("unplugged")

    await bench._node.start([Spec("a", Sensor, restart=Restart(backoff=10))])
    await bench.advance(1)
    assert (await bench["a"].get()).health == "failed"


async def test_a_watch_begun_in_the_last_moment_of_a_service_ends(bench):
    await bench._node.start([Spec("a", Counter)])
    late = []

    async def watch():
        late.append(bench["a"].watch())

    bench._node.hosts["a"].on_closing.append(watch)
    await bench["a"].call("Drop")
    assert late[0].ended == "dropped"


async def cancelled_work():
    work = asyncio.create_task(asyncio.sleep(1))
    work.cancel()
    await work


async def test_a_stray_cancellation_is_a_failure_and_cancels_nobody_else(bench):
    class InHandler(Counter):
        @dssp.on
        async def increment(self, request: Increment) -> None:
            await cancelled_work()

    class InRun(Counter):
        async def run(self):
            await cancelled_work()

    class InStart(Counter):
        async def on_start(self):
            await cancelled_work()

    await bench._node.start([Spec("handler", InHandler), Spec("run", InRun)])
    with pytest.raises(dssp.ServiceFailed, match="a failed to start: CancelledError"):
        await bench._node.start([Spec("a", InStart)])
    with pytest.raises(dssp.ServiceFailed, match="CancelledError"):
        await bench["handler"].send(Increment())
    assert await status(bench, "run") == "failed"


async def test_a_timer_set_by_a_handler_is_no_part_of_its_transaction():
    class Timed(Counter):
        @dssp.on
        async def increment(self, request: Increment) -> None:
            fired = asyncio.Event()
            self.clock.call_later(0, lambda: (self.change(count=5), fired.set()))
            await fired.wait()
            raise dssp.Fault("no")

    async with start(services={"a": Timed}, real_time=True) as bench:
        with pytest.raises(dssp.Fault):
            await bench["a"].send(Increment())
        assert (await bench["a"].get()).count == 5


async def test_a_subscriber_that_raises_costs_the_others_nothing(bench):
    await bench._node.start([Spec("a", Counter)])
    broken = bench._node.subscribe("a")
    broken.call_when_ready(lambda: 1 / 0)
    events = bench["a"].watch(count=2)
    await bench["a"].send(Increment())
    assert [event.state.count async for event in events] == [0, 1]
    assert broken.ended == "failed"


STEPS = st.sampled_from(["start", "drop", "crash", "reconfigure", "write", "break", "cancel"])


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(st.tuples(STEPS, st.sampled_from([None, 0, 0.05, 0.1, 0.7])), max_size=12))
def test_in_any_order_of_events_instances_never_overlap_and_every_request_ends(steps):
    asyncio.run(play(steps))


async def play(steps):
    alive, broken, wrong = set(), [], []

    class Part(Counter):
        async def on_start(self):
            wrong.extend(alive)
            alive.add(self)
            await self.clock.sleep(0.1)
            if broken and broken.pop():
                raise OSError("no such port")

        async def on_stop(self):
            await self.clock.sleep(0.1)
            wrong.extend({self} - alive)
            alive.discard(self)

    async def act(step):
        spec = Spec("a", Part, restart=Restart())
        if step == "start":
            await node.start([spec])
        elif step == "reconfigure" and "a" in node.hosts:
            await node.reconfigure([spec])
        elif step == "break":
            broken.append(True)
        elif step == "cancel":
            tasks[max(tasks.index(asyncio.current_task()) - 1, 0)].cancel()
        else:
            await node.request(
                "a", Named({"drop": "Drop", "crash": "Crash"}.get(step, "Increment"))
            )

    async with start() as bench:
        node, tasks = bench._node, []
        for step, pause in [("start", 0.05), *steps]:
            tasks.append(asyncio.create_task(act(step)))
            if pause is not None:
                await bench.advance(pause)
        results = await bench.run(asyncio.gather(*tasks, return_exceptions=True))
        assert all(isinstance(r, dssp.Fault | asyncio.CancelledError | None) for r in results)
        await bench.advance(60)
        if "a" in node.hosts:
            assert node.hosts["a"].status in ("running", "failed")
            assert node.hosts["a"].lock.holder is None
        await bench.run(node.stop())
    assert not alive and not wrong


@pytest.mark.slow
async def test_several_failed_starts_give_one_fault_and_no_stray_traceback(bench, caplog):
    class Unplugged(Counter):
        async def on_start(self):
            for _ in range(int(self.name)):
                await asyncio.sleep(0)
            raise OSError("no such port")

    with pytest.raises(dssp.ServiceFailed, match="no such port"):
        await bench._node.start([Spec(str(n), Unplugged) for n in range(8)])
    await bench.advance(0)
    gc.collect()
    assert "never retrieved" not in caplog.text
