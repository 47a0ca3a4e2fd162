"""A record of when something was stopped, to compare with the stamps of later requests."""

import math
from typing import NamedTuple

from ..model.call import Stamp
from ..model.clock import instant
from ..model.faults import Cause, Refused


class Mark(NamedTuple):
    at: float
    reason: str = ""
    by: Stamp | None = None  # of the request that caused it, if one did
    kind: type[Refused] = Refused
    cause: Cause | None = None

    @property
    def owner(self) -> str:
        return self.by.owner if self.by else ""

    def refusal(self, what: str) -> Refused:
        return self.kind(f"{what}: {self.reason}" if self.reason else what, cause=self.cause)


class Marks:
    """A mark ends what is older than it, except what its own owner sends afterwards.

    The exception lets a queue run a move after an AllStop that it sent itself, though the move was
    submitted earlier. So two marks are enough: the latest, and the latest of any other owner.
    """

    __slots__ = ("_by_another", "latest")

    def __init__(self) -> None:
        self.latest = self._by_another = Mark(-math.inf)

    def add(
        self,
        reason: str,
        by: Stamp | None = None,
        kind: type[Refused] = Refused,
        cause: Cause | None = None,
    ) -> None:
        mark = Mark(instant(), reason, by, kind, cause)
        if mark.owner != self.latest.owner:
            self._by_another = self.latest
        self.latest = mark

    def ending(self, stamp: Stamp, leeway: float = 0.0) -> Mark | None:
        """The mark that has ended a request with this stamp, if one has."""
        mark = self.latest
        if stamp.owner and mark.by and stamp.owner == mark.owner and stamp.sent >= mark.by.sent:
            mark = self._by_another
        return mark if stamp.since + leeway < mark.at else None
