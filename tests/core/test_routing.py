"""What travels with a request, and the order in which waiting requests go."""

import asyncio
import gc
import weakref

import pytest

import dssp
from dssp.core.events.subscription import Subscription
from dssp.core.model.call import Call
from dssp.core.model.generic import WatchOptions
from dssp.core.service.endpoint import Endpoint
from dssp.core.service.spec import Spec
from dssp.testing import start, use
from tests.stopping.parts import GO
from tests.support.callers import Limited
from tests.support.probe import Counter, Increment, RecordingMotor, Shelf


class Relay(dssp.Update):
    to: str


class Sleep(dssp.Update):
    pass


class Worker(Counter):
    @dssp.on
    async def relay(self, request: Relay) -> None:
        await self.find(request.to).send(Increment())

    @dssp.on
    async def sleep(self, request: Sleep) -> None:
        await self.clock.sleep(1)


class Anyone(Limited):
    def __init__(self, name):
        self.name = name

    def may(self, service, verb, message=""):
        return True


class Elsewhere(Endpoint):
    """A service in another process, which answers after two seconds."""

    name, type, url, reachable = "far", None, "dssp://other/far", True

    def __init__(self, clock):
        self.clock, self.calls = clock, []

    async def request(self, message, call):
        self.calls.append(call)
        await self.clock.sleep(2)

    def subscribe(self, options) -> Subscription:
        raise NotImplementedError


@pytest.fixture
async def bench():
    services = {"a": Worker, "b": Worker, "motor": RecordingMotor}
    services["motors"] = use("group", partners={"members": ["motor"]})
    async with start(services=services) as bench:
        yield bench


@pytest.fixture
def far(bench):
    far = bench._node.names["far"] = Elsewhere(bench.clock)
    return far


async def test_a_request_that_leaves_the_node_names_the_handlers_that_wait_for_it(bench, far):
    await bench.run(bench["a"].send(Relay(to="far")))
    assert far.calls[0].via == (f"a@{bench._node.id}",)


async def test_the_timeout_of_a_remote_request_is_left_to_its_transport(bench, far):
    await bench.run(bench["far"].send(Increment(), timeout=1))
    assert far.calls[0].timeout == 1


async def test_a_group_passes_its_callers_lease_on(bench):
    await bench["motor"].call("TakeLease", {"holder": "me"})
    motors = bench._node.partner("motors", call=Call(Anyone("me"), lease="me"))
    await motors.call("FanOut", {"message": "SetMotorPower", "body": GO})
    assert bench["motor"].local.outputs[-1] == GO.target_power


async def test_two_callers_may_use_the_same_idempotency_key(bench):
    for name in ("one", "two", "two"):
        await bench._node.request("a", Increment(), Call(Anyone(name), key="k"))
    assert (await bench["a"].get()).count == 2


async def test_a_caller_that_gives_up_just_as_it_gets_the_lock_passes_it_on(bench):
    async def hold_and_cancel_the_next():
        await bench["a"].send(Sleep())
        waiting.cancel()

    first = asyncio.create_task(hold_and_cancel_the_next())
    waiting = asyncio.create_task(bench["a"].send(Increment(times=10)))
    await bench.run(first)
    await bench.run(bench["a"].send(Increment()))
    assert (await bench["a"].get()).count == 1


async def test_a_handler_that_once_waited_for_a_lock_does_not_keep_its_service_alive(bench):
    await bench.run(asyncio.gather(bench["b"].send(Sleep()), bench["a"].send(Relay(to="b"))))
    host = weakref.ref(bench._node.hosts["a"])
    await bench["a"].call("Drop")
    await bench.advance(0)
    gc.collect()
    assert host() is None


async def test_on_write_hears_of_an_undone_write_ahead_of_the_queue(bench):
    heard = []

    class Hooked(Worker):
        async def on_write(self, old, new):
            heard.append((old.step, new.step))

    await bench._node.start([Spec("hooked", Hooked)])
    requests = [{"service": "hooked", "message": "Update", "body": {"step": 2}}]
    requests += [{"service": "hooked", "message": message} for message in ("Sleep", "Explode")]
    work = bench["batch"].call("Apply", {"requests": requests})
    later = bench["hooked"].set(step=3), bench["hooked"].set(step=4)
    await bench.run(asyncio.gather(work, *later, return_exceptions=True))
    # The write of 3 gets the lock as the batch ends. The undoing of 2 then goes ahead of 4.
    assert heard == [(1, 2), (1, 3), (2, 3), (3, 4)]


@pytest.mark.parametrize(("deadband", "counts"), [(0.5, [1, 2, 3]), (1.5, [2])])
async def test_a_resumed_deadband_measures_from_the_state_that_was_left(bench, deadband, counts):
    since = (await anext(bench["a"].watch())).id
    for _ in range(3):
        await bench["a"].send(Increment())
    subscription = bench._node.subscribe("a", WatchOptions(since=since, deadband=deadband))
    assert [event.state.count for event in iter(subscription.take, None)] == counts


async def test_a_resumed_subscriber_with_a_deadband_gets_the_first_missed_event_as_it_was(bench):
    await bench._node.start([Spec("shelf", Shelf, {"numbers": [1, 2]})])
    since = (await anext(bench["shelf"].watch())).id
    move = {"op": "move", "from": "/numbers/0", "path": "/numbers/1"}
    await bench["shelf"].call("Patch", {"operations": [move]})
    whole, thinned = (
        bench._node.subscribe("shelf", WatchOptions(since=since, deadband=deadband)).take()
        for deadband in (0, 0.5)
    )
    assert thinned.patch == whole.patch


async def test_a_caller_that_is_cancelled_as_a_halt_ends_its_command_stays_cancelled(bench):
    class SlowMotor(RecordingMotor):
        async def apply_power(self, power):
            await self.clock.sleep(1)

    await bench._node.start([Spec("slow", SlowMotor)])
    command = asyncio.create_task(bench["slow"].send(GO))
    await bench.advance(0.1)
    command.cancel()
    bench["slow"].local.halt("an obstacle")
    await bench.advance(0)
    assert command.cancelled()
