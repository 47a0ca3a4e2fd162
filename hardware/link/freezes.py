"""How a node finds out, once it runs again, that it has been frozen.

Ctrl-Z, SIGSTOP, a paused machine and a C call that holds the GIL all stop every Python thread.
While a failsafe is registered, one thread beats ten times a second, and a long gap between beats
is a freeze. Threads wake in any order, so none waits to be told: the first to ask sees the gap.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

BEAT_PERIOD = 0.1
# Shorter than the silence that sets off the sentinel, so that it never acts unnoticed.
_LONGEST_GAP = 0.6


class Interrupted(BaseException):
    """What a link's thread was doing dates from before a freeze, and must not be finished.

    Like a cancellation it is no Exception, so that it passes through a device's library.
    """


def _now() -> float:
    """Seconds, by a clock that also counts the time for which the machine was suspended."""
    if hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.monotonic()


class _Heartbeat:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.listeners: set[Callable[[], None]] = set()
        """Called after each freeze, on whichever thread notices it. They must not block."""
        self._lock = threading.Lock()
        self._freezes = 0
        self._beat_at: float | None = None

    def start(self) -> None:
        with self._lock:
            self._beat_at = _now()

    def stop(self) -> None:
        with self._lock:
            self._beat_at = None

    def beat(self, send: Callable[[], None]) -> None:
        """A gap is timed from before one `send` until after the next, so as never to miss one."""
        began = _now()
        send()
        self.count()
        with self._lock:
            self._beat_at = max(began, self._beat_at or began)

    def count(self) -> int:
        """How many freezes there have been, including one that has only just ended."""
        if self._is_overdue():
            self._note_freeze()
        return self._freezes

    def _is_overdue(self) -> bool:
        beat_at = self._beat_at
        return beat_at is not None and _now() - beat_at > _LONGEST_GAP

    def _note_freeze(self) -> None:
        with self._lock:
            if not self._is_overdue():
                return
            self._freezes += 1  # First, or another thread could find neither a gap nor a freeze.
            self._beat_at = _now()
        for listener in self.listeners.copy():
            listener()


heartbeat = _Heartbeat()
if os.name == "posix":
    os.register_at_fork(after_in_child=heartbeat.reset)


class _ThisThread(threading.local):
    known = 0  # How many freezes it has dealt with.
    interruptible = False


_this_thread = _ThisThread()


def acknowledge() -> None:
    """Say that the calling thread is dealing with every freeze so far."""
    _this_thread.known = heartbeat.count()


def missed() -> bool:
    """Whether there has been a freeze since the calling thread last acknowledged one."""
    return _this_thread.known != heartbeat.count()


def check() -> None:
    """Raise Interrupted after a freeze. A driver calls this just before it touches its device."""
    if _this_thread.interruptible and missed():
        raise Interrupted


@contextmanager
def interruptible() -> Iterator[None]:
    """Outside this block `check` does nothing, so that opening, stopping and closing finish."""
    _this_thread.interruptible = True
    try:
        yield
    finally:
        _this_thread.interruptible = False
