"""A thread that halts the actuators when the event loop is blocked, or the process was frozen.

The loop is blocked when it misses its heartbeats while this thread still runs. The process is
frozen when neither runs: under SIGSTOP, or in a C call that keeps the GIL. Nothing in the process
can act then, so the sentinel stops the hardware, and a stop is declared here afterwards.
"""

import asyncio
import contextlib
import logging
import sys
import threading

from ..model.clock import instant
from ..service.service import Service
from .guard import Guard, make_all_safe
from .safety import Safety

_log = logging.getLogger("dssp")
_BEAT = 0.1
_LONGEST_SLEEP = 0.25
_FROZEN_SECONDS = 0.5  # less than the sentinel waits, so that it never acts unknown to the node
_UNKNOWN = "something"


class Watchdog:
    """The loop sets `_due` at each heartbeat, and the thread trips if that is long past."""

    def __init__(self, safety: Safety, limit: float) -> None:
        self.lag = 0.0  # how late the last beat was, in seconds
        self.blocks = 0
        self._safety = safety
        self._limit = limit
        self._loop = asyncio.get_running_loop()
        self._loop_thread = threading.get_ident()
        self._due = self._last_ran = instant()
        self._froze: float | None = None  # when a freeze began that the loop has yet to deal with
        self._ran_lock = threading.Lock()
        self._tripped = False
        self._closed = threading.Event()
        self._beat()
        safety.detect_freezes(self._notice_freeze)
        self._thread = threading.Thread(target=self._watch, name="dssp watchdog", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._safety.detect_freezes(lambda: None)
        self._closed.set()
        self._timer.cancel()
        self._thread.join(_LONGEST_SLEEP)  # it may have yet to log why it halted something

    def _beat(self) -> None:
        now = instant()
        self.lag, self._due, self._tripped = max(0.0, now - self._due), now + _BEAT, False
        self._timer = self._loop.call_later(_BEAT, self._beat)
        self._notice_freeze()

    def _note_running(self) -> bool:
        """Both threads call this. Return whether neither had run for long enough to be a freeze."""
        with self._ran_lock:
            last, self._last_ran = self._last_ran, instant()
            if thawed := self._last_ran - last > _FROZEN_SECONDS:
                self._froze = self._froze or last
        return thawed

    def _notice_freeze(self) -> None:
        self._note_running()
        if (froze := self._froze) is not None:
            self._froze, reason = None, f"the node was frozen for {instant() - froze:.1f} s"
            if self._safety.thaw(froze, reason):
                _log.warning("%s, so the actuators were halted. Nothing resumes by itself", reason)

    def _watch(self) -> None:
        look_at = 0.0
        suspects: set[Guard] = set()
        while not self._closed.wait(min(max(look_at - instant(), _BEAT / 2), _LONGEST_SLEEP)):
            if self._note_running():
                self._after_freeze()
            if instant() < (look_at := max(look_at, self._blocked_at())):
                continue
            moving = {guard for guard in self._safety.all_guards() if guard.active}
            if not self._tripped:
                self._tripped = True
                self.blocks += 1
                self._trip(moving)
            elif moving & suspects:  # the culprit may have commanded it since, without yielding
                self._trip(moving, again=True)
            look_at, suspects = instant() + self._limit, moving

    def _after_freeze(self) -> None:
        make_all_safe(guard for guard in self._safety.all_guards() if guard.moving)
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self._notice_freeze)
        if self._culprit() == _UNKNOWN:  # the loop is not to blame for the beats that it missed
            self._due = instant()

    def _trip(self, moving: set[Guard], *, again: bool = False) -> None:
        make_all_safe(moving)
        culprit = self._culprit()
        if moving and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._safety.halt, f"{culprit} blocked the event loop")
        # With nothing moving and no service to blame, it is an import or a busy machine.
        _log.log(
            logging.WARNING if (moving or culprit != _UNKNOWN) and not again else logging.DEBUG,
            "%s has blocked the event loop for over %g s%s. Give slow work a thread",
            culprit,
            self._limit,
            ", so the actuators were halted" if moving else "",
        )

    def _blocked_at(self) -> float:
        """When the loop will count as blocked, unless it beats first."""
        return self._due - _BEAT + max(self._limit, 2 * _BEAT)

    def _culprit(self) -> str:
        frame = sys._current_frames().get(self._loop_thread)
        while frame is not None:
            owner = frame.f_locals.get("self")
            if isinstance(owner, Service) and hasattr(owner, "_dssp_runtime"):
                code = frame.f_code
                return f"{owner.name} ({code.co_name}, {code.co_filename}:{frame.f_lineno})"
            frame = frame.f_back
        return _UNKNOWN
