import asyncio

import pytest

import dssp
from dssp.core.model.limits import Limits
from dssp.core.service.spec import Restart, Spec
from dssp.testing import start, use
from tests.support.probe import Counter, Crash, Increment


class PartState(dssp.State):
    delay: float = 0.0
    broken: bool = False


@pytest.fixture
def diary():
    return []


@pytest.fixture
def part(diary):
    class Part(dssp.Service[PartState]):
        needs: list[dssp.Partner]

        async def on_start(self):
            await self.clock.sleep(self.state.delay)
            if self.state.broken:
                raise OSError("no such port")
            diary.append((f"+{self.name}", self.clock.now()))

        async def on_stop(self):
            diary.append((f"-{self.name}", None))

    return lambda name, *needs, **state: Spec(name, Part, state, {"needs": needs})


@pytest.fixture
async def bench():
    async with start() as bench:
        yield bench


async def entry(bench, name):
    return (await bench["directory"].get()).services.get(name)


async def test_partners_start_first_others_concurrently_and_all_stop_in_reverse(part, diary):
    async with start() as bench:
        specs = [part("top", "a", "b"), part("a", delay=1), part("b", delay=2), part("free")]
        await bench.run(bench._node.start(specs))
        assert diary == [("+free", 0), ("+a", 1), ("+b", 2), ("+top", 2)]
    stops = [name for name, _ in diary[4:]]
    assert stops.index("-top") < min(stops.index("-a"), stops.index("-b"))


async def test_a_failed_start_stops_what_had_started(bench, part, diary):
    specs = [part("a"), part("b", "a", broken=True), part("c", "b")]
    with pytest.raises(dssp.ServiceFailed, match="b failed to start: OSError: no such port"):
        await bench.run(bench._node.start(specs))
    assert [name for name, _ in diary] == ["+a", "-b", "-a"]
    assert not {"a", "b", "c"} & set((await bench["directory"].get()).services)


@pytest.mark.slow
async def test_a_long_chain_of_partners_starts(bench, part):
    specs = [part(f"p{n}", *[f"p{n + 1}"][: n < 1999]) for n in range(2000)]
    await bench.run(bench._node.start(specs))
    assert (await entry(bench, "p0")).status == "running"


async def test_partners_can_call_each_other_as_they_start():
    class Greeter(Counter):
        peer: "dssp.Partner[Counter]"

        async def on_start(self):
            await self.peer.send(Increment())

    services = {a: use(Greeter, partners={"peer": b}) for a, b in ("ab", "ba")}
    async with start(services=services) as bench:
        assert [(await bench[name].get()).count for name in "ab"] == [1, 1]


async def test_shutdown_ends_even_if_a_service_will_not(caplog):
    released = asyncio.Event()

    class Stubborn(dssp.Service[PartState]):
        async def run(self):
            while not released.is_set():
                try:
                    await released.wait()
                except asyncio.CancelledError:
                    continue

        async def on_stop(self):
            await asyncio.Event().wait()

    async with start(services={"mule": Stubborn}) as bench:
        bench._node.env.limits = Limits(stop_seconds=0.05)
    released.set()
    assert "mule: gave up waiting for a task" in caplog.text
    assert "mule: gave up waiting for on_stop" in caplog.text


async def test_a_failed_service_says_why_and_can_be_dropped(bench):
    await bench._node.start([Spec("counter", Counter)])
    await bench["counter"].send(Crash())
    await bench.advance(0)
    found = await entry(bench, "counter")
    assert (found.status, found.last_error) == ("failed", "RuntimeError: crashed")
    with pytest.raises(dssp.Unreachable, match="crashed"):
        await bench["counter"].send(Increment())
    await bench["counter"].call("Drop")
    assert await entry(bench, "counter") is None


async def test_partners_and_subscribers_carry_on_through_a_restart(bench):
    await bench._node.start([Spec("counter", Counter, restart=Restart())])
    counter = bench["counter"]
    await counter.send(Increment())
    events, first = counter.watch(count=3), counter.local
    await counter.send(Crash())
    await bench.advance(0)
    assert (await entry(bench, "counter")).status == "restarting"
    await bench.run(counter.send(Increment()))
    assert [(e.resync, e.state.count) async for e in events] == [(False, 1), (True, 1), (False, 2)]
    assert counter.local is not first
    assert (await entry(bench, "counter")).restarts == 1


async def test_restarts_back_off_up_to_their_limit(bench):
    starts = []

    class Doomed(dssp.Service[PartState]):
        async def run(self):
            starts.append(self.clock.now())
            raise RuntimeError("again")

    await bench._node.start([Spec("doomed", Doomed, restart=Restart(limit=3, backoff=1))])
    await bench.advance(100)
    found = await entry(bench, "doomed")
    assert (starts, found.status, found.restarts) == ([0, 1, 3, 7], "failed", 3)


async def test_good_running_resets_the_limit(bench):
    await bench._node.start([Spec("counter", Counter, restart=Restart(limit=1))])
    for _ in range(3):
        await bench["counter"].send(Crash())
        await bench.advance(100)
    found = await entry(bench, "counter")
    assert (found.status, found.restarts) == ("running", 3)


async def test_a_reconfigured_service_keeps_its_subscribers(bench):
    await bench._node.start([Spec("counter", Counter, aliases=["old"])])
    events = bench["counter"].watch(count=2)
    await bench._node.reconfigure([Spec("counter", Counter, {"step": 5}, aliases=["new"])])
    assert [(e.resync, e.state.step) async for e in events] == [(False, 1), (True, 5)]
    await bench["new"].send(Increment())
    assert (await bench["counter"].get()).count == 5
    with pytest.raises(dssp.UnknownService):
        bench["old"]


async def test_a_write_in_hand_finishes_before_the_drop_and_a_queued_one_is_refused():
    gate = asyncio.Event()

    class Gated(Counter):
        @dssp.on
        async def gated(self, request: Increment) -> None:
            await gate.wait()
            self.change(count=1)

    async with start(services={"gated": Gated}) as bench:
        gated = bench["gated"]
        events = gated.watch()
        first, second = (asyncio.create_task(gated.send(Increment())) for _ in range(2))
        await bench.advance(0)
        drop = asyncio.create_task(gated.call("Drop"))
        with pytest.raises(dssp.UnknownService, match="dropped"):
            await second
        gate.set()
        await drop
        assert first.done() and first.result() is None
        assert [event.state.count async for event in events] == [0, 1]
