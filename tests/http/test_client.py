"""`HttpEndpoint`, against nodes that are slow, cut off, restarted or absent."""

import asyncio
import math

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

import dssp
from dssp.core.model.call import Call
from dssp.core.model.generic import Get, Named, WatchOptions
from dssp.transport.http.client import HttpEndpoint
from tests.support.probe import Add, Counter, CounterState, Increment, Shelf, Sum
from tests.support.web import PATIENCE, SAMPLES, Slow, Wait, client_of, eventually, served


def following(subscription):
    return asyncio.wait_for(anext(subscription), PATIENCE)


def cut_connections(site):
    for connection in site.server._connections.server.connections:
        connection.abort()


async def test_with_a_class_states_replies_and_events_are_typed(site):
    async with client_of(site.url + "counter", Counter) as counter:
        events = counter.subscribe(WatchOptions())
        await following(events)
        assert await counter.request(Add(terms=(1, 2))) == Sum(total=3)
        await counter.request(Increment(times=2))
        event = await following(events)
        assert event.body == Increment(times=2)
        assert event.state == await counter.request(Get()) == CounterState(count=2)


async def test_a_nan_arrives_as_a_float_and_a_fault_as_its_class(site):
    async with client_of(site.url + "shelf", Shelf) as shelf:
        await shelf.request(Named("Update", {"reading": math.nan}))
        assert math.isnan((await shelf.request(Get())).reading)
        with pytest.raises(dssp.UnknownEntry) as caught:
            await shelf.request(Named("DeleteEntry", {"path": "/parts/x"}))
        assert caught.value.path == "/parts/x"
        with pytest.raises(dssp.Stale):
            await shelf.request(Named("Update", {"label": "x"}), Call(if_match=["old-0"]))


async def test_text_cannot_break_out_of_a_header_or_a_path(site):
    async with client_of(site.url + "counter") as counter:
        with pytest.raises(dssp.InvalidValue, match="DSSP-Lease"):
            await counter.request(Increment(), Call(lease="a\r\nX: y"))
        with pytest.raises(dssp.MessageNotSupported):
            await counter.request(Named("Increment#?"))
    assert (await site.state("counter"))["count"] == 0


@pytest.mark.parametrize(
    "url",
    [
        "drive",
        "http://localhost",
        "ftp://localhost/a",
        "http://localhost:x/a",
        "http://u:p@localhost/a",
    ],
)
def test_what_is_not_the_url_of_a_service_is_refused(url):
    with pytest.raises(dssp.InvalidValue, match="URL of a service"):
        HttpEndpoint(url)


async def test_with_no_node_calls_and_subscriptions_fail_and_nothing_was_applied():
    async with served() as gone:
        pass
    async with client_of(gone.url + "counter") as counter:
        with pytest.raises(dssp.Unreachable, match="no node is listening") as caught:
            await counter.request(Increment())
        assert not (caught.value.maybe_applied or counter.reachable)
        with pytest.raises(dssp.Unreachable):
            await following(counter.subscribe(WatchOptions()))


@pytest.mark.slow
async def test_a_call_that_times_out_finishes_if_it_had_begun_and_else_never_begins():
    async with served({"slow": Slow}) as site, client_of(site.url + "slow") as slow:
        service = site.service("slow")
        begun = asyncio.create_task(slow.request(Wait()))
        await service.entered.wait()
        with pytest.raises(dssp.Unreachable, match="did not answer within") as caught:
            await slow.request(Wait(), Call(timeout=0.2))
        assert caught.value.maybe_applied
        await site.get("health")
        await site.node.clock.sleep(0.3)  # the node counts the timeout from when it got the request
        cut_connections(site)
        with pytest.raises(dssp.Unreachable, match="lost"):
            await begun
        service.gate.set()
        await site.node.request("slow", Named("Update", {"step": 2}))
        assert service.state.count == 1


async def test_another_kind_of_server_is_named_as_such():
    async def page(request):
        return web.Response(text="<html>", content_type="text/html")

    async with RawTestServer(page) as server, client_of(str(server.make_url("/a"))) as client:
        with pytest.raises(dssp.ServiceFailed, match="is it a DSSP node"):
            await client.request(Get())
        with pytest.raises(dssp.ServiceFailed, match="is it a DSSP node"):
            await following(client.subscribe(WatchOptions()))


async def test_a_cut_stream_resumes_with_no_gap(site):
    async with client_of(site.url + "counter") as counter:
        events = counter.subscribe(WatchOptions())
        await following(events)
        for count in range(1, 7):
            if count % 2:
                cut_connections(site)
            site.service("counter").change(count=count)
            event = await following(events)
            assert (event.revision, event.resync, event.state["count"]) == (count, False, count)


@pytest.mark.parametrize("lost", [1, 3])
@pytest.mark.parametrize("cls", [Counter, None])
async def test_events_lost_on_the_way_end_in_a_marked_resync(site, monkeypatch, cls, lost):
    async with client_of(site.url + "counter", cls) as counter:
        events = counter.subscribe(WatchOptions())
        await following(events)
        (sender,) = site.node.hosts["counter"].feed.subscriptions
        with monkeypatch.context() as patch:
            patch.setattr(sender, "offer", lambda event, before: None)
            for step in range(lost):
                site.service("counter").change(step=9 - step)
        site.service("counter").change(count=5)
        event = await following(events)
        assert (event.resync, event.revision) == (True, lost + 1)
        assert dssp.to_json(event.state) == {"count": 5, "step": 10 - lost}
        site.service("counter").change(count=6)
        event = await following(events)
        assert (event.resync, event.revision) == (False, lost + 2)


async def test_a_subscription_outlives_its_node_with_a_marked_resync():
    async with served() as first, client_of(first.url + "counter") as counter:
        events = counter.subscribe(WatchOptions())
        await following(events)
        await first.node.stop()
        await first.server.close()
        await eventually(lambda: not counter.reachable)
        async with served(port=first.port):
            assert (await following(events)).resync
            assert counter.reachable


async def test_a_subscription_ends_if_the_node_comes_back_without_its_service(monkeypatch):
    monkeypatch.setattr("dssp.transport.endpoint._MISSING_SECONDS", 0)
    async with served() as first, client_of(first.url + "counter") as counter:
        events = counter.subscribe(WatchOptions())
        await following(events)
        await first.server.close()
        async with served({"doc": SAMPLES["doc"]}, port=first.port):
            assert [event async for event in events] == []
    assert events.ended == "dropped"


async def test_a_burst_reaches_a_subscriber_that_keeps_up_with_no_resync():
    async with (
        served(limits={"queue_length": 5000}) as site,
        client_of(site.url + "counter") as counter,
    ):
        events = counter.subscribe(WatchOptions(count=3001))
        await following(events)
        for count in range(1, 3001):
            site.service("counter").change(count=count)
        assert [event.revision async for event in events] == list(range(1, 3001))


@pytest.mark.parametrize("options", [{"xpath": "//Count[. > 2]"}, {"path": "/step"}])
async def test_a_filtered_event_has_the_whole_state(site, options):
    async with client_of(site.url + "counter") as counter:
        events = counter.subscribe(WatchOptions(**options))
        await following(events)
        for change in ({"count": 1}, {"count": 2}, {"count": 3, "step": 9}):
            site.service("counter").change(**change)
        assert (await following(events)).state == {"count": 3, "step": 9}


async def test_a_misspelt_path_fails_even_where_the_class_is_unknown(site):
    async with client_of(site.url + "counter") as counter:
        with pytest.raises(dssp.InvalidValue, match="no such field"):
            await following(counter.subscribe(WatchOptions(path="/cont")))


async def test_closing_a_subscription_frees_the_nodes_side(site):
    async with client_of(site.url + "counter") as counter:
        events = counter.subscribe(WatchOptions())
        await following(events)
        events.close()
        await eventually(lambda: not site.subscribers("counter"))


async def test_a_service_of_another_node_is_served_through_this_one(site):
    async with served({"far": Counter}) as other, client_of(other.url + "far", Counter) as far:
        site.node.names["far"] = far
        async with site.events("far:events") as stream:
            await stream.event()
            await site.post("far:Increment")
            assert (await stream.event())["body"] == {"times": 1}
        assert (
            await site.state("far")
            == (await site.get("far?after=0")).json
            == {"count": 1, "step": 1}
        )
        assert (await site.get("far?xpath=//Count")).json == [1]
        assert b"Count>1<" in (await site.get("far?format=xml")).body
        assert (await site.get("far:schema")).json["contract"] == Counter.contract
