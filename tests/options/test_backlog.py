"""What a stalled subscriber holds, and that it then reads what a prompt one would have."""

import tracemalloc
from random import Random

import numpy as np
import pytest

from dssp.core.events import backlog
from dssp.core.model.generic import WatchOptions
from dssp.testing import start
from tests.options.room import Room, Writer


@pytest.fixture
async def bench():
    async with start(services={"room": Room}) as bench:
        yield bench


@pytest.mark.slow
@pytest.mark.parametrize("field", ["numbers", "grid"])
@pytest.mark.parametrize(
    "options", [{}, {"path": "/level"}, {"messages": ["UpdateEntry"]}], ids=str
)
async def test_small_changes_to_a_large_value_hold_no_copy_each(bench, field, options):
    room, size = bench["room"], 2**19  # of a copy
    cell = ("numbers", 3) if field == "numbers" else ("grid", 0, 3)
    room.local.change(numbers=[0.0] * (size // 8), grid=np.zeros((size // 32, 8)))
    stalled = room.watch(**options)
    await anext(stalled)
    tracemalloc.start()
    try:
        for number in range(1, 201):
            room.local.put_entry(cell, number)
            room.local.change(level=number)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 12 * size
    await room.call("Drop")
    cells = [np.ravel(getattr(e.state, field)[:4])[3] async for e in stalled if not e.resync]
    assert cells == np.repeat(range(1, 201), 1 if options else 2).tolist()


@pytest.mark.slow
async def test_a_long_backlog_keeps_no_encoding_that_others_made(bench):
    room = bench["room"]
    room.local.change(numbers=[0.0] * 100_000)
    stalled, prompt = room.watch(), room.watch()
    await anext(stalled), await anext(prompt)
    for number in range(1, 21):
        room.local.put_entry(("numbers", 0), number)
        (await anext(prompt)).cache["json"] = b""
    await room.call("Drop")
    assert ["json" in event.cache async for event in stalled] == [True] + [False] * 19


@pytest.mark.parametrize("skipped_bytes", [500, 2**20])
@pytest.mark.parametrize("options", [{}, {"path": "/data"}, {"kinds": ["created"]}], ids=str)
async def test_rebuilt_events_are_the_same_as_the_originals(
    bench, monkeypatch, options, skipped_bytes
):
    monkeypatch.setattr(backlog, "_SHARED_BYTES", 0)
    monkeypatch.setattr(backlog, "_SKIPPED_BYTES", skipped_bytes)
    stalled, prompt = (bench._node.subscribe("room", WatchOptions(**options)) for _ in "12")
    writer, expected = Writer(bench._node, "room", Random(1)), [prompt.take()]
    await writer.note()
    for _ in range(3):
        async for _ in writer.write_each_kind():
            expected += iter(prompt.take, None)

    def described(event):
        return repr((event.id, event.messages, event.patch, event.body, event.state))

    assert len(expected) > 10
    assert list(map(described, iter(stalled.take, None))) == list(map(described, expected))
