"""What an atomic batch checks, holds back and undoes."""

import asyncio

import pytest

import dssp
from dssp.core.model.call import Call
from dssp.core.model.limits import Limits
from dssp.core.service.spec import Spec
from dssp.testing import start
from tests.support.callers import as_guest
from tests.support.probe import Counter, Increment, IsEven


class Ping(dssp.Notice):
    pass


class Announce(dssp.Update):
    then_refuse: bool = False


class Sleep(dssp.Update):
    then_increment: str = ""


class Worker(Counter):
    @dssp.on
    async def ping(self, request: Announce) -> None:
        self.change(count=self.state.count + 1)
        self.announce(Ping())
        if request.then_refuse:
            raise dssp.Refused("no")

    @dssp.on
    async def sleep(self, request: Sleep) -> None:
        await self.clock.sleep(1)
        if request.then_increment:
            await self.find(request.then_increment).send(Increment())

    @dssp.on
    async def is_even(self, request: IsEven) -> bool:
        self.change(count=2)
        return True


class Audited:
    """A caller who may do anything."""

    name = "audited"

    def __init__(self):
        self.changes = []

    def check(self, service, verb, message): ...

    def record(self, service, verb, message, fault, seconds, changed=()):
        if changed:
            self.changes.append((service, message, list(changed)))


@pytest.fixture
async def bench():
    async with start(services={"a": Worker, "b": Worker, "doc": "document"}) as bench:
        yield bench


def ask(service, message, body=None, **options):
    return {"service": service, "message": message, "body": body, **options}


def apply(batch, *requests, **options):
    return asyncio.create_task(batch.call("Apply", {"requests": requests, **options}))


async def test_each_request_needs_its_own_right(bench):
    batch = as_guest(bench, "batch", operate=["batch", "a"])
    with pytest.raises(dssp.Forbidden, match="request 1"):
        await apply(batch, ask("a", "Increment"), ask("b", "Increment"))
    assert (await bench["b"].get()).count == 0


async def test_a_write_is_audited_once_with_its_paths_alone_or_in_a_batch(bench):
    call = Call(caller := Audited())
    await bench._node.partner("a", call=call).set(step=2)
    await apply(bench._node.partner("batch", call=call), ask("b", "Increment"))
    assert caller.changes == [("a", "Update", [("step",)]), ("b", "Increment", [("count",)])]


async def test_a_query_cannot_change_the_state(bench):
    with pytest.raises(dssp.ServiceFailed, match="cannot change the state"):
        await apply(bench["batch"], ask("a", "Increment"), ask("a", "IsEven"))


async def test_a_request_that_fails_leaves_no_operation_and_no_notice(bench):
    events = bench["a"].watch()
    requests = ask("a", "Announce", required=True), ask("a", "Announce", {"then_refuse": True})
    await apply(bench["batch"], *requests, allow_partial=True)
    await bench["a"].call("Drop")
    assert [(event.message, event.patch) async for event in events][1:] == [
        ("Announce", [{"op": "replace", "path": "/count", "value": 1}]),
        ("Ping", []),
    ]


async def test_writes_that_are_too_large_only_together_change_no_service(bench):
    bench._node.env.limits = Limits(state_bytes=5000)
    batch = as_guest(bench, "batch", operate=["batch", "a", "doc"])
    await bench["doc"].set(data={})
    inserts = [ask("doc", "InsertEntry", {"path": f"/data/{k}", "value": k * 3000}) for k in "xy"]
    with pytest.raises(dssp.InsufficientResources):
        await apply(batch, ask("a", "Increment"), *inserts)
    assert bench["a"].local.state.count == 0


async def test_a_cycle_through_a_lock_that_the_batch_holds_is_a_fault(bench):
    handler = asyncio.create_task(bench["b"].send(Sleep(then_increment="a")))
    batch = apply(bench["batch"], ask("a", "Increment"), ask("b", "Increment"))
    with pytest.raises(dssp.ServiceFailed, match="wait for ever"):
        await bench.run(handler)
    await bench.run(batch)


async def test_a_service_that_was_restarted_under_a_batch_gets_no_more_of_it(bench):
    bench._node.env.limits = Limits(stop_seconds=0.05)
    batch = apply(bench["batch"], ask("b", "Sleep"), ask("a", "Get"))
    await bench.advance(0.5)
    await bench._node.reconfigure([Spec("a", Worker)])
    with pytest.raises(dssp.ServiceFailed, match="a stopped"):
        await bench.run(batch)


async def test_a_batch_does_not_reach_a_new_service_with_the_name_of_a_dropped_one(bench):
    holding_a = asyncio.create_task(bench["a"].send(Sleep()))
    batch = apply(bench["batch"], ask("b", "Increment"), ask("a", "Explode"))
    await bench.advance(0.5)
    await bench["b"].call("Drop")
    await bench._node.start([Spec("b", Worker)])
    await bench.run(holding_a)
    with pytest.raises(dssp.Fault, match="nothing was applied") as caught:
        await batch
    assert (await bench["b"].get()).count == 0
    assert "b has been dropped" in str(caught.value)
