import asyncio

import pytest

import dssp
from dssp.core.model.call import Call
from dssp.core.model.generic import Named
from dssp.core.model.limits import Limits
from dssp.testing import start, use
from tests.support.probe import Add, Counter, Explode, Increment, IsEven, Sum


class TallyState(dssp.State):
    slow: int = 0
    ticks: int = 0
    order: tuple[int, ...] = ()


class Slow(dssp.Update):
    number: int = 0


class TickFirst(dssp.Update):
    pass


class Peek(dssp.Query[int]):
    pass


class Sneak(dssp.Submit):
    pass


class Rang(dssp.Notice):
    times: int


class Ring(dssp.Update):
    fail: bool = False


class Tally(dssp.Service[TallyState]):
    async def run(self):
        async for _ in self.clock.every(0.25):
            self.change(ticks=self.state.ticks + 1)

    @dssp.on
    async def slow(self, request: Slow) -> None:
        self.change(slow=self.state.slow + 1)
        await self.clock.sleep(1)
        self.change(order=(*self.state.order, request.number), ticks=self.state.ticks + 100)

    @dssp.on
    async def tick_first(self, request: TickFirst) -> None:
        self.change(ticks=self.state.ticks + 100)
        await self.clock.sleep(1)

    @dssp.on
    async def peek(self, request: Peek) -> int:
        return self.state.slow

    @dssp.on
    async def sneak(self, request: Sneak) -> None:
        self.change(slow=9)

    @dssp.on
    async def ring(self, request: Ring) -> None:
        self.announce(Rang(times=2))
        if request.fail:
            raise dssp.Fault("no")


@pytest.fixture
async def bench():
    async with start(services={"tally": Tally, "counter": Counter}) as bench:
        yield bench


async def test_replies_have_their_declared_types(bench):
    assert await bench["counter"].send(Add(terms=(1, 2))) == Sum(total=3.0)
    assert await bench["counter"].send(IsEven()) is True
    assert await bench["counter"].call("Add", {"terms": [4]}) == {"total": 4.0}


async def test_writes_run_one_at_a_time_in_arrival_order(bench):
    await bench.run(asyncio.gather(*(bench["tally"].send(Slow(number=n)) for n in range(5))))
    assert (await bench["tally"].get()).order == (0, 1, 2, 3, 4)
    assert bench.clock.now() == 5


async def test_nobody_sees_a_handlers_changes_before_it_returns(bench):
    sending = asyncio.create_task(bench["tally"].send(Slow()))
    await bench.advance(0.5)
    assert (await bench["tally"].get()).slow == 0
    assert await bench["tally"].send(Peek()) == 0
    await bench.run(sending)
    assert await bench["tally"].send(Peek()) == 1


async def test_a_change_from_run_survives_a_handler_that_was_waiting(bench):
    await bench.advance(0.1)
    await bench.run(bench["tally"].send(Slow()))
    assert await bench["tally"].get() == TallyState(slow=1, ticks=104, order=(0,))


async def test_a_handler_that_would_overwrite_a_later_change_fails_instead(bench):
    await bench.advance(0.1)
    with pytest.raises(dssp.ServiceFailed, match=r"/ticks: .* after the last await"):
        await bench.run(bench["tally"].send(TickFirst()))
    assert (await bench["tally"].get()).ticks == 4


async def test_a_handler_that_raises_changes_nothing_and_is_logged(bench, caplog):
    with pytest.raises(dssp.ServiceFailed, match="counter failed in Explode: RuntimeError: boom"):
        await bench["counter"].send(Explode())
    assert "Traceback" in caplog.text
    await bench["counter"].send(Increment())
    assert (await bench["counter"].get()).count == 1


async def test_a_request_that_times_out_is_not_applied_and_frees_the_service(bench):
    with pytest.raises(dssp.Unreachable, match=r"within 0\.5 s"):
        await bench.run(bench["tally"].send(Slow(number=1), timeout=0.5))
    await bench.run(bench["tally"].send(Slow(number=2)))
    state = await bench["tally"].get()
    assert (state.slow, state.order) == (1, (2,))


async def test_a_submit_cannot_change_the_state(bench):
    with pytest.raises(dssp.ServiceFailed, match="cannot change the state"):
        await bench["tally"].send(Sneak())


async def test_a_notice_goes_out_only_if_its_handler_commits(bench):
    events = bench["tally"].watch(messages=["Rang"], duration=0.1)
    with pytest.raises(dssp.Fault):
        await bench["tally"].send(Ring(fail=True))
    await bench["tally"].send(Ring())
    await bench.advance(0.1)
    _, notice = [event async for event in events]
    assert (notice.body, notice.patch) == (Rang(times=2), [])


async def test_an_unknown_message_suggests_the_near_one(bench):
    with pytest.raises(dssp.MessageNotSupported, match='Did you mean "Increment"'):
        await bench["counter"].call("Incremnt")


async def test_a_full_queue_turns_requests_away(bench):
    bench._node.env.limits = Limits(queue_length=2)
    sends = asyncio.gather(*(bench["tally"].send(Slow()) for _ in range(4)), return_exceptions=True)
    *done, refused = await bench.run(sends)
    assert done == [None] * 3
    assert isinstance(refused, dssp.InsufficientResources)


async def test_a_repeated_key_is_applied_once_even_while_the_first_is_running(bench):
    def send(number):
        return bench._node.request("tally", Named("Slow", {"number": number}), Call(key="k"))

    await bench.run(asyncio.gather(send(1), send(1)))
    await bench.run(send(1))
    with pytest.raises(dssp.Refused, match="already used for another request"):
        await send(2)
    assert (await bench["tally"].get()).order == (1,)


async def test_a_request_past_its_deadline_is_refused_when_its_turn_comes(bench):
    first = asyncio.create_task(bench["tally"].send(Slow(number=1)))
    await bench.advance(0)
    with pytest.raises(dssp.Refused, match="after its time"):
        await bench.run(bench._node.request("tally", Slow(number=2), Call(deadline=0.5)))
    await first


class Pass(dssp.Update):
    hops: int
    wait: float = 0.0


class Relay(dssp.Service[TallyState]):
    peer: "dssp.Partner[Relay]"

    @dssp.on
    async def pass_on(self, request: Pass) -> None:
        await self.clock.sleep(request.wait)
        if request.hops:
            await self.peer.send(Pass(hops=request.hops - 1))
        self.change(slow=self.state.slow + 1)


RING = {a: use(Relay, partners={"peer": b}) for a, b in ("ab", "bc", "ca")}


async def test_a_call_that_comes_back_round_fails_at_once_and_names_the_cycle():
    async with start(services=RING) as bench:
        with pytest.raises(dssp.ServiceFailed, match="a -> b -> c -> a"):
            await bench.run(bench["a"].send(Pass(hops=3)))
        await bench.run(bench["a"].send(Pass(hops=2)))
        assert [(await bench[name].get()).slow for name in "abc"] == [1, 1, 1]


async def test_separate_requests_that_would_deadlock_lose_only_one():
    async with start(services=RING) as bench:
        sends = [bench[name].send(Pass(hops=1, wait=1)) for name in "abc"]
        results = await bench.run(asyncio.gather(*sends, return_exceptions=True))
    assert results[:2] == [None, None]
    assert "a -> b -> c -> a" in str(results[2])


async def test_a_thread_can_report_a_reading():
    class Threaded(dssp.Service[TallyState]):
        async def run(self):
            await asyncio.to_thread(self.change, ticks=7)

    async with start(services={"sensor": Threaded}, real_time=True) as bench:
        assert (await bench["sensor"].until(lambda state: state.ticks)).ticks == 7


def test_a_handler_cannot_take_the_name_of_a_service_method():
    with pytest.raises(TypeError, match="give the handler another"):

        class Clumsy(dssp.Service[TallyState]):
            @dssp.on
            async def change(self, request: Slow) -> None: ...


async def test_a_rate_limit_holds_changes_back_but_loses_no_notice(bench):
    events = bench["tally"].watch(min_interval=1)
    await anext(events)
    await bench.advance(0.6)
    await bench["tally"].send(Ring())
    event = await bench.run(anext(events))
    assert (event.body, event.patch[0]["value"]) == (Rang(times=2), 2)
