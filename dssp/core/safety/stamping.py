"""Working out a request's `Stamp` from the code that makes it.

An author never sees a stamp. A command that a handler sends is as old as the request that the
handler is answering, and one that an actuator sends to its parts is as old as the command that it
is carrying out. So a stop ends a whole chain of calls, wherever in it the command has got to.
"""

import contextvars
import dataclasses
from typing import TYPE_CHECKING, Any

from msgspec.structs import replace

from ..host.transaction import FREE, Transaction, current
from ..model.call import Stamp
from ..model.clock import instant
from ..model.control import TakeLease
from ..model.faults import EmergencyStopped, Refused
from ..model.messages import Command

if TYPE_CHECKING:
    from ..host.host import Host

#: A task that commanded this shortly before its node froze was cut short by the freeze.
_COMMANDING_SECONDS = 1.0


@dataclasses.dataclass(slots=True)
class Sender:
    """Some tasks of one service: `run()` and what it spawns, or what one handler spawns."""

    host: "Host"
    id: str
    #: Its commands count as this old until one has been refused for it: as old as the request
    #: that the handler answered, or as the failure before a restart. None is as old as each is.
    began: float | None = None
    restarted: bool = False  # then `began` also ends with the first command that is accepted
    moved_at: float | None = None  # when it sent the last command that was accepted, if that moved
    moves_unasked: bool = False  # the service has tried to move something of its own accord


sender: contextvars.ContextVar[Sender | None] = contextvars.ContextVar("sender", default=None)


def note_command(request: Any, stamp: Stamp, refusal: Refused | None = None) -> None:
    """How an actuator has answered the calling task, here or on another node."""
    who = sender.get()
    if who is None:
        return
    moves = isinstance(request, Command) and request.moves()
    if stamp.sender == who.id and (moves or (refusal and not isinstance(request, TakeLease))):
        who.host.sender.moves_unasked = True
    if refusal is None and isinstance(request, Command):
        who.moved_at = stamp.sent if moves else None
        if moves and who.restarted:
            who.began, who.restarted = None, False
    elif refusal and (refusal.cause in ("stop", "late") or isinstance(refusal, EmergencyStopped)):
        who.began = who.moved_at = None  # if it now goes on, it does so knowingly


def new_stamp() -> Stamp:
    """For a request that the calling code makes now."""
    return _made_in(current.get(), instant())


def stamp_of(turn: Transaction) -> Stamp:
    """Of the request that a turn answers. Call it in the task that made the request."""
    if turn.call.stamp is not None:
        return turn.call.stamp
    sent = turn.arrived
    if turn.parent is None and turn.call.caller is not None:
        sent = turn.host.node.safety.earliest_sending(sent)
    return _made_in(turn.parent, sent)


def passed_on(turn: Transaction) -> Stamp:
    """For the requests that a handler makes on behalf of its caller, as one sequence."""
    asked = stamp_of(turn)
    return asked if asked.owner else replace(asked, owner=f"{turn.host.node.id}-{turn.arrived!r}")


def _made_in(handler: Transaction | None, now: float) -> Stamp:
    if handler is None or not handler.open or handler.mode == FREE:
        return _made_in_task(now)
    host = handler.host
    if host.guard is not None:
        return _made_by_actuator(host, stamp_of(handler), now)
    if host.type.cls.delegates:  # the time that the request spent on its way here still counts
        asked = passed_on(handler)
        return replace(asked, sent=asked.sent + now - handler.arrived)
    asked = stamp_of(handler)
    if asked.intent:  # the handler does a job's work, and is ended with the job
        return replace(
            asked, sent=now, void=asked.void or host.node.safety.froze_since(asked.began)
        )
    # Any other has commands of its own to give, and may well give one after somebody's halt.
    return Stamp(asked.began, now, now, asked.owner, asked.sender, void=asked.void)


def _made_in_task(now: float) -> Stamp:
    who = sender.get()
    if who is None:
        return Stamp(now, now, now)
    if (guard := who.host.guard) is not None:
        return _made_by_actuator(who.host, guard.stamp or Stamp(now, now, now, sender=who.id), now)
    safety = who.host.node.safety
    void = who.moved_at is not None and safety.froze_since(who.moved_at, _COMMANDING_SECONDS)
    return Stamp(who.began or now, now, now, sender=who.id, void=void)


def _made_by_actuator(host: "Host", asked: Stamp, now: float) -> Stamp:
    # Whether the command came after the last Release was judged when this actuator took it.
    since = max(asked.since, host.node.safety.releases.latest.at)
    return Stamp(asked.began, since, now, host.feed.epoch, asked.sender, "", asked.from_afar)
