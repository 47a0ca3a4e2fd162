"""Binary frames between a node and its Python client, and arrays over plain HTTP."""

import contextlib
import json
import math
from datetime import UTC, datetime

import numpy as np
import pytest

import dssp
from dssp.codec import binary
from dssp.contracts import Camera, QueryImage
from dssp.core.model.generic import Get, Lookup, Named, Select, UpdateFields, WatchOptions
from dssp.core.service.contract import service_type
from dssp.transport.http import client, exchange, negotiation, sse
from dssp.transport.soap.endpoint import SoapEndpoint
from tests.support.grid import Grid, Scale
from tests.support.link import Link
from tests.support.probe import Add, Counter
from tests.support.web import client_of, eventually, served

FRAMES = {"Accept": binary.MEDIA_TYPE, "Content-Type": binary.MEDIA_TYPE}


class Still(Camera):
    async def on_start(self):
        self.report(640, 480)

    async def rgb_pixels(self):
        return np.full((480, 640, 3), 99, np.uint8)


@pytest.fixture
async def site():
    client._peer_at.cache_clear()
    async with served({"grid": Grid, "counter": Counter, "camera": Still}) as site:
        yield site


@pytest.fixture
async def link(site):
    async with Link(site.port) as link:
        link.url = f"http://127.0.0.1:{link.port}/"
        yield link


def speak_only_json(monkeypatch):
    """Make the node answer as one that has never heard of frames."""

    async def refuse(body, depth):
        return dssp.codec.json.decode(body)

    monkeypatch.setattr(negotiation, "takes_frames", lambda accept: False)
    monkeypatch.setattr(exchange, "_decoded_frame", refuse)
    monkeypatch.setattr("dssp.transport.http.messages._ACCEPT_POST", "application/json")


@pytest.mark.parametrize(
    ("accept", "wanted"),
    [
        (binary.MEDIA_TYPE, binary.MEDIA_TYPE),
        (f"{binary.MEDIA_TYPE};q=0.5, application/json", "application/json"),
        ("*/*", "application/json"),
    ],
)
@pytest.mark.parametrize("path", ["grid", "grid?path=/cells", "grid:Scale?values=1"])
async def test_frames_go_only_to_a_client_that_prefers_them(site, path, accept, wanted):
    assert (await site.get(path, headers={"Accept": accept})).headers["Content-Type"] == wanted


async def test_a_state_as_a_frame_has_a_tag_of_its_own_that_guards_a_write(site):
    tag = (await site.get("grid", headers=FRAMES)).headers["ETag"]
    assert (await site.get("grid", headers={**FRAMES, "If-None-Match": tag})).status == 304
    assert (await site.get("grid", headers={"If-None-Match": tag})).status == 200
    assert (await site.post("grid:Update", {"scale": 2}, headers={"If-Match": tag})).status == 204


async def test_arrays_cross_as_their_own_bytes_in_both_directions(link):
    values = np.linspace(0, 1, 1000, dtype=np.float32)
    async with client_of(link.url + "grid", Grid) as grid:
        await grid.request(Lookup())
        reply = await grid.request(Scale(values=values, by=(2.0, 0.0)))
    assert (reply.values.tolist(), reply.stamp) == ((2 * values).tolist(), b"\x00\xff")
    assert values.tobytes() in link.up.carried
    assert (2 * values).tobytes() in link.down.carried


@pytest.mark.parametrize("kind", [None, Grid])
async def test_replies_that_have_no_type_are_what_json_gives(site, kind):
    site.service("grid").change(scale=math.nan)
    state = await site.state("grid")
    async with client_of(site.url + "grid", kind) as grid:
        for name, value in state.items():
            (found,) = await grid.request(Select(path=f"/{name}"))
            assert json.dumps(found) == json.dumps(value)
        if kind is None:
            assert json.dumps(await grid.request(Get())) == json.dumps(state)
            reply = await grid.request(Named("Scale", {"values": np.array([1, 2])}))
            assert reply == {"values": [1.0, 2.0], "stamp": "AP8="}


async def test_a_frame_means_in_an_untyped_field_what_json_means(site):
    note = [b"\x00", datetime(2025, 1, 1, tzinfo=UTC), math.nan, {1: np.arange(2)}]
    async with client_of(site.url + "grid") as grid:
        await grid.request(Get())
        await grid.request(UpdateFields(fields={"note": note}))
    wanted = ["AA==", "2025-01-01T00:00:00Z", "NaN", {"1": [0, 1]}]
    assert (await site.state("grid"))["note"] == wanted


@pytest.mark.parametrize("kind", [None, Grid])
async def test_a_watch_gets_only_the_cells_that_changed(site, link, kind, monkeypatch):
    monkeypatch.setattr(sse, "HEARTBEAT_PERIOD", 0.02)
    monkeypatch.setattr(client, "_MISSED_HEARTBEATS", 1000)
    cells = np.zeros((100, 100), np.int8)
    site.service("grid").change(cells=cells)
    async with client_of(link.url + "grid", kind) as grid:
        events = grid.subscribe(WatchOptions())
        await anext(events)
        link.down.carried.clear()
        await eventually(lambda: binary.encode(None) in link.down.carried)  # a heartbeat
        cells[50, 50] = 7
        site.service("grid").change(cells=cells, stamp=b"\x01")
        event = await anext(events)
        assert dssp.to_json(event.state) == await site.state("grid")
        assert len(link.down.carried) < 3000
        await site.post("grid:Drop")
        assert [event async for event in events] == []
        assert events.ended == "dropped"


@pytest.mark.parametrize("was_newer", [False, True])
async def test_the_client_works_with_a_node_that_has_no_frames(site, monkeypatch, was_newer):
    async with client_of(site.url + "grid", Grid) as grid:
        if was_newer:
            await grid.request(Get())
        speak_only_json(monkeypatch)
        events = grid.subscribe(WatchOptions())
        await anext(events)
        await grid.request(UpdateFields(fields={"cells": np.ones((1, 2), np.int8)}))
        assert (await anext(events)).state.cells.tolist() == [[1, 1]]
        assert (await grid.request(Get())).cells.tolist() == [[1, 1]]


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (binary.encode({"cells": np.zeros(8)})[:-8], 400, "cut short"),
        (binary.encode({"note": b"raw"}), 400, "/note"),
        (binary.encode({"note": {1: 2}}), 400, "/note"),
        (binary.encode({"note": "x" * 300_000}), 413, "send it as JSON"),
    ],
    ids=["short", "bytes", "key", "long"],
)
async def test_a_bad_frame_is_refused(site, body, status, words):
    reply = await site.request("POST", "grid:Update", data=body, headers=FRAMES)
    assert words in reply.problem(status)["detail"]


async def test_pixels_come_as_jpeg_only_over_a_link_that_is_too_slow(site, link, monkeypatch):
    link.down.bytes_per_second = 1_000_000
    async with client_of(site.url + "camera", Camera) as camera:
        assert not (await camera.request(QueryImage())).compressed
    monkeypatch.setattr(client, "_is_loopback", lambda host: False)
    async with client_of(link.url + "camera", Camera) as camera:
        image = await camera.request(QueryImage())
    assert (image.compressed, image.pixels.shape) == (True, (480, 640, 3))
    assert len(link.down.carried) < image.pixels.nbytes / 4


@contextlib.asynccontextmanager
async def partner_of(site, name, protocol):
    kind = site.node.host(name).type.cls
    if protocol == "http":
        async with dssp.connect(site.url + name, kind) as partner:
            yield partner
        return
    async with served({"counter": Counter}) as near:
        assert isinstance(near.node.endpoint(site.url + name), SoapEndpoint)
        yield near.node.partner(site.url + name, service_type(kind))


@pytest.mark.parametrize("protocol", ["http", "soap"])
async def test_numpy_values_work_wherever_plain_ones_do(site, protocol):
    async with partner_of(site, "counter", protocol) as counter:
        assert (await counter.send(Add(terms=np.arange(4)))).total == 6
        assert await counter.call("Add", {"terms": [np.int8(1), np.int64(2)]}) == {"total": 3}
    async with partner_of(site, "grid", protocol) as grid:
        assert (await grid.send(Scale(values=[np.float64(1)], by=np.ones(2)))).values[0] == 2
        await grid.set(scale=np.float32(0.5), origin=np.ones(2), note=np.array([True]))
    state = await site.state("grid")
    assert (state["scale"], state["origin"], state["note"]) == (0.5, [1, 1], [True])


@pytest.mark.parametrize("protocol", ["http", "soap"])
@pytest.mark.parametrize(
    "bad",
    [object(), 1j, np.complex64(1), "\udc80"],
    ids=["object", "complex", "numpy", "surrogate"],
)
async def test_a_value_that_cannot_be_sent_is_named(site, protocol, bad):
    async with partner_of(site, "grid", protocol) as grid:
        for path, attempt in {
            "/by/1": lambda: grid.send(Scale(values=np.ones(1), by=(1.0, bad))),
            "/note/a": lambda: grid.call("Update", {"note": {"a": bad}}),
            "/note/0": lambda: grid.set(note=[bad]),
        }.items():
            with pytest.raises(dssp.InvalidValue) as caught:
                await attempt()
            assert caught.value.path == path


@pytest.mark.parametrize(
    ("query", "wanted"),
    [
        ("path=/cells/1/2", [6]),
        ("path=/cells&offset=1", [[[4, 5, 6]]]),
        ("path=/cells/0&limit=2", [[1, 2]]),
        ("path=/cells&depth=1", [[[], []]]),
        ("path=/cells&depth=2", [[[1, 2, 3], [4, 5, 6]]]),
        ("path=/origin&offset=1", [[1.5]]),
        ("path=/cells/2", []),
    ],
)
async def test_a_get_reaches_into_arrays_and_tuples(site, query, wanted):
    assert (await site.get(f"grid?{query}")).json == wanted


@pytest.mark.parametrize("query", ["values=1,2&by=2,1", "values=[1,2]&by=[2,1]"])
async def test_a_query_parameter_may_be_an_array_or_a_tuple(site, query):
    assert (await site.get(f"grid:Scale?{query}")).json["values"] == [3, 5]
    assert (await site.get("grid:Scale?values=1&by=1,2,3")).problem(400)["parameter"] == "by"


async def test_a_page_shows_an_array_and_stays_small_however_large_that_is(site):
    assert b"<dt>2</dt><dd>6</dd>" in (await site.get("grid?format=html")).body
    site.service("grid").change(cells=np.zeros((600, 600), np.int8), note="x" * 10**6)
    page = (await site.get("grid?format=html")).body
    assert len(page) < 10**6
    assert b"<dt>scale</dt><dd>1.0</dd>" in page


async def test_openapi_describes_array_parameters(site):
    query = (await site.get("openapi.json")).json["paths"]["/grid:Scale"]["get"]["parameters"]
    assert [each["content"]["application/json"]["schema"]["type"] for each in query] == [
        "array"
    ] * 2
