"""What can be known of another process's clock without trusting it to agree with ours."""

import contextlib
import functools
import hashlib
import math
import os
import secrets
from collections import OrderedDict
from pathlib import Path

from msgspec.structs import replace

from dssp.core.call import Stamp

# Quartz is good to some 50 parts in a million, and NTP slews by at most 500.
_DRIFT = 1e-3
_MOST_PINNED = 1024


@functools.cache
def clock_id() -> str:
    """Names this process's `instant`. On Linux all processes share it until the next boot."""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        with contextlib.suppress(OSError):
            boot += os.readlink("/proc/self/ns/time")
        return hashlib.sha256(boot.encode()).hexdigest()[:12]
    return secrets.token_hex(6)


class FarClock:
    """Gives a time that the other clock had certainly reached at some moment of ours.

    A reply stamped `theirs` was stamped before it arrived here. A request stamped from that
    looks older than it is, by the quickest recent trip back, and never younger.
    """

    __slots__ = ("_ours", "_pinned", "_theirs", "is_ours")

    def __init__(self) -> None:
        self.is_ours = False  # it is the very same clock, so there is nothing to estimate
        self._theirs = -math.inf
        self._ours = 0.0
        self._pinned: OrderedDict[float, float] = OrderedDict()

    def identify(self, name: str, theirs: float, asked: float, answered: float) -> None:
        """Take in the other's `clock_id`, with a time that it read between two of ours."""
        self.is_ours = name == clock_id() and asked <= theirs <= answered

    def observe(self, theirs: float, ours: float) -> None:
        if theirs > self._estimate(ours):
            self._theirs, self._ours = theirs, ours

    def at_least(self, ours: float) -> float:
        return ours if self.is_ours else self._estimate(ours)

    def _estimate(self, ours: float) -> float:
        passed = ours - self._ours
        return self._theirs + passed - abs(passed) * _DRIFT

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
        """The start of a long `repeat` must keep its first answer.

        Worked out anew, it would creep back with the drift, or jump ahead after this machine slept.
        """
        known = self._pinned.pop(ours, None)
        theirs = self._pinned[ours] = self._estimate(ours) if known is None else known
        if len(self._pinned) > _MOST_PINNED:
            self._pinned.popitem(last=False)
        return theirs
