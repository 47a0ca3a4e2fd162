"""What holds for all of a node's actuators at once: whether they may move, and the last stop."""

import asyncio
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from ..model.call import Stamp
from ..model.clock import instant
from ..model.faults import EmergencyStopped, Refused
from ..service.device import Actuator
from .stops import Marks

if TYPE_CHECKING:
    from .guard import Guard

#: A time worked out from another clock errs on the early side. Without this leeway, a command
#: given just after a Release could be taken for one given just before it.
_RELEASE_LEEWAY = 0.1
#: How long a node that has thawed takes to read what came in while it was frozen.
_BACKLOG_SECONDS = 0.1


def make_all_safe(guards: "Iterable[Guard]") -> None:
    """Outputs only, so it is safe from any thread. One that fails holds up none of the others."""
    failures = []
    for guard in guards:
        if isinstance(service := guard.host.service, Actuator):
            try:
                service.make_safe()
            except BaseException as error:  # sys.exit() in a driver, too
                failures.append((guard.host, error))
    for host, failure in failures:
        host.log.error("%s could not be made safe", host.name, exc_info=failure)


class Safety:
    def __init__(self) -> None:
        self.guards: set[Guard] = set()
        self.emergency = False
        self.closing = False
        self.suspended = False
        self.stops = Marks()  # emergency stops, and freezes
        self.releases = Marks()
        self.awaited: Sequence[str] = ()  # the triggers that have yet to report
        self.triggers_heard = asyncio.Event()
        self.triggers_heard.set()
        #: Deals with a freeze that has just ended, for code that may run before the watchdog does.
        self.notice_freeze: Callable[[], None] = lambda: None
        self._started = instant()
        self._froze = self._thawed = -math.inf

    def bar(self, name: str) -> Refused | None:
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
        mark = self.releases.ending(stamp, _RELEASE_LEEWAY * stamp.from_afar)
        return mark and mark.refusal(f"{what} is from before the Release")

    def earliest_sending(self, arrived: float) -> float:
        """When a request that does not say so may have been sent, as far as this node can tell."""
        self.notice_freeze()
        return self._froze if self._froze < arrived < self._thawed + _BACKLOG_SECONDS else arrived

    def froze_since(self, moment: float, within: float = math.inf) -> bool:
        self.notice_freeze()
        return self._froze - within < moment < self._thawed

    def make_safe(self) -> None:
        make_all_safe(tuple(self.guards))

    def halt(self, reason: str) -> None:
        # Every output first: the bookkeeping of one must not delay the next.
        self.make_safe()
        for guard in tuple(self.guards):
            guard.halt(reason, safe=True)

    def stop(self, reason: str, by: Stamp | None = None) -> None:
        """Halt everything, and end every lease and every intent that there is so far."""
        self.make_safe()
        self.stops.add(reason, by, EmergencyStopped, "stop")
        for guard in tuple(self.guards):
            guard.end_everything(reason)

    def engage(self, by: Stamp | None = None) -> None:
        self.emergency = True
        self.stop("the emergency stop was engaged", by)

    def release(self, by: Stamp) -> None:
        if self.emergency:
            self.emergency = False
            self.releases.add("the emergency stop was engaged", by, EmergencyStopped, "stop")

    def thaw(self, froze: float, reason: str) -> bool:
        """The process ran no code from `froze` until now. Says whether that halted anything.

        With nothing moving it is no full stop, or a handler could not command after a long C call.
        Leases end all the same, and so do repeats and jobs, which ask `froze_since`.
        """
        self._froze, self._thawed = froze, instant()
        if any(guard.moving for guard in self.guards):
            self.stop(reason)
            return True
        for guard in tuple(self.guards):
            guard.leases.clear(reason)
        return False

    def wait_for(self, triggers: Sequence[str]) -> None:
        """Bar motion until this is called with no triggers."""
        before, self.awaited = self.awaited, triggers
        (self.triggers_heard.clear if triggers else self.triggers_heard.set)()
        if triggers and not before and any(guard.active for guard in self.guards):
            self.halt(f"the emergency stop is waiting for its trigger {triggers[0]}")
