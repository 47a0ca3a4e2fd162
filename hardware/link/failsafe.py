"""Failsafes: what the sentinel process does to a device if this process dies or freezes."""

import atexit
import logging
import os
import select
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from .freezes import BEAT_PERIOD, heartbeat
from .sentinel_handle import SentinelHandle

log = logging.getLogger(__name__)

# From one start of a sentinel to the next. It doubles for as long as they fail.
_SHORTEST_BACKOFF = 0.25
_LONGEST_BACKOFF = 8.0


@dataclass(frozen=True)
class Frames:
    """Bytes for an open port or socket."""

    fd: int
    frames: Sequence[bytes]
    quiet: float
    """Seconds of silence after which the port is free."""
    timeout: float = 0.0
    """Seconds that the device may take to answer a frame, if it answers."""
    units: Sequence[int] = ()
    """Which device answers each frame, so that a dead one does not hold up the others."""
    answer_size: int = 0
    """The bytes in a whole answer, if known. The port is then free sooner, after `gap` seconds."""
    gap: float = 0.0


@dataclass(frozen=True)
class Levels:
    """Levels for the pins of this machine's own header."""

    pins: Mapping[int, bool]
    driven: bool = True
    """Whether any pin is away from its level. If none is, a frozen node is left its pins."""
    exclusive: bool = False
    """Whether it is known that no other process can take the pins while this one lives."""


Failsafe = Frames | Levels


class _Entry(NamedTuple):
    name: str
    failsafe: Failsafe
    fds: Sequence[int]  # Duplicated, since a library may close the original at any time.

    def as_message(self) -> dict[str, Any]:
        message = vars(self.failsafe) | {"name": self.name}
        if isinstance(self.failsafe, Levels):
            return message | {"pins": list(self.failsafe.pins.items())}
        return message | {"frames": [frame.hex() for frame in self.failsafe.frames]}


class _Registry:
    """Holds the failsafes. Its sentinel starts with the first, and ends with this process.

    While there is one, a thread keeps a sentinel running, sends it the heartbeat, and replaces it
    if it ends or stops answering. That thread alone starts processes and waits for answers, and
    it holds no lock meanwhile, so a stuck sentinel never holds up a link.
    """

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[int, _Entry] = {}
        self._unsent: set[int] = set()
        self._waiting: dict[int, Future[None]] = {}
        self._sentinel: SentinelHandle | None = None
        self._killed: list[subprocess.Popen[bytes]] = []
        self._supervising = self._finished = False
        self._missing = False  # One has been lost or would not start, and none has answered since.
        self._lost = self._replaced = 0
        self._started_at = self._backoff = 0.0

    def register(self, owner: object, name: str, failsafe: Failsafe | None) -> Future[None]:
        """Replace the failsafe of `owner`, or with None revoke it. This never waits.

        The future is done once the sentinel has it, or once it is clear that there is none.
        """
        key, done = id(owner), Future[None]()
        done.set_result(None)
        earlier = self._entries.get(key)
        if os.name != "posix" or failsafe == (earlier.failsafe if earlier else None):
            return self._waiting.get(key, done)
        fds = [os.dup(failsafe.fd)] if isinstance(failsafe, Frames) else []
        with self._lock:
            if failsafe is None:
                del self._entries[key]
            else:
                self._entries[key] = _Entry(name, failsafe, fds)
            self._unsent.add(key)
            future = self._waiting.setdefault(key, Future())
            if not self._supervising:
                self._supervising = True
                heartbeat.start()
                threading.Thread(target=self._supervise, name="dssp heartbeat", daemon=True).start()
            self._exchange()
        for fd in earlier.fds if earlier else ():
            os.close(fd)
        return future

    def wait_for_sentinel(self, owner: object) -> None:
        """After a freeze, return when the sentinel is not using the device of `owner`.

        The sentinel says that it is busy, then looks once more for a sign of life, and only then
        acts. This gives a sign of life, then looks whether it is busy. So one always sees the
        other, and the only wait is for a sentinel that is already sending the stop.
        """
        while True:
            with self._lock:
                if (sentinel := self._sentinel) is None:
                    return
                sentinel.ping()
                sentinel.listen()
                if sentinel.fault or id(owner) not in sentinel.busy:
                    return
            time.sleep(0.005)

    def health(self) -> tuple[bool, Mapping[str, Any]]:
        """Whether the failsafes have a sentinel, and what `/health` should add."""
        missing = self._missing and bool(self._entries)
        if not missing and not self._replaced:
            return True, {}
        status = "missing" if self._missing else "running"
        return not missing, {"sentinel": {"status": status, "replaced": self._replaced}}

    def _supervise(self) -> None:
        beat_at = 0.0
        while self._is_needed():
            may_start = time.monotonic() >= self._started_at + self._backoff
            if self._sentinel is None and self._entries and may_start:
                self._start()
            if time.monotonic() >= beat_at:
                beat_at = time.monotonic() + BEAT_PERIOD
                heartbeat.beat(self._beat)
            self._wait(max(0.0, beat_at - time.monotonic()))
            self._review()

    def _is_needed(self) -> bool:
        with self._lock:
            self._supervising = bool(self._entries or self._waiting) and not self._finished
            if not self._supervising:
                heartbeat.stop()
            return self._supervising

    def _start(self) -> None:
        self._started_at = time.monotonic()
        self._backoff = min(_LONGEST_BACKOFF, max(_SHORTEST_BACKOFF, 2 * self._backoff))
        try:
            sentinel = SentinelHandle()
        except OSError as error:
            self._note_missing(f"cannot start ({error})")
            return
        with self._lock:
            self._sentinel, self._unsent = sentinel, set(self._entries)
            self._exchange()

    def _beat(self) -> None:
        with self._lock:
            if self._sentinel is not None:
                self._sentinel.beat()

    def _wait(self, seconds: float) -> None:
        """Until the sentinel answers or ends."""
        poll = select.poll()
        if self._sentinel is not None:
            with suppress(ValueError):  # Closed, as the process exits.
                poll.register(self._sentinel.socket, select.POLLIN)
        poll.poll(1000 * seconds)

    def _exchange(self) -> None:
        """Tell the sentinel what has changed, and hear what it has said. Needs the lock."""
        if (sentinel := self._sentinel) is None:
            return
        for key in tuple(self._unsent):
            entry = self._entries.get(key)
            message, fds = (entry.as_message(), entry.fds) if entry else ({}, ())
            if sentinel.send_failsafe(key, message, fds):
                self._unsent.remove(key)
        sentinel.listen()

    def _review(self) -> None:
        with self._lock:
            self._exchange()
            sentinel = self._sentinel
            if sentinel is not None and sentinel.fault:
                self._sentinel = None
            done = [self._waiting.pop(key) for key in tuple(self._waiting) if self._is_heard(key)]
        if sentinel is not None and not self._finished:
            if self._sentinel is None:
                self._kill(sentinel)
            elif sentinel.has_answered:
                self._note_running()
        self._killed = [process for process in self._killed if process.poll() is None]
        for future in done:
            future.set_result(None)

    def _is_heard(self, key: int) -> bool:
        sentinel = self._sentinel
        return sentinel is None or (key not in self._unsent and sentinel.has_acknowledged(key))

    def _kill(self, sentinel: SentinelHandle) -> None:
        sentinel.kill()
        self._killed.append(sentinel.process)
        self._lost += sentinel.has_answered
        self._note_missing(sentinel.fault if sentinel.has_answered else "cannot start")

    def _note_missing(self, why: str | None) -> None:
        if not self._missing:
            self._missing = True
            _warn(
                f"the sentinel {why}. Until another runs, outputs will stay on if this process "
                "is killed or frozen"
            )

    def _note_running(self) -> None:
        self._backoff = _SHORTEST_BACKOFF
        if self._missing:
            self._replaced, self._missing = self._lost, False
            _warn("a new sentinel is running")

    def reset_after_fork(self) -> None:
        """A forked child must not keep the socket open, or the sentinel would notice no death."""
        if self._sentinel is not None:
            self._sentinel.socket.close()
        self._reset()

    def finish(self) -> None:
        with self._lock:
            self._finished = True
            sentinel, self._sentinel = self._sentinel, None
        if sentinel is not None:
            sentinel.socket.close()
            with suppress(subprocess.TimeoutExpired):
                sentinel.process.wait(1)


def _warn(message: str) -> None:
    """On a thread of its own, since a log that stalled the heartbeat would pass for a freeze."""
    with suppress(RuntimeError):  # No thread to be had.
        threading.Thread(target=log.warning, args=(message,), daemon=True).start()


_registry = _Registry()
register_failsafe, wait_for_sentinel = _registry.register, _registry.wait_for_sentinel
health = _registry.health
atexit.register(_registry.finish)
if os.name == "posix":
    os.register_at_fork(after_in_child=_registry.reset_after_fork)
