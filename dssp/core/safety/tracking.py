"""What each `Intent` has set moving from this node, so that it can be followed and canceled.

A node knows which of its own actuators are carrying out an intent, and the services elsewhere that
it passed the intent on to. It answers for the first and asks the second, which do the same. So it
does not matter through which groups, batches, handlers or nodes a command found its way.

The two requests for this need no rights. They reach only what the intent itself set moving, and
its id is known only to those that it has passed through.
"""

import asyncio
import contextlib
import dataclasses
import logging
import weakref
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import Any

from ..host.transaction import detach
from ..model.call import Call, Stamp
from ..model.clock import instant
from ..model.control import Halt
from ..model.faults import Fault, InsufficientResources, MessageNotSupported, Refused, Unreachable
from ..model.generic import Named, Request
from ..service.endpoint import Endpoint
from .safety import Safety

_log = logging.getLogger("dssp")

# No class can have these names, so no service has such a message.
CANCEL, PROGRESS = "Intent.Cancel", "Intent.Progress"
_MOST_INTENTS = 4096
_TEMPORARY = Unreachable, InsufficientResources
_TIMEOUT = 2.0
_AGAIN_SECONDS = 0.25
_GIVE_UP_SECONDS = 600.0


@dataclasses.dataclass
class Trail:
    """The tracker's record of one intent."""

    elsewhere: set[Endpoint] = dataclasses.field(default_factory=set)
    gave_way: str | None = None
    canceled: bool = False
    asking: bool = False  # so that nodes that passed it to each other do not ask in circles


class Tracker:
    def __init__(
        self, safety: Safety, request: Callable[[str, Request, Call], Awaitable[Any]]
    ) -> None:
        self._safety = safety
        self._request = request
        # A trail lasts as long as its `Intent`. One from another node lasts while it is recent.
        self._trails: weakref.WeakValueDictionary[str, Trail] = weakref.WeakValueDictionary()
        self._recent: OrderedDict[str, Trail] = OrderedDict()
        self._canceling: set[asyncio.Task[None]] = set()

    def trail(self, stamp: Stamp) -> Trail:
        trail = self._recent[stamp.intent] = self._trails.setdefault(stamp.intent, Trail())
        self._recent.move_to_end(stamp.intent)
        if len(self._recent) > _MOST_INTENTS:
            self._recent.popitem(last=False)
        return trail

    def passed_on(self, stamp: Stamp, service: Endpoint) -> None:
        if stamp.intent:
            trail = self.trail(stamp)
            if trail.canceled:
                raise Refused(f"the request for {service.name} was canceled")
            trail.elsewhere.add(service)

    def gave_way(self, stamp: Stamp, reason: str) -> None:
        if stamp.intent:
            trail = self.trail(stamp)
            trail.gave_way = trail.gave_way or reason

    def is_canceled(self, stamp: Stamp) -> bool:
        return bool(stamp.intent) and self.trail(stamp).canceled

    def answer(self, message: Request, stamp: Stamp) -> Awaitable[Any] | None:
        """None unless it is one of the two requests that another node makes of a tracker."""
        if not (isinstance(message, Named) and message.name in (CANCEL, PROGRESS)):
            return None
        return self.cancel(stamp) if message.name == CANCEL else self.progress(stamp)

    async def progress(self, stamp: Stamp) -> float | None:
        """How far the slowest move has got, or None if none is under way."""
        trail = self.trail(stamp)
        if trail.asking:
            return None
        trail.asking = True
        try:
            found = await asyncio.gather(*(self._ask(each, stamp) for each in trail.elsewhere))
        finally:
            trail.asking = False
        for guard in self._safety.all_guards():
            move = guard.in_force
            if move is not None and move.stamp.intent == stamp.intent and move.unfinished:
                found.append(getattr(guard.host.head, "progress", 0.0))
                if move.stage != "Started":
                    self.gave_way(stamp, f"{guard.host.name} gave the move up")
        if trail.gave_way is not None:
            raise Refused(trail.gave_way, cause="stop")
        return min((each for each in found if isinstance(each, int | float)), default=None)

    async def _ask(self, service: Endpoint, stamp: Stamp) -> Any:
        try:
            return await service.request(Named(PROGRESS), Call(timeout=_TIMEOUT, stamp=stamp))
        except _TEMPORARY:
            return 0.0  # for all that we know, it is still moving
        except Fault as fault:
            if fault.cause == "stop":
                raise
            return None  # a node that does not keep track

    async def cancel(self, stamp: Stamp) -> None:
        """Halt the actuators that are still carrying the intent out, and refuse what is to come."""
        trail = self.trail(stamp)
        if trail.canceled:
            return
        trail.canceled = True
        now = instant()
        call = Call(timeout=_TIMEOUT, stamp=Stamp(now, now, now, stamp.owner, "", stamp.intent))
        halts = [
            self._halt(guard.host.name, call)
            for guard in self._safety.all_guards()
            if guard.stamp is not None and guard.stamp.intent == stamp.intent
        ]
        # Each goes on by itself, whatever becomes of the caller.
        tells = [self._tell(service, call) for service in trail.elsewhere]
        if tasks := [detach(work, self._canceling) for work in (*halts, *tells)]:
            await asyncio.wait(tasks, timeout=_TIMEOUT)

    async def _halt(self, actuator: str, call: Call) -> None:
        with contextlib.suppress(Fault):  # a Stop has acted before anything can go wrong with it
            await self._request(actuator, Halt(), call)

    async def _tell(self, service: Endpoint, call: Call) -> None:
        """Retry until it has heard. However late that is, it halts only this intent's moves."""
        message, warned, give_up = CANCEL, False, instant() + _GIVE_UP_SECONDS
        while True:
            try:
                await service.request(Named(message), call)
                return
            except Fault as fault:
                if message == CANCEL and isinstance(fault, MessageNotSupported):
                    message = "Halt"  # a node that does not keep track
                    continue
                if not isinstance(fault, _TEMPORARY) or instant() > give_up:
                    _log.error("could not cancel at %s: %s", service.name, fault)
                    return
                if not warned:
                    _log.warning("cannot cancel at %s yet: %s. Trying again", service.name, fault)
            warned = True
            await asyncio.sleep(_AGAIN_SECONDS)

    def close(self) -> None:
        for task in self._canceling:
            task.cancel()
