"""Whether a node's actuators may move at all."""

import asyncio
import math
from collections.abc import Callable, Sequence

from ..model.call import Stamp
from ..model.clock import instant
from ..model.faults import EmergencyStopped, Refused
from .stops import StopLog

#: A time worked out from another clock errs on the early side. Without this leeway, a command
#: given just after a Release could be taken for one given just before it.
_RELEASE_LEEWAY = 0.1
#: How long a node takes, after a freeze, to read what came in while it was frozen.
_BACKLOG_SECONDS = 0.1


class Interlock:
    """The questions that a guard asks of its node. The subclass `Safety` changes the answers.

    Nothing moves while `emergency`, `suspended`, `closing` or `awaited` is set. Once they are all
    clear, a command is still refused if it is older than the last stop.
    """

    def __init__(self) -> None:
        self.emergency = False
        self.suspended = False
        self.closing = False
        self.awaited: Sequence[str] = ()  # the triggers that have yet to report
        self.triggers_heard = asyncio.Event()
        self.triggers_heard.set()
        self.stops = StopLog()  # emergency stops, and freezes
        #: Deals with a freeze that has just ended, for code that may run before the watchdog does.
        self.notice_freeze: Callable[[], None] = lambda: None
        self._releases = StopLog()
        self._started = instant()
        self._froze = self._thawed = -math.inf  # the last time that the process ran no code

    @property
    def released_at(self) -> float:
        return self._releases.latest.at

    def barred(self, name: str) -> Refused | None:
        """Why an actuator may not move now, whoever asks."""
        if self.emergency:
            return EmergencyStopped(
                f"{name} will not move: the emergency stop is engaged; send Release to estop"
            )
        if self.suspended:
            return EmergencyStopped(f"{name} will not move: the run is suspended, as by Ctrl-Z")
        if self.closing:
            return Refused(f"{name} will not move: the node is stopping")
        if self.awaited:
            waiting = f"the emergency stop is waiting for its trigger {', '.join(self.awaited)}"
            return Refused(f"{name} will not move: {waiting}", cause="triggers")
        return None

    def outdated(self, stamp: Stamp, what: str) -> Refused | None:
        """Why something that began at this stamp has ended, if a stop or a restart came since."""
        if stamp.void:
            return EmergencyStopped(f"{what} is from before its node froze", cause="stop")
        if stamp.began < self._started:
            problem = (
                f"{what} is from before this node started, or dated by an earlier boot's clock"
            )
            return Refused(problem, cause="late")
        if stamp.began <= self.stops.latest.at:
            return self.stops.latest.refusal(f"{what} is from before a stop")
        return None

    def given_while_stopped(self, stamp: Stamp, what: str) -> Refused | None:
        record = self._releases.ending(stamp, _RELEASE_LEEWAY * stamp.from_afar)
        return record and record.refusal(f"{what} is from before the Release")

    def earliest_sending(self, arrived: float) -> float:
        """When a request that does not say so may have been sent, as far as this node can tell."""
        self.notice_freeze()
        return self._froze if self._froze < arrived < self._thawed + _BACKLOG_SECONDS else arrived

    def froze_since(self, moment: float, within: float = math.inf) -> bool:
        self.notice_freeze()
        return self._froze - within < moment < self._thawed
