"""Large data between nodes, when the link or the machine's shared memory falls short."""

import asyncio
import shutil
import subprocess
import sys
import threading
import types

import numpy as np
import pytest

from dssp.contracts import QueryImage
from dssp.transport.link_speed import LinkSpeed
from tests.fleet.test_data import PIXELS, RANDOM, Scale, TakeCloud, counting, linked, typed
from tests.support.fleet import eventually


async def test_latest_merges_before_a_slow_link_and_other_readers_miss_nothing(
    tmp_path, on_two_machines, monkeypatch
):
    monkeypatch.setattr(LinkSpeed, "observe", lambda *_: None)  # so it is never taken to be fast
    async with linked(tmp_path) as (link, main, base):
        newest, service = typed(main).watch(latest=True), base.service("map")
        await anext(newest)
        with counting(link.down) as received:
            link.down.open.clear()
            for _ in range(100):
                service.change(blob=RANDOM.bytes(5000))
                await asyncio.sleep(0)
            link.down.open.set()
            while (event := await anext(newest)).state != service.state:
                assert not event.resync
            assert received() < 100_000
        every = typed(main).watch()
        await anext(every)
        for number in range(5):
            service.change(notes=number)
        assert [(await anext(every)).state.notes for _ in range(5)] == [0, 1, 2, 3, 4]
        assert (await anext(newest)).state.notes == 4


async def test_a_raw_frame_is_given_up_for_a_jpeg_when_the_link_collapses(
    tmp_path, on_two_machines, monkeypatch
):
    monkeypatch.setattr("dssp.transport.zenoh.exchange.TURN_SECONDS", 0)
    async with linked(tmp_path) as (link, main, _):
        main.node.endpoint("camera").peer.channel.speed.observe(10**9, 1)
        link.down.bytes_per_second = 300_000
        with counting(link.down) as received:
            image = await main["camera"].send(QueryImage())
            assert image.compressed and received() < PIXELS.nbytes / 2


async def test_an_event_that_times_out_comes_again_in_smaller_pieces(
    tmp_path, on_two_machines, monkeypatch
):
    monkeypatch.setattr("dssp.transport.zenoh.stream._POLL_TIMEOUT", 1)
    async with linked(tmp_path) as (link, main, base):
        main.node.endpoint("map").peer.channel.speed.observe(10**9, 1)
        base.service("map").change(blob=RANDOM.bytes(1_000_000))
        link.down.bytes_per_second = 600_000
        async with asyncio.timeout(30):
            assert (await anext(typed(main).watch())).state == await base["map"].get()


async def test_part_of_a_state_is_dropped_when_the_publisher_has_forgotten_it(
    tmp_path, on_two_machines, monkeypatch
):
    from dssp.transport.zenoh.exchange import Exchange

    send, lost = Exchange._send_one, []

    def lose_the_first_poll(exchange, query, answer, *rest):
        """The reader hears nothing of the new start, however far the publisher gets."""
        if exchange.request.service == "map" and not lost:
            lost.append(exchange)
        if exchange not in lost:
            send(exchange, query, answer, *rest)

    async with linked(tmp_path) as (link, main, base):
        base.service("map").change(blob=RANDOM.bytes(1_000_000))
        link.down.bytes_per_second = 500_000
        events = typed(main).watch()
        channel = main.node.endpoint("map").peer.channel
        call, offsets = channel.call, []

        async def forget_once(request, *rest):
            if request.service == "map" and b'"offset":0' not in rest[0] and not offsets:
                offsets.append(rest[0])
                link.down.bytes_per_second, request.speed = None, 4e6
                base.service("map").change(blob=RANDOM.bytes(1_000_000))
                base.node.hosts["map"].feed.subscriptions[-1]._on_ready.__self__.close()
                monkeypatch.setattr(Exchange, "_send_one", lose_the_first_poll)
            return await call(request, *rest)

        monkeypatch.setattr(channel, "call", forget_once)
        async with asyncio.timeout(30):
            assert (await anext(events)).state == await base["map"].get()
        assert lost


async def test_an_event_that_is_still_being_decoded_is_not_asked_for_again(
    tmp_path, on_two_machines, monkeypatch
):
    from dssp.transport.zenoh.inbox import Parcel

    entered, gate, open_parcel = threading.Event(), threading.Event(), Parcel.open

    def held(parcel):
        if len(parcel.data) > 100_000:
            entered.set()
            assert gate.wait(30)
        return open_parcel(parcel)

    monkeypatch.setattr(Parcel, "open", held)
    monkeypatch.setattr("dssp.transport.zenoh.followers.POLL_SECONDS", 0.01)
    async with linked(tmp_path) as (link, main, base):
        events = typed(main).watch()
        await anext(events)
        with counting(link.down) as received:
            base.service("map").change(notes=[[0.5]] * 30_000)
            await eventually(entered.is_set)
            once = received()
            for _ in range(3):  # by when a poll would have been answered
                await main["camera"].get()
            gate.set()
            await anext(events)
            base.service("map").change(notes=None)
            await anext(events)
            assert received() < 1.5 * once


async def test_a_large_last_event_comes_before_the_end(tmp_path, on_two_machines):
    async with linked(tmp_path) as (_, main, base):
        events, service = typed(main).watch(), base.service("map")
        await anext(events)
        service.change(notes=[[0.5]] * 30_000)
        base.node.hosts["map"].feed.close("dropped")
        assert [len(event.state.notes) async for event in events] == [30_000]


async def test_the_reply_to_a_write_never_risks_shared_memory(tmp_path, sharing, monkeypatch):
    from dssp.transport.zenoh.dispatch import Dispatcher

    shared, send = {}, Dispatcher.send

    def note(dispatcher, host, request, *rest):
        shared[request.message] = request.shared
        return send(dispatcher, host, request, *rest)

    monkeypatch.setattr(Dispatcher, "send", note)
    async with linked(tmp_path) as (_, main, _):
        await typed(main).send(Scale(points=np.ones(2), by=2))
        await typed(main).send(TakeCloud())
        assert shared["Scale"] and not shared["TakeCloud"]


async def test_a_renewed_reply_query_does_not_wait_on_the_loop_for_a_large_write(tmp_path):
    async with linked(tmp_path) as (link, main, base):
        link.up.bytes_per_second = 1_000_000
        with counting(link.up) as sent:
            # If the loop waited, so would the link, which runs on it: the write would never end.
            write = asyncio.create_task(typed(main).set(blob=RANDOM.bytes(3_000_000)))
            await eventually(lambda: sent() > 100_000)
            channel = base.node.endpoint("dssp://main/estop").peer.channel
            await channel.open_reply_query(30)
            await write
        assert len(base.service("map").state.blob) == 3_000_000


async def test_a_reply_that_used_to_be_small_leaves_the_commands_link(tmp_path, on_two_machines):
    async with linked(tmp_path) as (link, main, base):
        service = base.service("map")
        service.change(grid=np.zeros((1, 1), np.int8))
        await typed(main).get()
        service.change(blob=RANDOM.bytes(6_000_000))
        link.down.bytes_per_second = 3_000_000
        with counting(link.down) as received:
            state = asyncio.create_task(typed(main).get())
            await eventually(lambda: received() > 100_000)
            before = received()
            await typed(main).set(notes="a command")
            assert received() - before < 500_000
        assert (await state).blob == service.state.blob


async def test_a_read_outlasts_a_break_in_the_middle_of_its_reply(
    tmp_path, on_two_machines, monkeypatch
):
    monkeypatch.setattr("dssp.transport.zenoh.exchange.TURN_SECONDS", 0)
    async with linked(tmp_path) as (link, main, base):
        base.service("map").change(blob=RANDOM.bytes(1_000_000))
        link.down.bytes_per_second = 1_000_000
        with counting(link.down) as received:
            state = asyncio.create_task(typed(main).get())
            await eventually(lambda: received() > 400_000)
        await link.reset()
        assert await state == base.service("map").state


def test_the_rest_of_a_reply_is_kept_only_for_a_while(monkeypatch):
    from dssp.transport.zenoh import payloads

    remainders, rest = payloads.Remainders(), payloads.Buffers([b"rest"])
    for now, key in (0, "old"), (20, "new"):
        monkeypatch.setattr(payloads, "time", types.SimpleNamespace(monotonic=lambda n=now: n))
        remainders.keep(key, "answer", rest)
    monkeypatch.setattr(payloads, "time", types.SimpleNamespace(monotonic=lambda: 40))
    remainders.expire()
    assert (remainders.take("old"), remainders.take("new")) == (None, ("answer", rest))


def test_a_pool_leaves_half_of_the_shared_memory_free(sharing, monkeypatch, caplog):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=3_000_000))
    assert sharing.Pool().copy_of(sharing.Buffers([bytes(2_000_000)])) is None
    assert "/dev/shm is nearly full" in caplog.text


UNPRIVILEGED = """
import os, resource, sys
from dssp.transport.zenoh.shared_memory import Buffers, Pool
resource.setrlimit(resource.RLIMIT_MEMLOCK, (int(sys.argv[1]),) * 2)
if os.geteuid() == 0:
    os.setuid(65534)
pool = Pool()
print(pool.copy_of(Buffers([bytes(int(sys.argv[2]))])) is not None)
pool.close()
"""


@pytest.mark.parametrize(
    ("limit", "size", "fits"),
    [(4_400_000, 3_500_000, False), (4_400_000, 1_000_000, True), (1_000_000, 200_000, False)],
)
def test_a_pool_leaves_zenoh_the_locked_memory_that_it_needs_itself(sharing, limit, size, fits):
    """In the first two, a pool would fit the limit, but not together with Zenoh's 1.3 MiB."""
    command = [sys.executable, "-c", UNPRIVILEGED, str(limit), str(size)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.stdout.split() == [str(fits)], done.stderr


def test_a_sending_thread_outlives_a_panic():
    from dssp.transport.zenoh.network import _Sender

    def panic():
        raise BaseException("as a panic in Zenoh is")

    sender, sent = _Sender("events"), threading.Event()
    sender.submit(panic)
    sender.submit(sent.set)
    assert sent.wait(10)
    sender.finish()
