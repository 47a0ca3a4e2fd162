"""Backup and restore, from outside the node that may be using the store.

A running node gets a backup as a file in the store's directory, so restoring needs only the right
to write there. The node answers with an outcome file, and deletes the backup.
"""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from dssp.store.database import FILE_NAME, Database, sync_directory
from dssp.store.errors import StoreError
from dssp.store.lock import StoreInUse, lock

INCOMING = "restore.sqlite3"
OUTCOME = "restore.outcome"  # Empty for success, else what went wrong.
_PATIENCE = 120.0


def opened(store: Path) -> closing[Database]:
    """The checked database of a store that is given by its directory, or as a backup file."""
    path = store / FILE_NAME if store.is_dir() else store
    if not path.is_file():
        raise StoreError(f"there is no store at {store}")
    return closing(Database(path))


def back_up(store: Path, target: Path) -> None:
    if target.exists():
        raise StoreError(f"{target} already exists: remove it, or name another file")
    with opened(store) as database:
        database.copy_to(target)


def restore(backup: Path, directory: Path) -> None:
    """Put a backup in the place of a store, which is set aside rather than lost."""
    with ExitStack() as held:
        source = held.enter_context(opened(backup))
        directory.mkdir(0o700, parents=True, exist_ok=True)
        try:
            held.enter_context(closing(lock(directory)))
        except StoreInUse:
            _hand_over(source, directory)
        else:
            source.copy_to(directory / INCOMING)
            source.close()
            _move_in(directory)


def folder_for_old_store(directory: Path) -> Path:
    """A new directory for the store as it was before a restore."""
    prefix = time.strftime("before-restore-%Y%m%dT%H%M%SZ-", time.gmtime())
    return Path(tempfile.mkdtemp(prefix=prefix, dir=directory))


def _move_in(directory: Path) -> None:
    # The files are moved rather than read, so that a damaged store can be replaced too.
    old = [directory / f"{FILE_NAME}{suffix}" for suffix in ("", "-wal", "-shm")]
    if present := [path for path in old if path.exists()]:
        folder = folder_for_old_store(directory)
        for path in present:
            path.replace(folder / path.name)
        sync_directory(folder)
    (directory / INCOMING).replace(directory / FILE_NAME)
    sync_directory(directory)


def _hand_over(source: Database, directory: Path) -> None:
    incoming, outcome = directory / INCOMING, directory / OUTCOME
    if incoming.exists():
        raise StoreError(f"another restore of {directory} is under way")
    outcome.unlink(missing_ok=True)
    source.copy_to(incoming)
    deadline = time.monotonic() + _PATIENCE
    try:
        while incoming.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
    finally:
        incoming.unlink(missing_ok=True)
    try:
        problem = outcome.read_text("utf-8")
    except FileNotFoundError:
        problem = "it did not answer; see its log, and `dssp store show` for what it holds"
    outcome.unlink(missing_ok=True)
    if problem:
        raise StoreError(f"the node that uses {directory} did not finish the restore: {problem}")
