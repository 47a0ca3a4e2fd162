"""Arrays, frames and large states between nodes."""

import asyncio
import contextlib
import copy
import json
import math
import threading
from datetime import UTC, datetime
from typing import Annotated, Any

import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp.access import Access
from dssp.contracts import Camera, QueryImage
from dssp.core.service.contract import service_type
from tests.support.fleet import (
    endpoint,
    eventually,
    members,
    on_base,
    plain_client,
    port_of,
    two_nodes,
)
from tests.support.link import Link

NOON = datetime(2024, 5, 1, 12, tzinfo=UTC)
RANDOM = np.random.default_rng(1)
PIXELS = np.dstack([np.add.outer(np.arange(480), np.arange(640)) // 5] * 3).astype(np.uint8)


class Point(dssp.State):
    x: float = 0.0


class MapState(dssp.State):
    grid: dssp.Writable[NDArray[np.int8]] = np.zeros((200, 200), np.int8)
    cloud: dssp.Writable[Annotated[NDArray[np.float32], dssp.Field(shape=(None, 3))]] = ()
    trail: dssp.Writable[tuple[Point, ...]] = ()
    origin: dssp.Writable[tuple[float, float]] = (0.0, math.inf)
    blob: dssp.Writable[bytes] = b"\x00\xff"
    seen: datetime = NOON
    notes: dssp.Writable[Any] = None


class Scale(dssp.Query[NDArray[np.float32]]):
    points: NDArray[np.float32]
    by: float


class TakeCloud(dssp.Submit[NDArray[np.float32]]):
    pass


class Map(dssp.Service[MapState]):
    @dssp.on
    async def take_cloud(self, request: TakeCloud) -> NDArray[np.float32]:
        return self.state.cloud

    @dssp.on
    async def scale(self, request: Scale) -> NDArray[np.float32]:
        return request.points * request.by


class Still(Camera):
    async def on_start(self):
        self.report(640, 480)

    async def rgb_pixels(self):
        return PIXELS


@contextlib.asynccontextmanager
async def linked(tmp_path, **options):
    services = {"map": on_base(f"{__name__}:Map"), "camera": on_base(f"{__name__}:Still")}
    listen = endpoint()
    async with Link(port_of(listen)) as link:
        path = two_nodes(tmp_path / "m.toml", services, listen=listen, through=link.endpoint)
        async with members(path, "main", "base", **options) as (main, base):
            await main.sees("map")
            await main.sees("camera")
            try:
                yield link, main, base
            finally:
                await link.reset()


@contextlib.contextmanager
def counting(direction):
    before = len(direction.carried)
    yield lambda: len(direction.carried) - before


def typed(member):
    return member.node.partner("map", service_type(Map))


def untyped(member):
    """The map as a node sees it that does not have its class."""
    service = copy.copy(member.node.endpoint("map"))
    service.type = None
    member.node.add_remote(service, ["untyped"])
    return member.node.partner("untyped")


@pytest.fixture(params=["binary", "json"])
def speech(request, monkeypatch):
    """With "json" no greeting says that its node reads frames, as the first release's do not."""
    if request.param == "json":
        from dssp.transport.zenoh import server

        greeting = server.Greeting
        monkeypatch.setattr(server, "Greeting", lambda *a, binary, **k: greeting(*a, **k))
    return request.param


async def test_every_kind_of_value_crosses_in_states_events_and_messages(tmp_path, speech):
    async with linked(tmp_path) as (_, main, base):
        ours, as_json = typed(main).watch(), untyped(main).watch()
        await anext(ours), await anext(as_json)
        grid, cloud = np.zeros((200, 200), np.int8), RANDOM.random((500, 3), np.float32)
        grid[3, ::50] = grid[7] = -1
        cloud[0] = math.nan, math.inf, -math.inf
        for fields in [
            {"grid": grid, "cloud": cloud},
            {"cloud": np.vstack([cloud[2:], cloud[:1]]), "origin": np.array([1, 2])},
            {"blob": b"\x01", "trail": [Point(x=np.float32(0.5))], "notes": {"a": np.arange(2)}},
            {"notes": 10**30},
        ]:
            await typed(main).set(**fields)
            state = await base["map"].get()
            assert (await anext(ours)).state == state == await typed(main).get()
            event = await anext(as_json)
            assert event.state == dssp.to_json(state) == await untyped(main).get()
            assert event.body == {name: dssp.to_json(state)[name] for name in fields}
        assert state.grid.tolist() == grid.tolist() and state.origin == (1.0, 2.0)
        scaled = await typed(main).send(Scale(points=cloud[1:], by=np.float64(2)))
        assert scaled.dtype == np.float32 and (scaled == cloud[1:] * 2).all()
        assert await untyped(main).call("Scale", {"points": np.ones(2), "by": 2}) == [2.0, 2.0]
        assert await typed(main).call("Select", {"path": "/seen"}) == ["2024-05-01T12:00:00Z"]
        with pytest.raises(dssp.InvalidValue, match="/points/0/0: expected a finite number"):
            await typed(main).send(Scale(points=cloud, by=1))


async def test_bytes_on_the_link_follow_the_change(tmp_path, on_two_machines):
    async with linked(tmp_path) as (link, main, base):
        service, cloud = base.service("map"), RANDOM.random((10_000, 3), np.float32)
        service.change(trail=[Point(x=n) for n in range(10_000)])
        events = typed(main).watch()
        await anext(events)
        with counting(link.up) as sent, counting(link.down) as received:
            await typed(main).set(cloud=cloud)
            await anext(events)
            assert cloud.nbytes < min(sent(), received()) <= max(sent(), received()) < 125_000
        grid = service.state.grid.copy()
        grid[:9, 0] = 1
        for fields in [
            {"grid": grid},
            {"trail": [*service.state.trail[1:], Point(x=-1)]},
            {"cloud": np.vstack([cloud[1:], cloud[:1]])},
        ]:
            with counting(link.down) as received:
                service.change(**fields)
                assert (await anext(events)).state == service.state
                assert received() < 1000


async def test_a_plain_client_collects_arrays_as_the_documented_json(tmp_path):
    async with linked(tmp_path) as (link, _, base):
        since, grid = base.node.hosts["map"].feed.id, np.zeros((200, 200), np.int8)
        grid[1, 2] = 3
        base.service("map").change(grid=grid)

        def collect():
            header = json.dumps({"service": "map", "action": "collect"})
            with plain_client(f"tcp/127.0.0.1:{link.target_port}") as session:
                import zenoh

                replies = session.get(
                    "dssp/default/base/@call/*",
                    attachment=header,
                    payload=json.dumps({"id": "a", "since": since}),
                    consolidation=zenoh.ConsolidationMode.NONE,
                )
                return json.loads(replies.recv().ok.payload.to_bytes())

        (event,) = (await asyncio.to_thread(collect))["events"]
        assert event["patch"] == [{"op": "replace", "path": "/grid/1/2", "value": 3}]
        assert event["body"] == {"grid": grid.tolist()}


async def test_a_large_state_goes_on_from_where_a_broken_link_left_it(tmp_path, on_two_machines):
    async with linked(tmp_path) as (link, main, base):
        base.service("map").change(blob=RANDOM.bytes(2_000_000))
        link.down.bytes_per_second = 2_000_000
        with counting(link.down) as received:
            events = typed(main).watch()
            await eventually(lambda: received() > 1_200_000)
            await link.reset()
            assert (await anext(events)).state == await base["map"].get()
            assert received() < 2_800_000


async def test_a_reply_that_outlasts_the_default_timeout_arrives(
    tmp_path, on_two_machines, monkeypatch
):
    monkeypatch.setattr("dssp.transport.zenoh.exchange.TURN_SECONDS", 0.05)
    async with linked(tmp_path) as (link, main, base):
        monkeypatch.setattr("dssp.transport.zenoh.endpoint.DEFAULT_TIMEOUT", 3)
        base.service("map").change(blob=RANDOM.bytes(8_000_000))
        link.down.bytes_per_second = 2_000_000
        assert await typed(main).get() == await base["map"].get()
        with pytest.raises(dssp.Unreachable, match="within"):
            await typed(main).get(timeout=0.5)


async def test_events_keep_their_order_around_one_that_is_decoded_in_a_thread(tmp_path, speech):
    async with linked(tmp_path) as (_, main, base):
        events, service = typed(main).watch(), base.service("map")
        first = await anext(events)
        for number in range(3):
            service.change(trail=[Point(x=number + n / 8) for n in range(5000 + 100 * number)])
            service.change(notes=number)
        last = service.state
        await base["map"].call("Drop")
        rest = [event async for event in events]
        assert [event.revision - first.revision for event in rest] == [1, 2, 3, 4, 5, 6]
        assert rest[-1].state == last and events.ended == "dropped"


async def test_a_large_write_keeps_its_place_and_a_stop_passes_it(tmp_path, monkeypatch):
    from dssp.transport.zenoh import dispatch

    entered, gate, decode = threading.Event(), threading.Event(), dispatch.decode_request

    def held(data, depth):
        if len(data) > 100_000:
            entered.set()
            assert gate.wait(30)
        return decode(data, depth)

    monkeypatch.setattr(dispatch, "decode_request", held)
    async with linked(tmp_path) as (_, main, base):
        writes = asyncio.gather(
            typed(main).set(notes=[[0]] * 50_000), typed(main).set(notes="last")
        )
        await eventually(entered.is_set)
        await main.node.partner("dssp://base/estop").call("Engage")
        gate.set()
        await writes
        assert (await base["map"].get()).notes == "last"


@pytest.mark.parametrize("token", [None, "made-for-this-test-0123456789"])
async def test_frames_and_clouds_go_through_shared_memory(tmp_path, sharing, token):
    access = {name: Access(token=token) for name in ("main", "base")}
    async with linked(tmp_path, access=access) as (link, main, base):
        events = typed(main).watch()
        await anext(events)
        with counting(link.down) as received:
            for _ in range(10):  # more than the pool holds at once
                image = await main["camera"].send(QueryImage())
                assert (image.pixels == PIXELS).all() and not image.compressed
                base.service("map").change(cloud=RANDOM.random((50_000, 3), np.float32))
                assert (await anext(events)).state == base.service("map").state
            assert received() < 50_000


@pytest.mark.parametrize("trouble", ["no room", "lost"])
async def test_the_socket_takes_over_from_shared_memory(tmp_path, sharing, monkeypatch, trouble):
    from dssp.transport.zenoh.exchange import Exchange

    send = Exchange._send_one
    if trouble == "no room":
        monkeypatch.setattr(sharing.Pool, "_renew", lambda self, size: None)
    else:
        monkeypatch.setattr(
            Exchange, "_send_one", lambda s, q, a, *r: a.shared or send(s, q, a, *r)
        )
    for ask in "image", "event":
        async with linked(tmp_path) as (_, main, base):
            events = typed(main).watch()
            await anext(events)
            if ask == "image":
                pixels = (await main["camera"].send(QueryImage())).pixels
                assert (pixels == PIXELS).all()
            else:
                base.service("map").change(cloud=np.ones((50_000, 3)))
                event = await anext(events)
                assert event.state == base.service("map").state and not event.resync


async def test_a_frame_is_compressed_only_while_the_link_is_slow(tmp_path, on_two_machines):
    async with linked(tmp_path) as (link, main, _):
        link.down.bytes_per_second = 2_000_000
        with counting(link.down) as received:
            image = await main["camera"].send(QueryImage())
            assert image.compressed and received() < PIXELS.nbytes / 4
        assert abs(image.pixels.astype(int) - PIXELS).max() < 8
        link.down.bytes_per_second = None

        async def raw():
            image = await main["camera"].send(QueryImage())
            return None if image.compressed else [image]

        ((image),) = await eventually(raw)
        assert (image.pixels == PIXELS).all()
