"""The audit log: who changed what, and who was refused."""

import logging
import os
import queue
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from dssp.access.errors import AccessError
from dssp.access.logs import redact, timestamp
from dssp.access.rate import Bucket
from dssp.core.model.faults import Fault
from dssp.core.model.pointer import format_pointer

log = logging.getLogger("dssp.access")

_VERSION = 1
_REFUSALS_A_SECOND = 50
_BACKLOG = 100_000
_GATHER_SECONDS = 0.05
_CLOSE_SECONDS = 2.0
_LONGEST_TEXT = 500
_MOST_PATHS = 20

Request = tuple[str, str, str]  # service, verb and message


class Entry(msgspec.Struct, omit_defaults=True):
    version: int
    time: str
    outcome: str
    caller: str | None
    address: str | None
    service: str | None = None
    verb: str | None = None
    message: str | None = None
    paths: tuple[str, ...] = ()
    fault: str | None = None
    detail: str | None = None
    skipped: int = 0


class Audit:
    """Logs refusals and, given a file, appends them and every change to it as JSON lines.

    No value is recorded, since values may be secret. Anyone can provoke refusals, so their
    rate is limited to keep them from filling the disk. The next entry counts those skipped.
    """

    def __init__(self, path: Path | None = None, secrets: Iterable[str] = ()) -> None:
        self.path = path
        self._secrets = tuple(secrets)
        self._refusals = Bucket(_REFUSALS_A_SECOND)
        self._skipped = 0
        self._entries: queue.SimpleQueue[Entry | None] = queue.SimpleQueue()
        self._writer: threading.Thread | None = None
        if path is not None:
            try:
                _append(path, b"")
            except OSError as error:
                raise AccessError(f"cannot write the audit log {path}: {error.strerror}") from None
            self._writer = threading.Thread(
                target=self._write, args=(path,), name="dssp-audit", daemon=True
            )
            self._writer.start()

    def changed(
        self,
        caller: str,
        address: str | None,
        request: Request,
        changed: Sequence[tuple[str, ...]],
        fault: str | None,
    ) -> None:
        outcome = "applied" if fault is None else "failed"
        paths = tuple(format_pointer(path)[:_LONGEST_TEXT] for path in changed[:_MOST_PATHS])
        if len(changed) > _MOST_PATHS:
            paths += (f"and {len(changed) - _MOST_PATHS} more",)
        self._add(Entry(_VERSION, _now(), outcome, caller, address, *request, paths, fault))

    def refused(
        self, fault: Fault, caller: str | None, address: str | None, request: Request | None = None
    ) -> None:
        if not self._refusals.take():
            self._skipped += 1
            return
        detail = redact(str(fault), self._secrets)[:_LONGEST_TEXT]
        log.warning("refused a request from %s: %r", address or "the fleet", detail)
        service, verb, message = request or (None, None, None)
        who = _VERSION, _now(), "refused", caller, address
        self._add(Entry(*who, service, verb, message, fault=type(fault).__name__, detail=detail))

    def _add(self, entry: Entry) -> None:
        if self._writer is None:
            return
        if self._entries.qsize() >= _BACKLOG:
            self._skipped += 1
            return
        entry.skipped, self._skipped = self._skipped, 0
        entry.service = entry.service and entry.service[:_LONGEST_TEXT]
        entry.message = entry.message and entry.message[:_LONGEST_TEXT]
        self._entries.put(entry)

    def _write(self, path: Path) -> None:
        failing = False
        while True:
            entries = [self._entries.get()]
            time.sleep(_GATHER_SECONDS)  # Waking this thread for each entry would slow the loop.
            entries += [self._entries.get() for _ in range(self._entries.qsize())]
            try:
                _append(path, b"".join(_line(entry) for entry in entries if entry is not None))
                failing = False
            except OSError as error:
                if not failing:
                    log.error("cannot write the audit log %s: %s", path, error.strerror)
                failing = True
            if None in entries:
                return

    def close(self) -> None:
        """Write what is waiting, unless the disk has stalled."""
        if self._writer is not None:
            if self._skipped:
                last = Entry(_VERSION, _now(), "refused", None, None, skipped=self._skipped)
                self._entries.put(last)
            self._entries.put(None)
            self._writer.join(_CLOSE_SECONDS)
            if self._writer.is_alive():
                log.error("the audit log %s has stalled, and lacks its last entries", self.path)
            self._writer = None


def _now() -> str:
    return timestamp(time.time())


def _line(entry: Entry) -> bytes:
    try:
        return msgspec.json.encode(entry) + b"\n"
    except UnicodeEncodeError:
        import json  # It escapes the lone surrogates that a caller's text may hold.

        return json.dumps(msgspec.to_builtins(entry)).encode() + b"\n"


def _append(path: Path, data: bytes) -> None:
    # Opened each time, so that logrotate can move the file away without telling the node.
    with open(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600), "ab") as file:
        file.write(data)
