"""What is acknowledged is on disk, at a cost that follows the change."""

import asyncio
import functools
import math
import sqlite3
import tempfile
import threading
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dssp
from dssp.services.document import Document
from dssp.store.database import FILE_NAME, Database
from tests.support.probe import Counter, RecordingMotor, Shelf
from tests.support.stored import persisted, send, state_of, stored_node

COUNTER = persisted("counter", Counter)
DOC = persisted("doc", Document)


@pytest.fixture
def disk(monkeypatch):
    """Shows each commit, and lets a test hold the disk still."""

    class Disk:
        def __init__(self):
            self.commits, self.reached, self.free = [], threading.Event(), threading.Event()
            self.free.set()

    disk, append = Disk(), Database.append

    def watched(database, changes):
        disk.reached.set()
        assert disk.free.wait(60)
        disk.commits.append(changes)
        append(database, changes)

    monkeypatch.setattr(Database, "append", watched)
    return disk


async def test_every_kind_of_value_survives_a_restart(tmp_path):
    fields = {
        "label": 'naïve "text"; DROP TABLE changes;--',
        "reading": -math.inf,
        "colour": "Green",
        "seen": datetime(2020, 1, 2, 3, 4, 5, 678901, UTC),
        "blob": b"\x00\xff",
        "spare": {"serial": "a/b~c", "mass": 0.1},
        "numbers": [1e-320, math.inf, -0.0],
        "parts": {"0": {"serial": "x"}, "": {"serial": "y"}},
        "notes": {"big": 2**70, "list": [None, True, 1, 1.0]},
    }
    async with stored_node(tmp_path, persisted("shelf", Shelf)) as node:
        await send(node, "shelf", "Update", **fields)
        before = state_of(node, "shelf")
    async with stored_node(tmp_path, persisted("shelf", Shelf)) as node:
        assert repr(state_of(node, "shelf")) == repr(before)
        assert before.blob == b"\x00\xff"


async def test_a_write_is_neither_answered_nor_shown_nor_notified_before_it_is_on_disk(
    tmp_path, disk
):
    async with stored_node(tmp_path, COUNTER) as node:
        events = node.subscribe("counter")
        await anext(events)
        disk.free.clear()
        write = asyncio.ensure_future(send(node, "counter", "Increment"))
        notified = asyncio.ensure_future(anext(events))
        await asyncio.to_thread(disk.reached.wait)
        assert (await send(node, "counter", "Get")).count == 0
        assert not write.done() and not notified.done()
        disk.free.set()
        await write
        assert (await notified).state.count == 1


async def test_every_commit_is_synced_so_that_it_survives_a_power_cut(tmp_path, monkeypatch):
    """No test can cut the power, so this asks each connection that writes what it promises."""
    levels = []

    class Watched(sqlite3.Connection):
        def execute(self, statement, *values):
            if statement.startswith(("INSERT", "UPDATE", "DELETE")):
                levels.append(super().execute("PRAGMA synchronous").fetchone()[0])
            return super().execute(statement, *values)

    monkeypatch.setattr(sqlite3, "connect", functools.partial(sqlite3.connect, factory=Watched))
    for _ in ("a new file", "an existing one"):
        async with stored_node(tmp_path, COUNTER) as node:
            before = len(levels)
            await send(node, "counter", "Increment")
            assert len(levels) > before
    assert set(levels) <= {2, 3}  # FULL or EXTRA. With a write-ahead log, NORMAL can lose commits.


async def test_writers_who_wait_for_the_disk_share_the_next_commit(tmp_path, disk):
    async with stored_node(tmp_path, COUNTER, DOC) as node:
        disk.free.clear()
        writes = [asyncio.ensure_future(send(node, "counter", "Increment"))]
        await asyncio.to_thread(disk.reached.wait)
        writes += [asyncio.ensure_future(send(node, "counter", "Increment")) for _ in range(15)]
        writes += [asyncio.ensure_future(send(node, "doc", "Update", data=1))]
        await asyncio.sleep(0)
        disk.free.set()
        await asyncio.gather(*writes)
    assert [sorted(commit) for commit in disk.commits] == [["counter"], ["counter", "doc"]]


@pytest.mark.slow
async def test_a_commit_may_span_more_services_than_one_statement_takes(tmp_path, disk):
    specs = [persisted(f"c{number}", Counter) for number in range(350)]
    async with stored_node(tmp_path, *specs) as node:
        await asyncio.gather(*(send(node, spec.name, "Increment") for spec in specs))
    async with stored_node(tmp_path, *specs) as node:
        assert {state_of(node, spec.name).count for spec in specs} == {1}
    assert len(disk.commits) == 1


@pytest.mark.slow
async def test_a_small_change_to_a_large_state_writes_a_few_pages(tmp_path):
    large = persisted("doc", Document, state={"data": {str(n): "x" * 100 for n in range(20_000)}})
    async with stored_node(tmp_path, large):
        pass
    async with stored_node(tmp_path, large) as node:
        await send(node, "doc", "UpdateEntry", path="/data/7", value="changed")
        assert 0 < (tmp_path / f"{FILE_NAME}-wal").stat().st_size < 20_000
    assert (tmp_path / FILE_NAME).stat().st_size > 2_000_000


@pytest.mark.slow
async def test_the_file_does_not_grow_with_the_number_of_writes(tmp_path):
    async with stored_node(tmp_path, DOC) as node:
        for number in range(100):
            await send(node, "doc", "Update", data=str(number).rjust(50_000))
    assert (tmp_path / FILE_NAME).stat().st_size < 1_000_000
    async with stored_node(tmp_path, DOC) as node:
        assert int(state_of(node, "doc").data) == 99


async def test_a_command_is_not_stored_and_a_restart_moves_nothing(tmp_path, disk):
    motor = persisted("motor", RecordingMotor, state={"command_timeout": 0})
    async with stored_node(tmp_path, motor) as node:
        await send(node, "motor", "SetMotorPower", target_power=0.7)
        assert state_of(node, "motor").current_power == 0.7
    assert disk.commits == []
    async with stored_node(tmp_path, motor) as node:
        assert state_of(node, "motor").current_power == 0
        assert set(node.host("motor").service.outputs) == {0.0}


async def test_a_full_disk_fails_the_write_whole_and_the_node_goes_on(tmp_path):
    async with stored_node(tmp_path, DOC) as node:
        await send(node, "doc", "Update", data={"kept": 1})
        connection = node.store._database._connection
        connection.execute("PRAGMA max_page_count = 1")
        with pytest.raises(dssp.Fault, match=r"not applied.*the disk is full"):
            await send(node, "doc", "InsertEntry", path="/data/lost", value="x" * 100_000)
        assert state_of(node, "doc").data == {"kept": 1}
        connection.execute("PRAGMA max_page_count = 100000")
        await send(node, "doc", "InsertEntry", path="/data/later", value=2)
    async with stored_node(tmp_path, DOC) as node:
        assert state_of(node, "doc").data == {"kept": 1, "later": 2}


KEYS = st.sampled_from(["0", "1", "-", "a", "~1"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(0, 1) | st.floats(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)
WRITES = st.tuples(
    st.sampled_from(["InsertEntry", "UpsertEntry", "UpsertEntry", "DeleteEntry"]),
    st.lists(KEYS, max_size=2).map(lambda keys: "/".join(["/data", *keys])),
    VALUES,
)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(WRITES, min_size=5, max_size=25))
def test_after_any_writes_a_restart_gives_the_same_state(writes):
    doc = persisted("doc", Document, state={"data": {"0": [0, [1], {}], "a": {"0": 1}}})

    async def before_and_after(directory):
        async with stored_node(directory, doc) as node:
            requests = [
                send(node, "doc", name, path=path, **{} if "Delete" in name else {"value": value})
                for name, path, value in writes
            ]
            await asyncio.gather(*requests, return_exceptions=True)
            before = dssp.to_json(state_of(node, "doc"))
        async with stored_node(directory, doc) as node:
            return before, dssp.to_json(state_of(node, "doc"))

    with tempfile.TemporaryDirectory() as folder:
        before, after = asyncio.run(before_and_after(Path(folder)))
    assert repr(after) == repr(before)
