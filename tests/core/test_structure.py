"""What the core's layout promises: one path for requests, a small host, and plain asyncio."""

import asyncio
import re

import pytest

import dssp
from dssp.contracts import SetMotorPower
from dssp.core.host import requests
from dssp.core.host.commit_queue import CommitQueue
from dssp.core.host.environment import Environment
from dssp.core.host.host import Host
from dssp.core.host.status import NEXT
from dssp.core.model.call import LOCAL
from dssp.core.model.clock import Clock
from dssp.core.model.limits import Limits
from dssp.core.node.router import Router
from dssp.core.safety.interlock import Interlock
from dssp.core.service.spec import Restart, Spec
from dssp.testing import start
from tests.support.needs import ROOT
from tests.support.probe import Counter, CounterState, Crash, Increment, RecordingMotor


def test_the_files_that_the_architecture_page_names_exist():
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text())
    assert "core/node/router.py" in paths
    assert [p for p in paths if not ((ROOT / p).exists() or (ROOT / "dssp" / p).exists())] == []


def batch_of_one(**options):
    return {"requests": [{"service": "counter", "message": "Increment"}], **options}


async def over_http(bench):
    async with dssp.connect(bench.url + "counter") as counter:
        await counter.call("Increment")


async def over_soap(bench):
    async with start() as other:
        await other[bench.url + "counter"].call("Increment")


WAYS = {
    "partner": lambda bench: bench["counter"].send(Increment()),
    "timeout": lambda bench: bench["counter"].send(Increment(), timeout=1),
    "intent": lambda bench: dssp.Intent(bench["counter"]).partner.send(Increment()),
    "atomic batch": lambda bench: bench["batch"].call("Apply", batch_of_one()),
    "partial batch": lambda bench: bench["batch"].call("Apply", batch_of_one(allow_partial=True)),
    "http": over_http,
    "soap": over_soap,
}


@pytest.mark.parametrize("way", WAYS)
async def test_every_request_passes_the_router_once(way, monkeypatch):
    passed, request = [], Router.request

    def watched(router, name, message, *rest, **options):
        if name == "counter" and getattr(message, "name", type(message).__name__) == "Increment":
            passed.append(router)
        return request(router, name, message, *rest, **options)

    monkeypatch.setattr(Router, "request", watched)
    async with start(services={"counter": Counter}, serve=True) as bench:
        await WAYS[way](bench)
        assert (await bench["counter"].get()).count == 1
        assert passed == [bench._node]


def lone_host():
    env = Environment(Clock(), Limits(), CommitQueue(None), Interlock(), str, None, None)
    return Host(env, Spec("counter", Counter), CounterState(), lambda host: None)


async def test_a_host_answers_requests_with_no_node():
    host, service = lone_host(), Counter()
    service._dssp_runtime = host
    host.attach(service)
    host.become("running")
    host.lock.end_reservation()
    await requests.serve(host, Increment(times=3), LOCAL)
    assert (host.feed.state.count, host.feed.revision) == (3, 1)


async def test_a_host_refuses_a_step_that_its_state_machine_lacks():
    host = lone_host()
    host.become("stopped")
    with pytest.raises(RuntimeError, match="counter cannot go from stopped to running"):
        host.become("running")
    assert host.status == "stopped"


async def test_every_step_of_the_state_machine_is_one_that_a_service_can_take(monkeypatch):
    steps, become = set(), Host.become

    def watched(host, status):
        steps.add((host.status, status))
        become(host, status)

    class Slow(Counter):
        async def on_start(self):
            await self.clock.sleep(1)

    class Broken(Counter):
        async def on_start(self):
            raise OSError("no such port")

    monkeypatch.setattr(Host, "become", watched)
    async with start() as bench:
        node, again = bench._node, Restart(limit=1, backoff=1)
        await node.start([Spec(name, Counter, restart=again) for name in "ab"])
        await node.start([Spec("c", Counter)])
        for name in "abc":
            await bench[name].send(Crash())
        await bench.advance(0)
        await node.drop("b")
        await bench.advance(2)
        with pytest.raises(dssp.ServiceFailed):
            await node.reconfigure([Spec("c", Broken)])
        with pytest.raises(dssp.DuplicateEntry):
            await node.start([Spec("d", Counter), Spec("d", Counter)])
        starting = asyncio.create_task(node.start([Spec("e", Slow), Spec("f", Slow)]))
        await bench.advance(0)
        await node.drop("e")
        await node.reconfigure([Spec("f", Counter)])
        await starting

        class Once(Counter):
            starts = 0

            async def on_start(self):
                Once.starts += 1
                assert Once.starts == 1

        await node.start([Spec("g", Once, restart=again)])
        await bench["g"].send(Crash())
        await bench.advance(2)
    table = {(before, after) for before, afters in NEXT.items() for after in afters}
    assert {step for step in steps if step[0] != step[1]} == table


@pytest.mark.parametrize("ended_by", ["stop", "timeout"])
async def test_a_block_that_is_cut_short_can_still_await_in_finally(ended_by):
    async with start(services={"motor": RecordingMotor, "counter": Counter}) as bench:

        async def work():
            async with bench.clock.timeout(2), bench["motor"].repeat(SetMotorPower(target_power=1)):
                try:
                    await bench.clock.sleep(10)
                finally:
                    await bench.clock.sleep(0.01)
                    await bench["counter"].send(Increment())

        task = asyncio.create_task(work())
        await bench.advance(1)
        if ended_by == "stop":
            await bench["estop"].call("Engage")
        with pytest.raises(dssp.EmergencyStopped if ended_by == "stop" else TimeoutError):
            await bench.run(task)
        assert (await bench["counter"].get()).count == 1


async def test_a_task_spawned_in_init_fails_its_service_like_any_other():
    class Early(Counter):
        def __init__(self):
            self.spawn(self.fail())

        async def fail(self):
            await self.clock.sleep(1)
            raise RuntimeError("broke")

    async with start(services={"early": Early}) as bench:
        await bench.advance(2)
        assert (await bench["directory"].get()).services["early"].status == "failed"


async def test_a_service_that_is_an_empty_collection_still_runs():
    class Empty(Counter):
        def __len__(self):
            return 0

        async def run(self):
            self.change(count=7)

    async with start(services={"empty": Empty}) as bench:
        await bench.advance(1)
        assert (await bench["empty"].get()).count == 7
