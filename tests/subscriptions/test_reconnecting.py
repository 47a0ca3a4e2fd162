"""When a watch on a URL keeps trying, and when it gives up. Plain HTTP and SOAP must agree."""

import asyncio
import contextlib

import pytest

import dssp
from dssp.access import Access
from dssp.core.model.clock import Clock
from dssp.core.model.generic import WatchOptions
from dssp.core.node.node import Node
from dssp.core.service.spec import Spec
from dssp.transport.http.client import HttpEndpoint
from dssp.transport.soap.endpoint import SoapEndpoint
from tests.support.link import Link, free_port
from tests.support.listener import listening
from tests.support.probe import Counter, Shelf
from tests.support.web import PATIENCE, eventually, served

AN_HOUR = 3600
NO_COUNTER = {"shelf": Shelf}


class SteppedClock(Clock):
    """Holds a follower in each pause between attempts, until the test lets it go on."""

    def __init__(self):
        self.seconds = 1.0
        self.pauses = []
        self.paused = asyncio.Event()
        self.resume = asyncio.Event()

    def now(self):
        return self.seconds

    async def sleep(self, seconds):
        self.pauses.append(seconds)
        self.resume.clear()
        self.paused.set()
        await self.resume.wait()


class Watcher:
    def __init__(self, make_endpoint):
        self.clock = SteppedClock()
        self.port = free_port()
        self._make_endpoint = make_endpoint

    def watch(self, *, is_partner=None, port=None):
        self.endpoint = self._make_endpoint(f"http://127.0.0.1:{port or self.port}/counter")
        if is_partner is not None:
            self.endpoint.is_partner = is_partner
        self.events = self.endpoint.subscribe(WatchOptions())

    def next(self):
        return asyncio.wait_for(anext(self.events), PATIENCE)

    async def paused(self):
        await asyncio.wait_for(self.clock.paused.wait(), PATIENCE)

    async def try_again(self, after=0):
        await self.paused()
        self.clock.paused.clear()
        self.clock.seconds += after
        self.clock.resume.set()

    async def fail_again(self, after=0, times=1):
        for _ in range(times):
            await self.try_again(after)
            await self.paused()

    async def recover(self):
        """The next event, after as many attempts as that takes."""
        event = asyncio.ensure_future(self.next())
        while not event.done():
            if self.clock.paused.is_set():
                await self.try_again()
            await asyncio.wait([event], timeout=0.01)
        return event.result()

    async def watch_until_the_node_goes(self, is_partner=False):
        async with served(port=self.port) as site:
            site.service("counter").change(count=7)
            self.watch(is_partner=is_partner)
            assert (await self.next()).state["count"] == 7
        await self.fail_again(times=2)


@pytest.fixture(params=["http", "soap"])
async def watcher(request, monkeypatch):
    def soap(url):
        return SoapEndpoint(Node("client"), url, None)

    watcher = Watcher(soap if request.param == "soap" else HttpEndpoint)
    monkeypatch.setattr("dssp.transport.endpoint.Clock", lambda: watcher.clock)
    yield watcher
    await watcher.endpoint.close()


async def test_a_watch_that_has_worked_outlasts_any_outage_and_resyncs(watcher, caplog):
    await watcher.watch_until_the_node_goes()
    await watcher.fail_again(after=AN_HOUR, times=8)
    assert watcher.events.ended is None
    assert watcher.clock.pauses[0] <= 0.05 and 1 <= watcher.clock.pauses[-1] <= 2
    async with served(port=watcher.port):
        event = await watcher.recover()
        assert (event.resync, event.state["count"]) == (True, 0)
        assert (caplog.text.count("keep trying"), caplog.text.count("is back")) == (1, 1)


async def test_a_watch_resumes_with_no_gap_after_the_link_is_cut(watcher):
    async with served() as site, Link(site.port) as link:
        watcher.watch(port=link.port)
        await watcher.next()
        for count in (1, 2):
            await link.reset()
            site.service("counter").change(count=count)
            event = await watcher.recover()
            assert (event.resync, event.revision) == (False, count)


@pytest.mark.parametrize("status", [200, 404, 500, 503])
async def test_a_proxy_that_answers_for_a_lost_node_is_an_outage(watcher, status):
    await watcher.watch_until_the_node_goes()
    async with listening(watcher.port) as proxy:
        proxy.status = status
        await watcher.fail_again(after=AN_HOUR, times=3)
        assert not proxy.posts.empty()
    async with served(port=watcher.port):
        assert (await watcher.recover()).resync


async def test_a_scripts_watch_ends_once_the_node_has_lacked_its_service_for_ten_seconds(watcher):
    await watcher.watch_until_the_node_goes()
    async with served(NO_COUNTER, port=watcher.port):
        await watcher.fail_again(times=2)
        await watcher.fail_again(after=9)
        assert watcher.events.ended is None
        await watcher.fail_again(after=2)
    assert (watcher.events.ended, watcher.events.fault) == ("dropped", None)


async def test_those_ten_seconds_begin_anew_with_each_restart(watcher):
    await watcher.watch_until_the_node_goes()
    async with served(NO_COUNTER, port=watcher.port):
        await watcher.fail_again(times=2)
    await watcher.fail_again(after=AN_HOUR)
    async with served(NO_COUNTER, port=watcher.port) as site:
        await watcher.fail_again(times=2)
        await site.node.start([Spec("counter", Counter)])
        assert (await watcher.recover()).resync


async def test_a_refusal_ends_a_watch_at_once_even_after_an_outage(watcher):
    await watcher.watch_until_the_node_goes()
    async with served(port=watcher.port, access=Access(token="a-long-shared-secret")):
        with pytest.raises(dssp.Unauthorized):
            await watcher.recover()


@pytest.mark.parametrize("fault", [dssp.Unreachable, dssp.UnknownService])
async def test_a_scripts_watch_that_has_never_worked_fails_at_once(watcher, fault):
    node = served(NO_COUNTER, port=watcher.port)
    async with node if fault is dssp.UnknownService else contextlib.nullcontext():
        watcher.watch(is_partner=False)
        with pytest.raises(fault):
            await watcher.next()


async def test_a_services_watch_waits_for_a_node_that_has_yet_to_start(watcher):
    watcher.watch(is_partner=True)
    await watcher.fail_again(after=AN_HOUR, times=3)
    async with served(port=watcher.port):
        assert not (await watcher.recover()).resync


@pytest.mark.parametrize("has_worked", [False, True])
async def test_a_services_watch_outwaits_a_missing_service(watcher, has_worked, caplog):
    # If it ended, a behaviour would go on commanding a drive whose stops it no longer hears.
    if has_worked:
        await watcher.watch_until_the_node_goes(is_partner=True)
    async with served(NO_COUNTER, port=watcher.port) as site:
        if not has_worked:
            watcher.watch(is_partner=True)
        await watcher.fail_again(after=AN_HOUR, times=3)
        assert "will keep trying" in caplog.text
        await site.node.start([Spec("counter", Counter)])
        assert (await watcher.recover()).resync == has_worked


async def test_a_soap_watch_whose_manager_cannot_be_found_says_so(caplog, monkeypatch):
    monkeypatch.setattr("dssp.core.node.node.Node.url_of", lambda node, name: node.url + "nowhere")
    async with served() as site:
        endpoint = SoapEndpoint(Node("client"), site.url + "counter", None)
        endpoint.subscribe(WatchOptions())
        await eventually(lambda: "will keep trying" in caplog.text)
        await endpoint.close()


@pytest.mark.parametrize("moment", ["before it begins", "in a request", "in a pause"])
async def test_closing_a_watch_ends_its_task_at_once(watcher, moment):
    async with listening(watcher.port) as proxy:
        proxy.status = 503
        if moment == "in a request":
            proxy.open.clear()
        watcher.watch(is_partner=True)
        if moment != "before it begins":
            await (watcher.paused() if moment == "in a pause" else proxy.next())
        watcher.events.close()
        async with asyncio.timeout(5):  # less than any request's timeout
            await eventually(lambda: not watcher.endpoint._followers)
