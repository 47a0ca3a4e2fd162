import asyncio

import pytest

import dssp
from dssp.core.model.limits import Limits
from dssp.testing import start
from tests.support.probe import Counter, Increment, RecordingMotor


class Forwarder(Counter):
    target: dssp.Partner | None

    @dssp.on
    async def forward(self, request: Increment) -> None:
        await self.find("a").send(request)


class Sleeper(Counter):
    @dssp.on
    async def sleep(self, request: Increment) -> None:
        await self.clock.sleep(1)
        self.change(count=self.state.count + 1)


class Hooked(Counter):
    async def on_write(self, old, new):
        self.step = new.step


@pytest.fixture
async def bench():
    services = {"a": Counter, "b": Counter, "doc": "document", "motor": RecordingMotor}
    services |= {"forwarder": Forwarder, "sleeper": Sleeper, "hooked": Hooked}
    async with start(services=services) as bench:
        yield bench


def ask(service, message, body=None, **options):
    return {"service": service, "message": message, "body": body, **options}


async def apply(bench, *requests, **options):
    reply = await bench["batch"].call("Apply", {"requests": requests, **options})
    return reply["results"]


async def counts(bench, *names):
    return [(await bench[name].get()).count for name in names]


async def test_a_batch_is_one_revision_per_service_and_reads_its_own_writes(bench):
    events = bench["a"].watch(count=2)
    results = await apply(
        bench,
        ask("a", "Update", {"step": 3}),
        ask("a", "Increment"),
        ask("b", "Increment"),
        ask("a", "Get"),
        ask("a", "IsEven"),
    )
    assert [result["reply"] for result in results[3:]] == [{"count": 3, "step": 3}, False]
    assert [(event.revision, event.state.count) async for event in events] == [(0, 0), (1, 3)]


async def test_one_failure_undoes_the_whole_batch_and_is_named(bench):
    with pytest.raises(dssp.UnknownEntry, match=r"request 2 \(DeleteEntry to doc\)") as caught:
        await apply(
            bench,
            ask("a", "Increment"),
            ask("hooked", "Update", {"step": 9}),
            ask("doc", "DeleteEntry", {"path": "/data/x"}),
        )
    assert caught.value.path == "/requests/2"
    assert await counts(bench, "a") == [0]
    assert (await bench["hooked"].get()).step == bench["hooked"].local.step == 1
    await bench["a"].send(Increment())


async def test_nobody_sees_half_of_a_batch_while_it_waits(bench):
    batch = asyncio.create_task(apply(bench, ask("a", "Increment"), ask("sleeper", "Increment")))
    events = bench["a"].watch()
    await anext(events)
    await bench.advance(0.5)
    assert await counts(bench, "a", "sleeper") == [0, 0]
    await bench.run(anext(events))
    assert await counts(bench, "a", "sleeper") == [1, 1]
    await batch


async def test_batches_that_name_services_in_opposite_orders_both_finish(bench):
    requests = [ask("a", "Increment"), ask("sleeper", "Increment")]
    await bench.run(asyncio.gather(apply(bench, *requests), apply(bench, *reversed(requests))))
    assert await counts(bench, "a", "sleeper") == [2, 2]


@pytest.mark.parametrize(
    "physical",
    [
        ask("motor", "SetMotorPower", {"target_power": 1}),
        ask("estop", "Engage"),
        ask("b", "Drop"),
        ask("forwarder", "Increment"),
    ],
)
async def test_an_atomic_batch_refuses_what_cannot_be_undone(bench, physical):
    with pytest.raises(dssp.Refused, match="cannot be undone"):
        await apply(bench, ask("b", "Increment"), physical)
    assert await counts(bench, "a", "b") == [0, 0]
    assert bench["motor"].local.outputs == [0]


async def test_a_partial_batch_gives_a_result_for_each_and_may_move_things(bench):
    results = await apply(
        bench,
        ask("nobody", "Get"),
        ask("a", "Nonsense"),
        ask("motor", "SetMotorPower", {"target_power": 1}),
        allow_partial=True,
    )
    assert [(result["ok"], result["fault"]) for result in results] == [
        (False, "OperationFailed"),
        (False, "MessageNotSupported"),
        (True, None),
    ]
    assert bench["motor"].local.outputs[-1] == 1


async def test_only_a_required_request_fails_a_partial_batch(bench):
    others = [ask("a", "Increment"), ask("a", "Explode")]
    with pytest.raises(dssp.InvalidValue, match="request 2"):
        await apply(
            bench, *others, ask("b", "Update", {"step": -1}, required=True), allow_partial=True
        )
    assert await counts(bench, "a") == [0]
    results = await apply(bench, *others, ask("b", "Increment", required=True), allow_partial=True)
    assert [result["ok"] for result in results] == [True, False, True]
    assert await counts(bench, "a", "b") == [1, 1]


async def test_a_batch_holds_up_to_fifty_requests(bench):
    await apply(bench, *[ask("a", "Increment")] * 50)
    with pytest.raises(dssp.InvalidValue, match="up to 50"):
        await apply(bench, *[ask("a", "Increment")] * 51)
    assert await counts(bench, "a") == [50]


async def test_a_batch_that_reads_the_emergency_stop_does_not_hold_it_up(bench):
    requests = ask("estop", "Get"), ask("directory", "Find"), ask("sleeper", "Increment")
    batch = asyncio.create_task(apply(bench, *requests))
    await bench.advance(0.5)
    await bench.run(bench["estop"].call("Engage"))
    assert bench.clock.now() == 0.5
    assert [result["ok"] for result in await bench.run(batch)] == [True] * 3


async def test_a_batch_fails_whole_if_a_service_it_wrote_is_dropped_meanwhile(bench):
    bench._node.env.limits = Limits(stop_seconds=0.05)
    batch = asyncio.create_task(apply(bench, ask("a", "Increment"), ask("sleeper", "Increment")))
    await bench.advance(0.5)
    await bench["a"].call("Drop")
    with pytest.raises(dssp.ServiceFailed, match="a stopped"):
        await bench.run(batch)
    assert await counts(bench, "sleeper") == [0]


async def test_the_replies_of_a_batch_are_bounded(bench):
    bench._node.env.limits = Limits(state_bytes=5000)
    await bench["doc"].set(data="x" * 2000)
    with pytest.raises(dssp.InsufficientResources, match="request 3"):
        await apply(bench, ask("a", "Increment"), *[ask("doc", "Get")] * 3)
    results = await apply(
        bench, *[ask("doc", "Get")] * 3, ask("a", "Increment"), allow_partial=True
    )
    assert [result["ok"] for result in results] == [True, True, False, True]
    assert await counts(bench, "a") == [1]
