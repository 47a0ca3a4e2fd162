"""The file that keeps the emergency stop engaged through a restart.

It stands apart from the database for two reasons. A stop must not queue behind other writes, or be
undone by restoring a backup. And it has to be stored on a full disk, so the file has a fixed size
and is overwritten in place. One that cannot be read counts as engaged.
"""

import asyncio
import logging
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec

from dssp.store.database import sync_directory
from dssp.store.errors import StoreError

log = logging.getLogger("dssp.store")

FILE_NAME = "estop.json"
FORMAT = 1
_SIZE = 512  # one sector, which a disk writes whole or not at all


class _Content(msgspec.Struct):
    format: int
    engaged: bool
    reason: str = ""


class FileLatch:
    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        try:
            if not self._path.exists():
                self._create()
            self._file = self._path.open("r+b", buffering=0)
            self.engaged_for = self._read()
        except OSError as error:
            raise StoreError(f"cannot use {self._path}: {error.strerror}") from None
        self._thread = ThreadPoolExecutor(1, "dssp-estop")

    def _create(self) -> None:
        draft = self._path.with_suffix(".new")
        with draft.open("wb") as file:
            file.write(_encode(None))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        sync_directory(self._path.parent)

    def _read(self) -> str | None:
        try:
            content = msgspec.json.decode(self._file.read(_SIZE), type=_Content)
        except ValueError:
            return f"{self._path} is damaged, so the stop may have been engaged"
        if content.format != FORMAT:
            return f"{self._path} has format {content.format}, so the stop may have been engaged"
        return content.reason if content.engaged else None

    def store(self, reason: str | None) -> "asyncio.Future[None]":
        return asyncio.wrap_future(self._thread.submit(self._write, _encode(reason)))

    def _write(self, data: bytes) -> None:
        try:
            self._file.seek(0)
            self._file.write(data)
            self._file.truncate()
            os.fsync(self._file.fileno())
        except OSError as error:
            log.error("the emergency stop was not stored in %s: %s", self._path, error.strerror)

    def close(self) -> None:
        self._thread.shutdown()
        self._file.close()


def _encode(reason: str | None) -> bytes:
    content = _Content(FORMAT, reason is not None, (reason or "")[:_SIZE])
    while len(data := msgspec.json.encode(content)) >= _SIZE:
        content.reason = content.reason[:-10]
    return data.ljust(_SIZE - 1) + b"\n"
