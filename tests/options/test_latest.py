import asyncio
import gc
import importlib.util
import json
import subprocess
import weakref

import aiohttp
import pytest

import dssp
from dssp.core.events import merging
from dssp.core.service.contract import service_type
from dssp.testing import start
from tests.options.readers import PARTNERS, over, partner_over
from tests.options.room import Knock, Room
from tests.support.fleet import eventually, member, on_base, two_nodes
from tests.support.needs import need
from tests.support.process import DSSP, PATIENCE, environment, running


@pytest.fixture
async def room():
    async with start(services={"room": Room}) as bench:
        yield bench["room"]


def scan(number):
    return [number + ray / 7 for ray in range(1440)]


@over(*PARTNERS)
async def test_a_reader_that_keeps_up_sees_every_event(transport, tmp_path):
    async with (
        start(services={"room": Room}, real_time=True, serve=transport != "local") as bench,
        partner_over(transport, bench, "room", Room, tmp_path) as room,
    ):
        events = room.watch(latest=True)
        await anext(events)
        for revision in range(1, 6):
            await room.call("Fill", {"by": 1})
            event = await anext(events)
            assert (event.revision, event.message, event.body.by) == (revision, "Fill", 1)


@over("http", "soap")
async def test_it_works_with_an_older_node_that_refuses_the_option(transport, tmp_path):
    async with (
        start(services={"room": Room}, real_time=True, serve=True) as bench,
        partner_over(transport, bench, "room", Room, tmp_path) as room,
    ):
        subscribe, asked = bench._node.subscribe, []

        def older(name, options, call):
            asked.append(bool(options.latest))
            if options.latest:
                raise dssp.Fault('no element <Latest>, and no parameter "latest"')
            return subscribe(name, options, call)

        bench._node.subscribe = older
        assert (await anext(room.watch(latest=True))).state.gate == 1
        assert asked == [True, False]


async def test_a_reader_that_falls_behind_gets_one_event_however_far(room):
    events = room.watch(latest=True)
    await anext(events)
    await room.call("InsertEntry", {"path": "/boxes/a", "value": {}})
    for number in range(3000):
        room.local.change(level=number)
    await room.call("Drop")
    (event,) = [event async for event in events]
    assert (event.revision, event.resync) == (3000, False)
    assert (event.message, event.messages) == ("Update", ("InsertEntry", "Update"))
    assert event.patch == [
        {"op": "replace", "path": "/level", "value": 2999},
        {"op": "add", "path": "/boxes/a", "value": {"mass": 0, "tags": []}},
    ]
    assert event.body.keys() == {"level", "boxes"}


async def test_the_first_event_has_the_state_as_it_is_when_it_is_read(room):
    events = room.watch(latest=True)
    await room.set(level=3)
    event = await anext(events)
    assert (event.verb, event.revision, event.resync, event.state.level) == ("REPLACE", 1, False, 3)


async def test_each_notice_comes_in_its_place_with_the_changes_before_it(room):
    events = room.watch(latest=True)
    await anext(events)
    for number in (1, 2, 3):
        room.local.change(level=number - 0.5)
        room.local.change(level=number)
        if number < 3:
            room.local.announce(Knock(number=number))
    await room.call("Drop")
    seen = [(event.body, event.patch[0]["value"]) async for event in events]
    assert seen == [(Knock(number=1), 1), (Knock(number=2), 2), ({"level": 3}, 3)]


async def test_no_state_between_two_reads_is_kept_and_no_patch_is_made_unless_read(
    room, monkeypatch
):
    events, diffs, grids = room.watch(latest=True), [], []
    diff = merging.diff
    monkeypatch.setattr(merging, "diff", lambda *given: diffs.append(diff(*given)))
    await anext(events)
    for number in range(300):  # more than are kept for those who resume
        room.local.change(grid=[[number] * 8])
        grids.append(weakref.ref(room.local.state.grid))
    gc.collect()
    assert not any(grid() is not None for grid in grids[:40])
    event = await anext(events)
    assert (event.state.grid[0, 0], diffs) == (299, [])
    assert event.patch == [{"op": "replace", "path": "/grid", "value": [[299] * 8]}]
    assert len(diffs) == 1


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    """A publisher in another process, which goes on while this one's loop is blocked."""
    need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
    services = {"room": on_base("tests.options.room:Room")}
    path = two_nodes(tmp_path_factory.mktemp("base") / "m.toml", services)
    with running(path, "--node", "base") as node:
        yield node, path


def write_scans(node, numbers):
    """It blocks the calling loop, as `time.sleep` would, for as long as the writes take."""
    for number in numbers:
        assert node.request("room:Update", {"level": number, "numbers": scan(number)})[0] == 204


async def read_while_blocking(room, node, **options):
    events = room.watch(latest=True, **options)
    await anext(events)
    for last in (40, 80, 120):
        await room.lookup()  # so that a transport that polls has a poll under way
        write_scans(node, range(last - 39, last + 1))
        event = await anext(events)
        assert (event.state.level, event.state.numbers, event.resync) == (last, scan(last), False)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"path": "/numbers"}, {"messages": ["Update"]}], ids=str)
@pytest.mark.parametrize("transport", ["http", "soap", "zenoh"])
async def test_a_reader_that_blocks_its_own_loop_gets_the_newest_state(base, transport, options):
    node, path = base
    if transport == "http":
        async with dssp.connect(node.url + "room", Room) as room:
            await read_while_blocking(room, node, **options)
    elif transport == "soap":
        async with start(real_time=True) as bench:
            await read_while_blocking(bench.partner(node.url + "room", Room), node, **options)
    else:
        async with member(path, "main") as main:
            room = main.node.partner("dssp://base/room", service_type(Room))
            await eventually(lambda: room.reachable)
            await read_while_blocking(room, node, **options)


@pytest.mark.slow
def test_a_blocking_partner_skips_what_came_while_it_was_away(base):
    node, _ = base
    with dssp.connect_blocking(node.url + "room", Room) as room:
        events = room.watch(latest=True)
        next(events)
        write_scans(node, range(1, 41))
        levels = [next(events).state.level]
        while levels[-1] != 40:  # the last may still be on its way
            levels.append(next(events).state.level)
    assert len(levels) < 5


@pytest.mark.slow
def test_the_command_skips_what_came_while_its_output_was_stalled(base):
    node, _ = base
    command = [*DSSP, "watch", "room", "--latest", "--json", "--url", node.url]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment()) as watch:
        try:
            watch.stdout.readline()
            write_scans(node, range(201, 261))
            lines = [json.loads(watch.stdout.readline())]
            while {"op": "replace", "path": "/level", "value": 260} not in lines[-1]["patch"]:
                lines.append(json.loads(watch.stdout.readline()))
        finally:
            watch.kill()
    assert len(lines) < 10


async def test_a_socket_with_no_credit_gets_one_merged_event_for_its_next_ack():
    async with (
        start(services={"room": Room}, real_time=True, serve=True) as bench,
        aiohttp.ClientSession() as session,
        session.ws_connect(bench.url + ":socket") as socket,
        asyncio.timeout(PATIENCE),
    ):
        frame = {"id": 1, "op": "subscribe", "service": "room", "options": {"latest": True}}
        await socket.send_json(frame | {"window": 1})
        await socket.receive_json(), await socket.receive_json()
        for level in (1, 2, 3):
            await bench["room"].set(level=level)
            await asyncio.sleep(0)
        await socket.send_json({"id": 1, "op": "ack", "count": 1})
        event = (await socket.receive_json())["event"]
    assert (event["revision"], event["body"], event["messages"]) == (3, {"level": 3}, ["Update"])
