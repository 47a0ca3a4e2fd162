"""A record of when something was stopped, to compare with the stamps of later requests."""

import math
from typing import NamedTuple

from ..model.call import Stamp
from ..model.clock import instant
from ..model.faults import Cause, Refused


class StopRecord(NamedTuple):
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


class StopLog:
    """A stop ends every older request, except those that the stop's owner sends afterwards.

    The exception lets a queue run a move after an AllStop that it sent itself, though the move was
    submitted earlier. So two records are enough: the latest, and the latest of any other owner.
    """

    def __init__(self) -> None:
        self.latest = self._by_another = StopRecord(-math.inf)

    def add(
        self,
        reason: str,
        by: Stamp | None = None,
        kind: type[Refused] = Refused,
        cause: Cause | None = None,
    ) -> None:
        record = StopRecord(instant(), reason, by, kind, cause)
        if record.owner != self.latest.owner:
            self._by_another = self.latest
        self.latest = record

    def ending(self, stamp: Stamp, leeway: float = 0.0) -> StopRecord | None:
        """The stop that has ended a request with this stamp, if one has."""
        record = self.latest
        if (
            stamp.owner
            and record.by
            and stamp.owner == record.owner
            and stamp.sent >= record.by.sent
        ):
            record = self._by_another
        return record if stamp.since + leeway < record.at else None
