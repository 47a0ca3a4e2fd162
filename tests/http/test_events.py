"""Server-sent events, and replies that stream."""

import asyncio
import itertools

import aiohttp
import jsonpatch
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dssp
from dssp.core.node.virtual_clock import VirtualClock
from dssp.transport.http import sse
from tests.support.probe import CounterState
from tests.support.web import eventually, served


async def test_the_patches_of_the_events_add_up_to_what_get_gives(site):
    async with site.events("doc:events") as stream:
        first = await stream.event()
        assert first.keys() == {
            "service",
            "revision",
            "time",
            "verb",
            "message",
            "body",
            "patch",
            "resync",
        }
        assert (first["verb"], first["patch"][0]["path"], first["resync"]) == ("REPLACE", "", False)
        mirror = jsonpatch.apply_patch({}, first["patch"])
        await site.post("doc:InsertEntry", {"path": "/data/a", "value": ["x\n\ndata: y"]})
        await site.patch("doc", [{"op": "move", "from": "/data/a", "path": "/data/b"}])
        for revision, verb in ((1, "INSERT"), (2, "UPDATE")):
            event = await stream.event()
            assert (event["revision"], event["verb"]) == (revision, verb)
            mirror = jsonpatch.apply_patch(mirror, event["patch"])
    assert mirror == await site.state("doc") == {"data": {"b": ["x\n\ndata: y"]}}


async def test_patch_content_leaves_out_the_body(site):
    async with site.events("counter:events?content=patch") as stream:
        await site.post("counter:Increment")
        first, second = await stream.event(), await stream.event()
    assert "body" not in first.keys() | second.keys()
    assert second["patch"] == [{"op": "replace", "path": "/count", "value": 1}]


async def test_last_event_id_resumes_with_no_gap(site):
    async with site.events("counter:events") as stream:
        last = (await stream.frame())["id"]
    for _ in range(3):
        await site.post("counter:Increment")
    async with site.events("counter:events", headers={"Last-Event-ID": last}) as stream:
        events = [await stream.event() for _ in range(3)]
    assert [(e["revision"], e["resync"]) for e in events] == [(1, False), (2, False), (3, False)]


async def test_an_id_from_before_a_restart_gets_a_marked_resync(site):
    async with site.events("counter:events") as stream:
        last = (await stream.frame())["id"]
    async with served() as restarted:
        await restarted.post("counter:Increment", {"times": 7})
        async with restarted.events("counter:events", headers={"Last-Event-ID": last}) as stream:
            event = await stream.event()
    assert event["resync"]
    assert event["patch"] == [{"op": "replace", "path": "", "value": {"count": 7, "step": 1}}]


@pytest.mark.parametrize(
    ("query", "revision"),
    [
        ("path=/data/b", 3),
        ("kinds=deleted", 4),
        ("messages=DeleteEntry,UpsertEntry", 2),
        ("messages=Patch&messages=DeleteEntry", 4),
        ("xpath=//b", 3),
    ],
)
async def test_options_choose_the_events(site, query, revision):
    async with site.events(f"doc:events?{query}") as stream:
        await stream.event()
        await site.post("doc:InsertEntry", {"path": "/data/a", "value": 1})
        await site.post("doc:UpsertEntry", {"path": "/data/a", "value": 2})
        await site.post("doc:InsertEntry", {"path": "/data/b", "value": 3})
        await site.post("doc:DeleteEntry", {"path": "/data/a"})
        assert (await stream.event())["revision"] == revision


async def test_a_deadband_skips_small_moves(site):
    async with site.events("shelf:events?deadband=1") as stream:
        await stream.event()
        for reading in (0.4, 0.8, 1.2):
            await site.patch("shelf", {"reading": reading})
        assert [step["value"] for step in (await stream.event())["patch"]] == [1.2]


async def test_a_rate_limit_delivers_the_last_value_and_expiry_says_so():
    clock = VirtualClock()
    async with (
        served(clock=clock) as site,
        site.events("counter:events?min_interval=1&duration=5") as stream,
    ):
        await stream.event()
        for _ in range(5):
            await site.post("counter:Increment")
        await clock.advance(1.5)
        assert (await stream.event())["patch"] == [{"op": "replace", "path": "/count", "value": 5}]
        await clock.advance(5)
        assert await stream.frame() == {"event": "end", "data": {"end": "expired"}}


async def test_a_stream_says_why_it_ends(site):
    async with site.events("counter:events?count=1") as counted:
        await counted.event()
        assert await counted.event() == {"end": "count"}
        assert await counted.frame() is None
    async with site.events("counter:events") as dropped, site.events("doc:events") as stopped:
        await site.post("counter:Drop")
        await site.node.stop()
        assert [await dropped.event() for _ in "12"][1] == {"end": "dropped"}
        assert [await stopped.event() for _ in "12"][1] == {"end": "stopping"}


@pytest.mark.parametrize(
    ("query", "parameter"),
    [
        ("path=/cont", "path"),
        ("path=count&xpath=//Count", "path"),
        ("path=/count&xpath=//[", "xpath"),
        ("kinds=moved", "kinds"),
        ("min_interval=-1", "min_interval"),
        ("interval=1", "interval"),
    ],
)
async def test_a_bad_option_is_a_problem_and_not_a_stream(site, query, parameter):
    assert (await site.get(f"counter:events?{query}")).problem(400)["parameter"] == parameter
    assert site.subscribers("counter") == 0


async def test_a_client_that_leaves_a_quiet_stream_is_unsubscribed(site):
    async with site.events("counter:events") as stream:
        await stream.event()
        assert site.subscribers("counter") == 1
    await eventually(lambda: site.subscribers("counter") == 0)


async def test_a_quiet_stream_has_heartbeats(site, monkeypatch):
    monkeypatch.setattr(sse, "HEARTBEAT_PERIOD", 0.01)
    async with site.connection(b"GET /counter:events HTTP/1.0\r\n\r\n") as (reader, _):
        assert (await reader.readuntil(b"\n\n:\n\n")).count(b"data: ") == 1


@pytest.mark.slow
async def test_a_reader_that_stalls_gets_a_resync_and_slows_nobody():
    async with (
        served(limits={"queue_length": 8}) as site,
        site.events("shelf:events") as stalled,
        site.events("shelf:events") as quick,
    ):
        await quick.event()
        for revision in range(1, 201):
            site.service("shelf").change(label=f"{revision:<100000}")
            assert (await quick.event())["revision"] == revision
        events = [await stalled.event()]
        while events[-1]["revision"] < 200:
            events.append(await stalled.event())
    gaps = [b for a, b in itertools.pairwise(events) if b["revision"] > a["revision"] + 1]
    assert gaps
    assert all(event["resync"] for event in gaps)


@given(st.lists(st.integers(0, 80)), st.sampled_from([b"\n", b"\r\n"]))
def test_frames_are_decoded_wherever_the_stream_is_cut(cuts, newline):
    data = sse.encode(b"1", id="a") + sse.HEARTBEAT + b"event:end\ndata: 2\ndata: 3\n\n"
    data, decoder = data.replace(b"\n", newline), sse.Decoder()
    edges = [0, *sorted(cuts), 80]
    chunks = [data[a:b] for a, b in itertools.pairwise(edges)]
    frames = [frame for chunk in chunks for frame in decoder.feed(chunk)]
    assert frames == [("", "a", b"1"), ("end", "a", b"2\n3")]


class Picture(dssp.Query[dssp.Media]):
    content_type: str = "image/jpeg"
    copies: int = 1


class Camera(dssp.Service[CounterState]):
    @dssp.on
    async def picture(self, request: Picture) -> dssp.Media:
        if self.state.count < 0:
            raise dssp.ServiceFailed("unplugged")
        data = b"\xff\xd8%d" % self.state.count * request.copies
        return dssp.Media(content_type=request.content_type, data=data)


async def test_get_gives_a_media_reply_raw_and_in_a_sandbox():
    async with served({"camera": Camera}) as site:
        reply = await site.get("camera:Picture?copies=2")
        assert (reply.body, reply.headers["Content-Type"]) == (b"\xff\xd80" * 2, "image/jpeg")
        assert "sandbox" in reply.headers["Content-Security-Policy"]
        assert (await site.post("camera:Picture")).json["data"] == "/9gw"
        (await site.get("camera:Picture", params={"content_type": "a/b\r\nX: y"})).problem(500)


async def test_a_media_stream_has_a_part_for_each_change_and_outlives_a_failure():
    async with (
        served({"camera": Camera}) as site,
        site.session.get(site.url + "camera:Picture?stream") as response,
    ):
        assert response.content_type == "multipart/x-mixed-replace"
        reading = asyncio.create_task(parts_of(response))
        for count in (1, -1, 2):
            site.service("camera").change(count=count)
            await site.get("camera")
        await site.post("camera:Drop")
        assert await reading == [b"\xff\xd80", b"\xff\xd81", b"\xff\xd82"]


async def parts_of(response):
    return [await part.read() async for part in aiohttp.MultipartReader.from_response(response)]


@pytest.mark.slow
async def test_xpath_queries_and_conditions_work_on_a_state_too_large_for_the_loop(site):
    doc = site.service("doc")
    doc.change(data={"n": 0, "bulk": [0] * 20_000})
    assert (await site.get("doc?xpath=count(//Item)")).json == [20_000]
    async with site.events("doc:events?xpath=Data/n mod 2 = 0") as stream:
        await stream.event()
        for n in range(1, 5):
            doc.put_entry(("data", "n"), n)
        assert [(await stream.event())["patch"][0]["value"] for _ in "12"] == [2, 4]
