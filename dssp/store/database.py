"""The SQLite file of a store. Nothing here knows a service's types, or the event loop.

A service is a snapshot of its state and a log of the changes since. A write appends to the log,
so its cost depends only on the change. Once the log has outgrown the snapshot the two are merged,
which at most doubles what is written over time.

A store has format 1, in which every record is JSON, until it first holds an array. The commit that
adds a binary record also makes it format 2, so an older dssp refuses it by its number.
"""

import os
import sqlite3
import time
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from dssp.core.model.faults import Fault
from dssp.store import log, records
from dssp.store.errors import StoreError, damaged, explained
from dssp.store.loading import Kept

from ..codec import binary

FILE_NAME = "state.sqlite3"
_JSON_FORMAT, FORMAT = 1, 2
_APPLICATION_ID = int.from_bytes(b"DSSP")
_SHORTEST_LOG_WORTH_MERGING = 64 * 1024
_ROWS_IN_A_STATEMENT = 240  # Old SQLite builds take 999 parameters.

# SQLite checks the structure of its file but not the bytes of a value, hence each `crc`.
_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {_JSON_FORMAT};
CREATE TABLE snapshots (
    service TEXT PRIMARY KEY, contract TEXT NOT NULL, state BLOB NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE changes (
    service TEXT, id INTEGER, operations BLOB NOT NULL, crc INTEGER NOT NULL,
    PRIMARY KEY (service, id)) WITHOUT ROWID;
CREATE TABLE created (
    id INTEGER PRIMARY KEY, service TEXT UNIQUE NOT NULL, recipe BLOB NOT NULL,
    crc INTEGER NOT NULL);
CREATE TABLE kept (
    id INTEGER PRIMARY KEY, service TEXT NOT NULL, path TEXT NOT NULL,
    reason TEXT NOT NULL, time REAL NOT NULL, value BLOB NOT NULL, crc INTEGER NOT NULL);
"""


class Snapshot(NamedTuple):
    contract: str
    state: Any


class Database:
    """One connection, for one thread at a time. `_logged` and `_sizes` say when to merge.

    Opening it for reading, which cannot make any damage worse, checks every page and record.
    """

    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self.path = path
        self._logged: Counter[str] = Counter()
        self._sizes: dict[str, int] = {}
        self._last_id = 0
        self._takes_binary = False  # true once the file is known to have format 2
        _check_header(path)
        with explained(path):
            self._connection = sqlite3.connect(
                f"{path.resolve().as_uri()}?mode={'rw' if writable else 'ro'}",
                uri=True,
                isolation_level=None,
                check_same_thread=False,
            )
            try:
                self._check_format()
                if writable:
                    self._prepare_to_write()
                else:
                    self._verify()
            except BaseException:
                self._connection.close()
                raise

    def _check_format(self) -> None:
        if self._one("PRAGMA application_id") != _APPLICATION_ID:
            raise StoreError(f"{self.path} is a SQLite file, but not a dssp store")
        version = self._one("PRAGMA user_version")
        if version not in (_JSON_FORMAT, FORMAT):
            raise StoreError(
                f"{self.path} has format {version}, and this dssp reads up to format {FORMAT}. "
                "It was left as it is: upgrade dssp to open it"
            )

    def _prepare_to_write(self) -> None:
        self._connection.executescript(
            """
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;  -- Anything less can lose a commit in a power cut.
            PRAGMA fullfsync = ON;      -- On macOS, plain fsync stops at the drive's cache.
            PRAGMA journal_size_limit = 16777216;
            """
        )
        self._measure()

    def _measure(self) -> None:
        execute, self._takes_binary = self._connection.execute, False
        self._sizes = dict(execute("SELECT service, length(state) FROM snapshots"))
        logged = execute("SELECT service, sum(length(operations)) FROM changes GROUP BY service")
        self._logged = Counter(dict(logged))
        self._last_id = self._one("SELECT coalesce(max(id), 0) FROM changes")

    def _execute(self, statement: str, *values: Any) -> list[Any]:
        with self.transaction():
            return self._connection.execute(statement, values).fetchall()

    def _one(self, statement: str) -> Any:
        return self._connection.execute(statement).fetchone()[0]

    def _decode(self, service: str, data: Any, crc: int) -> Any:
        if not isinstance(data, bytes) or zlib.crc32(data) != crc:
            raise damaged(self.path, f'a record of "{service}" fails its checksum')
        try:
            return records.decode(data)
        except (Fault, ValueError) as error:
            raise damaged(self.path, f'a record of "{service}" cannot be read: {error}') from None

    def _encode(self, value: Any) -> tuple[bytes, int]:
        """A record and its checksum, for the transaction under way."""
        data = records.encode(value)
        if self._needs_new_format(data):
            self._take_new_format()
        return data, zlib.crc32(data)

    def _needs_new_format(self, data: bytes) -> bool:
        return not self._takes_binary and binary.is_frame(data)

    def _take_new_format(self) -> None:
        self._connection.execute(f"PRAGMA user_version = {FORMAT}")
        self._takes_binary = True

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make the calls inside it one commit, or one consistent reading."""
        if self._connection.in_transaction:
            yield
            return
        with explained(self.path):
            self._connection.execute("BEGIN")
            try:
                yield
                self._connection.execute("COMMIT")
            except BaseException:
                self._takes_binary = False
                self._connection.rollback()
                raise

    def _verify(self) -> None:
        with self.transaction():
            verdict = self._one("PRAGMA quick_check(1)")
            if verdict != "ok":
                raise damaged(self.path, verdict.splitlines()[-1])
            columns = {"snapshots": "state", "changes": "operations"}
            for table, column in (columns | {"created": "recipe", "kept": "value"}).items():
                for row in self._connection.execute(f"SELECT service, {column}, crc FROM {table}"):
                    self._decode(*row)

    def services(self) -> list[str]:
        return [name for (name,) in self._execute("SELECT service FROM snapshots ORDER BY service")]

    def read(self, service: str) -> Snapshot | None:
        """The latest state of `service`."""
        snapshot = "SELECT contract, state, crc FROM snapshots WHERE service = ?"
        changes = "SELECT operations, crc FROM changes WHERE service = ? ORDER BY id"
        with self.transaction():
            if (row := self._connection.execute(snapshot, (service,)).fetchone()) is None:
                return None
            state = self._decode(service, *row[1:])
            with closing(self._connection.execute(changes, (service,))) as rows:
                operations = (each for change in rows for each in self._decode(service, *change))
                try:
                    return Snapshot(row[0], log.replayed(state, operations))
                except log.MISFITS as error:
                    raise damaged(self.path, f'a change does not fit "{service}"') from error

    def put(self, service: str, snapshot: Snapshot) -> None:
        """Replace the snapshot and the log of `service`."""
        with self.transaction():
            data, crc = self._encode(snapshot.state)
            row = service, snapshot.contract, data, crc
            self._execute("DELETE FROM changes WHERE service = ?", service)
            self._execute("INSERT OR REPLACE INTO snapshots VALUES (?, ?, ?, ?)", *row)
        self._sizes[service] = len(data)
        del self._logged[service]

    def append(self, changes: Mapping[str, bytes]) -> None:
        """Log each service's encoded operations, all in one commit."""
        self._last_id += 1
        rows = ((name, self._last_id, data, zlib.crc32(data)) for name, data in changes.items())
        values = [value for row in rows for value in row]
        step = 4 * _ROWS_IN_A_STATEMENT
        upgrades = any(map(self._needs_new_format, changes.values()))
        # One statement is a commit by itself. BEGIN and COMMIT would each make this thread wait
        # for the interpreter lock again, behind a busy event loop.
        with explained(self.path) if len(values) <= step and not upgrades else self.transaction():
            if upgrades:
                self._take_new_format()
            for start in range(0, len(values), step):
                part = values[start : start + step]
                marks = ", ".join(["(?, ?, ?, ?)"] * (len(part) // 4))
                self._connection.execute(f"INSERT INTO changes VALUES {marks}", part)
        for name, data in changes.items():
            self._logged[name] += len(data)

    def is_worth_merging(self, service: str) -> bool:
        return self._logged[service] > max(self._sizes.get(service, 0), _SHORTEST_LOG_WORTH_MERGING)

    def merge(self, service: str) -> None:
        """Fold the log of `service` into its snapshot."""
        del self._logged[service]  # On a full disk, do not try again at every write.
        if snapshot := self.read(service):
            self.put(service, snapshot)
            records.discard(snapshot.state)

    def forget(self, service: str) -> None:
        """Remove a service. What was kept for it stays."""
        with self.transaction():
            for table in ("snapshots", "changes", "created"):
                self._execute(f"DELETE FROM {table} WHERE service = ?", service)
        self._sizes.pop(service, None)
        del self._logged[service]

    def recipes(self) -> dict[str, Any]:
        """How to make each service that was created at run time, oldest first."""
        rows = self._execute("SELECT service, recipe, crc FROM created ORDER BY id")
        return {row[0]: self._decode(*row) for row in rows}

    def put_recipe(self, service: str, recipe: Any) -> None:
        with self.transaction():
            row = service, *self._encode(recipe)
            self._execute("INSERT OR REPLACE INTO created VALUES (NULL, ?, ?, ?)", *row)

    def kept(self, service: str | None = None) -> list[tuple[int, str, Kept]]:
        """The kept values with their ids and services, oldest first."""
        rows = self._execute(
            "SELECT id, service, path, reason, value, crc FROM kept "
            "WHERE coalesce(?, service) = service ORDER BY id",
            service,
        )
        return [
            (id_, name, Kept(path, reason, self._decode(name, data, crc)))
            for id_, name, path, reason, data, crc in rows
        ]

    def keep(self, service: str, kept: Kept) -> None:
        with self.transaction():
            row = service, kept.path, kept.reason, time.time(), *self._encode(kept.value)
            self._execute("INSERT INTO kept VALUES (NULL, ?, ?, ?, ?, ?, ?)", *row)

    def release(self, kept_id: int) -> None:
        self._execute("DELETE FROM kept WHERE id = ?", kept_id)

    def copy_to(self, target: Path) -> None:
        """Write one consistent moment of the store as a single file, which appears whole."""
        with _drafted(target) as copy:
            self._connection.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")

    def overwrite_from(self, source: "Database") -> None:
        """Take the whole content of `source`, in one commit."""
        with explained(self.path):
            source._connection.backup(self._connection)
            self._measure()

    def close(self) -> None:
        self._connection.close()


def create(path: Path) -> None:
    log = path.with_name(f"{path.name}-wal")
    if log.exists() and log.stat().st_size:  # SQLite would delete it.
        raise damaged(path, f"it is missing, though {log.name} is there")
    with _drafted(path) as connection:
        connection.executescript(f"BEGIN; {_SCHEMA} COMMIT;")


def _check_header(path: Path) -> None:
    # SQLite would take an empty file for a new database, and delete the log beside it.
    try:
        size = path.stat().st_size
    except OSError as error:
        raise StoreError(f"{path}: {error.strerror}") from None
    if size == 0:
        raise damaged(path, "it is empty")


@contextmanager
def _drafted(target: Path) -> Iterator[sqlite3.Connection]:
    """A new database that only its owner can read, and that takes its name once it is complete."""
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        draft.unlink(missing_ok=True)
        draft.touch(0o600)
        _give_to_owner_of_directory(draft)
    except OSError as error:
        raise StoreError(f"cannot write {target}: {error.strerror}") from None
    try:
        with explained(target), closing(sqlite3.connect(draft, isolation_level=None)) as connection:
            yield connection
        draft.replace(target)
        sync_directory(target.parent)
    finally:
        draft.unlink(missing_ok=True)


def _give_to_owner_of_directory(path: Path) -> None:
    """Keep a store usable by the node's account when root restores it."""
    if hasattr(os, "chown") and os.geteuid() == 0:
        status = path.parent.stat()
        os.chown(path, status.st_uid, status.st_gid)


def sync_directory(directory: Path) -> None:
    """Make a new or removed name survive a power cut. Windows neither can nor needs to."""
    if os.name == "posix":
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
