"""Working out a request's `Stamp` from the code that makes it.

An author never sees a stamp. A command that a handler sends is as old as the request that the
handler is answering, and one that an actuator sends to its parts is as old as the command that it
is carrying out. So a stop ends a whole chain of calls, wherever in it the command has got to.
"""

import contextvars
from typing import Any

from msgspec.structs import replace

from ..model.call import Stamp
from ..model.clock import instant
from ..model.control import TakeLease
from ..model.faults import EmergencyStopped, Refused
from ..model.messages import Command
from .host import Host
from .transaction import AUTOCOMMIT, Hosted, Transaction, current

#: A task that commanded this shortly before its node froze was cut short by the freeze.
_COMMANDING_SECONDS = 1.0


class Sender:
    """Stamps the requests of a group of tasks, which have no handler to take their age from.

    A service's main sender is for `run()` and what that spawns, and lasts through restarts. Each
    task that a handler spawns gets one of its own.

    While `_began` is set, their commands count as that old: as old as the request that the handler
    answered, or as the failure before a restart. It is cleared once a command has been refused for
    its age, since the service then knows of the stop.
    """

    __slots__ = ("_began", "_host", "_id", "_main", "_moved_at", "_restarted", "moves_unasked")

    def __init__(self, host: Host, main: "Sender | None" = None, began: float | None = None):
        self.moves_unasked = False  # the service has tried to move something of its own accord
        self._host = host
        self._id = host.env.new_id()
        self._main = main
        self._began = began
        self._restarted = False  # then `_began` is also cleared when a command is accepted
        self._moved_at: float | None = None  # when it sent its last accepted command, if that moved

    def for_new_task(self) -> "Sender":
        """Ask the main sender, from the code that spawns the task."""
        if (handler := self._host.handler()) is not None:
            return Sender(self._host, self, stamp_of(handler).began)
        spawner = sender.get()
        return spawner if spawner is not None and spawner._host is self._host else self

    def stamp(self, now: float) -> Stamp:
        host, moved_at = self._host, self._moved_at
        if host.hooks is not None:
            asked = host.hooks.stamp or Stamp(now, now, now, sender=self._id)
            return _made_by_actuator(host, asked, now)
        void = moved_at is not None and host.env.stops.froze_since(moved_at, _COMMANDING_SECONDS)
        return Stamp(self._began or now, now, now, sender=self._id, void=void)

    def note(self, request: Any, stamp: Stamp, refusal: Refused | None) -> None:
        moves = isinstance(request, Command) and request.moves()
        if stamp.sender == self._id and (moves or (refusal and not isinstance(request, TakeLease))):
            (self._main or self).moves_unasked = True
        if refusal is None:
            if isinstance(request, Command):
                self._moved_at = stamp.sent if moves else None
            if moves and self._restarted:
                self._began, self._restarted = None, False
        elif refusal.cause in ("stop", "late") or isinstance(refusal, EmergencyStopped):
            self._began = self._moved_at = None

    def restarting(self, failed_at: float, *, was_unanswered: bool) -> None:
        """Make the first command after a restart as old as the failure, so a stop refuses it."""
        # If it failed for want of an answer, a stop may have come while it waited for one.
        moments = self._began, failed_at, self._moved_at if was_unanswered else None
        self._began, self._restarted = min(filter(None, moments)), True


sender = contextvars.ContextVar[Sender | None]("sender", default=None)


def note_command(request: Any, stamp: Stamp, refusal: Refused | None = None) -> None:
    """Tell the calling task's sender how an actuator has answered, here or on another node."""
    if (who := sender.get()) is not None:
        who.note(request, stamp, refusal)


def new_stamp() -> Stamp:
    """The stamp for a request that the calling code makes now."""
    return _made_in(current.get(), instant())


def stamp_of(handler: Transaction) -> Stamp:
    """The stamp of the request that a handler answers. Call it in the task that made that."""
    if handler.call.stamp is not None:
        return handler.call.stamp
    sent = handler.arrived
    if handler.parent is None and handler.call.caller is not None:
        sent = handler.host.env.stops.earliest_sending(sent)
    return _made_in(handler.parent, sent)


def passed_on(handler: Transaction) -> Stamp:
    """The stamp for the requests that a handler makes on behalf of its caller, as one sequence."""
    asked, owner = stamp_of(handler), f"{handler.host.env.id}-{handler.arrived!r}"
    return asked if asked.owner else replace(asked, owner=owner)


def _made_in(handler: Transaction | None, now: float) -> Stamp:
    if handler is None or not handler.open or handler.mode == AUTOCOMMIT:
        who = sender.get()
        return Stamp(now, now, now) if who is None else who.stamp(now)
    host = handler.host
    if host.type.is_actuator:
        return _made_by_actuator(host, stamp_of(handler), now)
    if host.type.cls.delegates:  # the time that the request spent on its way here still counts
        asked = passed_on(handler)
        return replace(asked, sent=asked.sent + now - handler.arrived)
    asked = stamp_of(handler)
    if asked.intent:  # the handler does a job's work, and is ended with the job
        return replace(asked, sent=now, void=asked.void or host.env.stops.froze_since(asked.began))
    # Any other handler has commands of its own to give, and may give one after somebody's halt.
    return Stamp(asked.began, now, now, asked.owner, asked.sender, void=asked.void)


def _made_by_actuator(host: Hosted, asked: Stamp, now: float) -> Stamp:
    # Whether the command came after the last Release was judged when this actuator took it.
    since, owner = max(asked.since, host.env.stops.released_at), host.revisions.feed.epoch
    return Stamp(asked.began, since, now, owner, asked.sender, "", asked.from_afar)
