"""The store as files: damage, versions, locks, backup and restore."""

import asyncio
import json
import shutil
import sqlite3
import stat
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner

import dssp
from dssp.cli import main
from dssp.services.document import Document
from dssp.store import SqliteStore, StoreError, backups
from dssp.store.database import FILE_NAME, Database, Snapshot, create
from tests.support.probe import Shelf
from tests.support.stored import persisted, send, state_of, stored_node

DOC = persisted("doc", Document)
VERSION_1 = Path(__file__).with_name("version1.sqlite3")


@pytest.fixture
async def store(tmp_path):
    async with stored_node(tmp_path / "store", DOC) as node:
        await send(node, "doc", "Update", data={"word": "precious", "filler": "x" * 20_000})
    return tmp_path / "store"


def command(*arguments):
    return CliRunner().invoke(main, ["store", *map(str, arguments)])


def word_in(store):
    return json.loads(command("show", store).stdout)["services"]["doc"]["state"]["data"]["word"]


DAMAGE = {
    "another kind of file": lambda data: b"not a database " * 100,
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "a page overwritten": lambda data: data[:4096] + b"\xff" * 4096 + data[8192:],
    "one letter changed": lambda data: data.replace(b"precious", b"previous"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_store_is_refused_and_left_as_it_is(store, damage):
    path = store / FILE_NAME
    path.write_bytes(broken := DAMAGE[damage](path.read_bytes()))
    with pytest.raises(StoreError, match=r"is damaged.*dssp store restore"):
        SqliteStore(store)
    assert path.read_bytes() == broken


@pytest.mark.parametrize(
    ("pragma", "problem"),
    [
        ("user_version = 3", "has format 3.*upgrade dssp"),
        ("application_id = 0", "not a dssp store"),
    ],
)
def test_a_newer_or_foreign_file_is_refused_and_left_as_it_is(store, pragma, problem):
    with closing(sqlite3.connect(store / FILE_NAME)) as connection:
        connection.execute(f"PRAGMA {pragma}")
    before = (store / FILE_NAME).read_bytes()
    with pytest.raises(StoreError, match=problem):
        SqliteStore(store)
    assert (store / FILE_NAME).read_bytes() == before


def after_log(folder, state, *operations):
    create(folder / FILE_NAME)
    with closing(Database(folder / FILE_NAME, writable=True)) as database:
        database.put("doc", Snapshot("urn:test", state))
        database.append({"doc": json.dumps(operations).encode()})
        return database.read("doc").state


@pytest.mark.parametrize("key", ["", "-", "~", "~1", "/", "a/b", "0", "01", "-1"])
def test_a_logged_change_reaches_a_mappings_key_however_it_is_spelled(tmp_path, key):
    operations = [
        ["add", [key], {key: 1, "gone": {key: 1}}],
        ["replace", [key, key], "NaN"],
        ["remove", [key, "gone", key]],
    ]
    assert after_log(tmp_path, {}, *operations) == {key: {key: "NaN", "gone": {}}}


def test_the_log_replaces_the_whole_state_list_items_and_fields_left_out(tmp_path):
    operations = [
        ["replace", [], {"items": [1, 2]}],
        ["add", ["items", "2"], 3],
        ["replace", ["items", "1"], None],
        ["remove", ["items", "0"]],
        ["replace", ["omitted"], 4],
    ]
    assert after_log(tmp_path, {"old": 0}, *operations) == {"items": [None, 3], "omitted": 4}


@pytest.mark.parametrize(
    "operation",
    [
        ["remove", ["absent"]],
        ["replace", ["absent", "key"], 1],
        ["replace", ["items", "1"], 1],
        ["add", ["items", "word"], 1],
        ["add", ["items", "0", "key"], 1],
        ["add", ["items"]],
        ["add", [0], 1],
        ["add"],
        5,
    ],
    ids=str,
)
def test_a_logged_change_that_does_not_fit_is_reported_as_damage(tmp_path, operation):
    with pytest.raises(StoreError, match=r'is damaged \(a change does not fit "doc"'):
        after_log(tmp_path, {"items": [1]}, operation)


def test_a_log_without_its_database_is_not_taken_for_a_new_store(tmp_path):
    (tmp_path / f"{FILE_NAME}-wal").write_bytes(b"the last writes")
    with pytest.raises(StoreError, match="it is missing"):
        SqliteStore(tmp_path)
    assert (tmp_path / f"{FILE_NAME}-wal").read_bytes() == b"the last writes"


def test_only_its_owner_can_read_a_store_or_a_backup(store, tmp_path):
    command("backup", store, tmp_path / "backup")
    for path in (store, store / FILE_NAME, tmp_path / "backup"):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0


async def test_a_store_may_lie_in_a_folder_with_any_name(tmp_path):
    folder = tmp_path / "my robot?mode=memory#50% é"
    async with stored_node(folder, DOC) as node:
        await send(node, "doc", "Update", data={"word": "here"})
    assert word_in(folder) == "here"


async def test_a_version_1_store_opens(tmp_path):
    shutil.copy(VERSION_1, tmp_path / FILE_NAME)
    async with stored_node(tmp_path, persisted("shelf", Shelf)) as node:
        shelf = dssp.to_json(state_of(node, "shelf"))
        assert (shelf["label"], shelf["reading"], shelf["numbers"]) == ("één", "NaN", [1, 1.5, 3])
        assert state_of(node, "notes").data == {"kept": True}
        assert node.host("notes").spec.labels == {"room": "lab"}
    (kept,) = json.loads(command("show", tmp_path).stdout)["kept"]
    assert (kept["service"], kept["path"], kept["value"]) == ("shelf", "/data", {"old": 1})


def test_a_backup_replaces_a_damaged_store_which_is_set_aside(store, tmp_path):
    assert command("backup", store, tmp_path / "backup").exit_code == 0
    (store / FILE_NAME).write_bytes(b"ruined")
    assert command("restore", tmp_path / "backup", store).exit_code == 0
    assert word_in(store) == "precious"
    assert [path.read_bytes() for path in store.glob(f"before-*/{FILE_NAME}")] == [b"ruined"]


def test_a_damaged_backup_is_not_restored(store, tmp_path):
    backup = tmp_path / "backup"
    command("backup", store, backup)
    backup.write_bytes(DAMAGE["one letter changed"](backup.read_bytes()))
    result = command("restore", backup, store)
    assert (result.exit_code, word_in(store)) == (1, "precious")
    assert "is damaged" in result.stderr


def test_a_backup_overwrites_no_file_and_invents_no_store(store, tmp_path):
    (tmp_path / "thesis").write_text("years of work")
    assert "already exists" in command("backup", store, tmp_path / "thesis").stderr
    assert (tmp_path / "thesis").read_text() == "years of work"
    assert "there is no store" in command("backup", tmp_path / "typo", tmp_path / "new").stderr


@pytest.mark.slow
async def test_a_running_node_takes_a_backup_and_its_subscribers_resync(store, tmp_path):
    create = {"contract": "document", "persist": True}
    async with stored_node(store, DOC) as node:
        await send(node, "constructor", "Create", service="earlier", **create)
        await asyncio.to_thread(backups.back_up, store, tmp_path / "backup")
        await send(node, "doc", "UpdateEntry", path="/data/word", value="newer")
        await send(node, "earlier", "Drop")
        await send(node, "constructor", "Create", service="later", **create)
        events = node.subscribe("doc")
        await anext(events)
        await asyncio.to_thread(backups.restore, tmp_path / "backup", store)
        assert {"earlier", "later"} & set(node.hosts) == {"earlier"}
        async for event in events:
            assert event.resync
            if event.state.data.get("word") == "precious":
                break
        await send(node, "doc", "UpdateEntry", path="/data/word", value="newest")
    assert word_in(store) == "newest"
    assert [word_in(folder) for folder in store.glob("before-*")] == ["newer"]


async def test_nothing_stored_can_start_in_the_middle_of_a_restore(store, tmp_path):
    async def meanwhile():
        await send(node, "constructor", "Create", contract="document", persist=True)

    async with stored_node(store, DOC) as node:
        await asyncio.to_thread(backups.back_up, store, tmp_path / "backup")
        await send(node, "doc", "UpdateEntry", path="/data/word", value="newer")
        with pytest.raises(dssp.Unreachable, match="being restored"):
            await node.store.replace_with(tmp_path / "backup", meanwhile)
    assert word_in(store) == "newer"


@pytest.mark.slow
async def test_a_restore_that_fails_leaves_the_node_running_as_it_was(store, tmp_path, monkeypatch):
    def full(database, source):
        raise StoreError("the disk is full")

    monkeypatch.setattr(Database, "overwrite_from", full)
    async with stored_node(store, DOC) as node:
        await asyncio.to_thread(backups.back_up, store, tmp_path / "backup")
        await send(node, "doc", "UpdateEntry", path="/data/word", value="newer")
        with pytest.raises(StoreError, match="the disk is full"):
            await asyncio.to_thread(backups.restore, tmp_path / "backup", store)
        assert node.host("doc").status == "running"
        assert state_of(node, "doc").data["word"] == "newer"
