"""Writing to a terminal, pipe or file without waiting for it.

A write blocks for as long as a terminal is stopped by Ctrl-S, a pipe is full or a disk hangs.
So the caller only adds to a queue, and a thread does the writing. When the queue is full, what
comes next is dropped and counted, and a mark is left in its place. Once the thread has written
its way up to that mark, it says how much is missing.

Making the descriptor non-blocking would not do: the shell shares that setting, and disks ignore it.
"""

import contextlib
import os
import select
import signal
import stat
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

MOST_BYTES = 4 * 2**20
_ENTRY_BYTES = 128  # The memory that an entry takes beside its text.
_BATCH_BYTES = 2**16
_FLOWING_SECONDS = 0.1

#: Bytes, or a function that the writing thread calls to make them, and which may be slow.
Text = bytes | Callable[[], bytes]


@dataclass(slots=True)
class _Entry:
    text: Text | None  # None marks the place where lines were dropped.
    lines: int
    size: int


class OutputQueue:
    """The queue in front of one file descriptor. Any thread may use it."""

    def __init__(self, descriptor: int, most_bytes: int = MOST_BYTES) -> None:
        self.dropped = 0
        self._notice: Callable[[int], bytes] = lambda lines: b""
        self._descriptor = descriptor
        self._most_bytes = most_bytes
        self._batch_bytes = _batch_bytes(descriptor)
        # Its lock is re-entrant, since a signal handler or a finalizer may print inside `put`.
        self._changed = threading.Condition(threading.RLock())
        self._entries: deque[_Entry] = deque()
        self._size = 0  # The size of what is queued or being written.
        self._last_write = 0.0
        self._in_a_line = False
        self._bypass: Callable[[bytes], None] | None = None
        threading.Thread(target=self._work, name="dssp-output", daemon=True).start()

    def report_drops(self, notice: Callable[[int], bytes]) -> None:
        """`notice` is given a number of dropped lines, and returns what to write in their place."""
        self._notice = notice

    def put(self, text: Text, *, size: int = 0, keep: bool = False) -> None:
        """Queue `text`, or drop it if the queue is full and it is not one to `keep`.

        For a function, `size` estimates the memory that it holds.
        """
        if self._bypass is not None:
            with contextlib.suppress(OSError):
                self._bypass(_to_bytes(text))
            return
        lines = 1
        if isinstance(text, bytes):
            size, lines = len(text), text.count(b"\n") or 1
        with self._changed:
            if keep or self._size < self._most_bytes:
                self._add(_Entry(text, lines, size + _ENTRY_BYTES))
            else:
                self.dropped += lines
                if self._entries and self._entries[-1].text is None:
                    self._entries[-1].lines += lines
                else:
                    self._add(_Entry(None, lines, _ENTRY_BYTES))
        if self._size > self._most_bytes // 2 and self._is_flowing():
            time.sleep(0)  # The thread is behind only because a busy caller keeps the GIL.

    def drain(self, patience: float, deadline: float) -> bool:
        """Wait for the queue to empty, and say whether it did.

        Gives up when nothing has been written for `patience` seconds, or at `deadline`.
        """
        if self._bypass is not None:
            return True
        began = time.monotonic()
        with self._changed:
            while self._size:
                until = min(deadline, max(began, self._last_write) + patience)
                if (left := until - time.monotonic()) <= 0:
                    return False
                self._changed.wait(left)
        return True

    def after_fork(self) -> None:
        """A forked process has no writing thread, and no robot to stop, so it writes directly."""
        self._bypass = self._write

    def close(self) -> None:
        """The interpreter is about to end its threads. From now on, write only what fits."""
        if self._bypass is None:
            self._bypass = (lambda data: None) if self._size else self._write_what_fits

    def _add(self, entry: _Entry) -> None:
        self._size += entry.size
        self._entries.append(entry)
        self._changed.notify_all()

    def _is_flowing(self) -> bool:
        return time.monotonic() - self._last_write < _FLOWING_SECONDS

    def _work(self) -> None:
        if hasattr(signal, "pthread_sigmask"):
            # Or else `stty tostop` would freeze a whole background process for writing.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTTOU])
        unreported, failing = 0, False
        while True:
            batch = self._take()
            lines, lost = sum(entry.lines for entry in batch), 0
            if batch[0].text is None:
                unreported += lines
            elif failing := not self._try_write(_to_bytes(entry.text or b"") for entry in batch):
                unreported, lost = unreported + lines, lines
            if unreported and not failing and self._try_write(self._drop_notice(unreported)):
                unreported = 0
            with self._changed:
                self.dropped += lost
                self._size -= sum(entry.size for entry in batch)
                if not self._size:
                    self._changed.notify_all()

    def _take(self) -> list[_Entry]:
        """One entry, or as many entries of plain bytes as go in one write."""
        with self._changed:
            entries = self._entries
            self._changed.wait_for(lambda: entries)
            batch = [entries.popleft()]
            if isinstance(batch[0].text, bytes):
                room = self._batch_bytes - len(batch[0].text)
                while entries and isinstance(text := entries[0].text, bytes) and len(text) <= room:
                    room -= len(text)
                    batch.append(entries.popleft())
            return batch

    def _drop_notice(self, lines: int) -> Iterator[bytes]:
        if notice := self._notice(lines):
            yield b"\n" + notice if self._in_a_line else notice

    def _try_write(self, parts: Iterable[bytes]) -> bool:
        try:
            self._write(b"".join(parts))
        except Exception:  # A closed pipe, a full disk or a failed function: nobody can be told.
            return False
        return True

    def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                written = os.write(self._descriptor, rest[:_BATCH_BYTES])
            except BlockingIOError:  # Another process has made the descriptor non-blocking.
                select.select([], [self._descriptor], [])
                continue
            self._in_a_line = rest[written - 1] != ord("\n")
            self._last_write, rest = time.monotonic(), rest[written:]

    def _write_what_fits(self, data: bytes) -> None:
        while data and select.select([], [self._descriptor], [], 0)[1]:
            data = data[os.write(self._descriptor, data[: select.PIPE_BUF]) :]


def _to_bytes(text: Text) -> bytes:
    return text if isinstance(text, bytes) else text()


def _batch_bytes(descriptor: int) -> int:
    """A fleet's nodes share standard error, and a pipe keeps only short writes in one piece."""
    is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
    return _BATCH_BYTES if is_file else getattr(select, "PIPE_BUF", _BATCH_BYTES)
