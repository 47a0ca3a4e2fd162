"""Standard output and error for a process that runs a node: writing to them never waits.

`sys.stdout` and `sys.stderr` are replaced by streams that write to an `OutputQueue`. That covers
the log, `print`, `click.echo`, and any handler or library that writes to those streams. It does
not cover code that writes to the file descriptors itself.
"""

import atexit
import contextlib
import io
import os
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, NoReturn

from dssp.access.output_queue import OutputQueue

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_STALLED_SECONDS = 1.0
_EXIT_SECONDS = 3.0
_LOG_FIRST_SECONDS = 0.25

_queues: dict[str, OutputQueue] = {}
_streams: list[io.TextIOWrapper] = []
_exit_by: float | None = None


class _Buffer(io.BufferedIOBase):
    """What `sys.stdout.buffer` and `sys.stderr.buffer` become."""

    mode = "wb"

    def __init__(self, queue: OutputQueue, original: io.TextIOWrapper) -> None:
        self.name = original.name
        self._queue = queue
        self._descriptor, self._is_terminal = original.fileno(), original.isatty()

    @property
    def raw(self) -> "_Buffer":
        return self

    def write(self, data: "ReadableBuffer") -> int:
        if copy := memoryview(data).tobytes():
            self._queue.put(copy)
        return len(copy)

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return self._is_terminal


def queue_output() -> None:
    """Replace both streams for the rest of the process, unless something else has captured them.

    Call it before importing a user's module, which may keep a reference to either.
    """
    if _queues:
        return
    by_file: dict[tuple[int, int], OutputQueue] = {}
    for name in ("stderr", "stdout"):
        original = getattr(sys, name)
        if original is None or original is not getattr(sys, f"__{name}__"):
            continue
        original.flush()
        # Two streams that lead to one place share a queue, which keeps their lines in order.
        status = os.fstat(original.fileno())
        file = status.st_dev, status.st_ino
        queue = _queues[name] = by_file[file] = by_file.get(file) or OutputQueue(original.fileno())
        # Line buffering makes each `print` one entry, which is kept or dropped whole.
        stream = io.TextIOWrapper(
            _Buffer(queue, original), original.encoding, original.errors, line_buffering=True
        )
        stream.mode = "w"  # type: ignore[misc]
        _streams.append(stream)
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=queue.after_fork)
    atexit.register(_finish)


def log_queue() -> OutputQueue | None:
    """The queue of standard error, if it has one."""
    return _queues.get("stderr")


def dropped() -> int:
    """How many lines of either stream were never written."""
    return sum(queue.dropped for queue in set(_queues.values()))


def report_drops(line: Callable[[str], bytes]) -> None:
    """Say in the log what either stream drops. `line` makes a line of the log from a message."""
    if (log := log_queue()) is None:
        return

    def of_stdout(lines: int) -> bytes:
        log.put(line(f"dropped {lines} lines that standard output did not take"))
        return b""

    _queues.get("stdout", log).report_drops(of_stdout)
    log.report_drops(lambda lines: line(f"dropped {lines} lines that standard error did not take"))


def announce(line: str) -> None:
    """Print a line that another program waits for. It is never dropped."""
    out, log = _queues.get("stdout"), log_queue()
    if out is None:
        print(line, flush=True)
        return

    def after_the_log() -> bytes:
        # Whoever reads this line may look in the log next, for what came before it.
        if log is not None and log is not out:
            log.drain(_LOG_FIRST_SECONDS, time.monotonic() + _LOG_FIRST_SECONDS)
        return f"{line}\n".encode()

    _flush_streams()
    out.put(after_the_log, keep=True)


def exit_now(status: int, reason: str) -> NoReturn:
    """End the process from any thread, once its output is written or has proved to be stalled."""
    try:
        # If the exit has begun already, it is only the output that holds it up.
        if _exit_by is None and (log := log_queue()) is not None:
            _flush_streams()
            log.put(f"dssp: {reason}\n".encode(), keep=True)
        _drain()
    finally:
        os._exit(status)


def _flush_streams() -> None:
    """Queue any line that has no end yet."""
    for stream in _streams:
        with contextlib.suppress(ValueError):  # A service has closed or detached it.
            stream.flush()


def _drain() -> None:
    global _exit_by
    _exit_by = _exit_by or time.monotonic() + _EXIT_SECONDS
    _flush_streams()
    # Standard error is last, because it is told what standard output dropped.
    for queue in dict.fromkeys(reversed(_queues.values())):
        queue.drain(_STALLED_SECONDS, _exit_by)


def _finish() -> None:
    _drain()
    for queue in _queues.values():
        queue.close()
