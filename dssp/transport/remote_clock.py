"""Estimates another process's clock, so that a command's age can be judged where it arrives."""

import contextlib
import functools
import hashlib
import math
import os
import secrets
from collections import OrderedDict, deque
from pathlib import Path

from msgspec.structs import replace

from ..core.model.call import Stamp

# Quartz is good to some 50 parts in a million, and NTP slews by at most 500.
_DRIFT = 1e-3
_MOST_KEPT = 1024
_KEEP_EVERY_SECONDS = 5.0


@functools.cache
def clock_id() -> str:
    """Identifies the clock behind `instant`. On Linux all processes share it until a reboot."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        with contextlib.suppress(OSError):
            boot += os.readlink("/proc/self/ns/time")
        return hashlib.sha256(boot.encode()).hexdigest()[:12]
    return secrets.token_hex(6)


def _extrapolate(ours: float, theirs: float, moment: float) -> float:
    """The least that their clock shows at a moment of ours, given what it showed at another."""
    passed = moment - ours
    return theirs + passed - abs(passed) * _DRIFT


class RemoteClock:
    """A lower bound on a remote clock, learnt from the times that its replies carry.

    A reply's time was read before the reply arrived, so the estimate lags by the quickest recent
    trip back. A request stamped with it may look older than it is, but never younger.
    """

    __slots__ = ("_earlier", "_ours", "_pinned", "_theirs", "is_ours")

    def __init__(self) -> None:
        self.is_ours = False  # it is the very same clock, so there is nothing to estimate
        self._theirs = -math.inf
        self._ours = 0.0
        self._earlier: deque[tuple[float, float]] = deque(maxlen=_MOST_KEPT)  # ours, and theirs
        self._pinned: OrderedDict[float, float] = OrderedDict()

    def identify(self, name: str, theirs: float, asked: float, answered: float) -> None:
        """Note the other's `clock_id`, and a time that it read between `asked` and `answered`."""
        self.is_ours = name == clock_id() and asked <= theirs <= answered

    def observe(self, theirs: float, ours: float) -> None:
        if theirs > self._estimate(ours):
            self._theirs, self._ours = theirs, ours
            if not self._earlier or ours > self._earlier[-1][0] + _KEEP_EVERY_SECONDS:
                self._earlier.append((ours, theirs))

    def at_least(self, ours: float) -> float:
        return ours if self.is_ours else self._estimate(ours)

    def _estimate(self, ours: float) -> float:
        return _extrapolate(self._ours, self._theirs, ours)

    def _recall(self, ours: float) -> float:
        """For a moment long past, such as a job's start, the readings of that time bound best."""
        is_old = ours < self._ours - _KEEP_EVERY_SECONDS
        known = (*self._earlier, *self._pinned.items()) if is_old else ()
        return max([self._estimate(ours), *(_extrapolate(*pair, ours) for pair in known)])

    def translate(self, stamp: Stamp) -> Stamp:
        """A stamp with its times on the other clock."""
        if self.is_ours:
            return stamp
        sent = self._estimate(stamp.sent)
        began, since = (
            sent if t == stamp.sent else self._pin(t) for t in (stamp.began, stamp.since)
        )
        return replace(stamp, began=began, since=since, sent=sent, from_afar=True)

    def _pin(self, ours: float) -> float:
        """Translate a time once only, as the start of a long `repeat` needs.

        Worked out anew, it would creep back with the drift, or jump ahead after this machine slept.
        """
        known = self._pinned.pop(ours, None)
        theirs = self._pinned[ours] = self._recall(ours) if known is None else known
        if len(self._pinned) > _MOST_KEPT:
            self._pinned.popitem(last=False)
        return theirs
