"""The safety rules under every actuator: lapse, lease, emergency stop and halt.

A request that writes passes the guard three times: as it arrives (`arrive`), when its turn comes
(`begin`), and when its handler has ended (`succeed` or `abandon`). A command is judged at each of
the first two, since a stop may come while it waits. It may move the actuator only if its stamp is
newer than the last halt and the last emergency stop, nothing bars motion, and the lease allows it.
"""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from msgspec.structs import astuple

from ..changes.edits import Op
from ..changes.transient import writes_live
from ..host.requests import not_running
from ..host.transaction import WRITING, Transaction, current
from ..model.call import Call, Stamp
from ..model.clock import Timer
from ..model.control import Lease, TakeLease
from ..model.faults import (
    EmergencyStopped,
    Fault,
    InvalidValue,
    Refused,
    ServiceFailed,
    Unreachable,
)
from ..model.frozen import MAPPINGS, SEQUENCES
from ..model.messages import Command, Stop
from ..model.plain import spell
from ..model.state import State
from ..service.device import Actuator
from .in_force import InForce
from .leases import Leases
from .safety import make_all_safe
from .stamping import note_command, stamp_of
from .stops import Marks

if TYPE_CHECKING:
    from ..host.host import Host


class Arrival(NamedTuple):
    sent: float  # on the actuator's clock
    stamp: Stamp
    stops: bool


class Guard:
    def __init__(self, host: "Host") -> None:
        self.host = host
        self.leases = Leases(host.name, host.clock, self._lease_changed)
        self.active = False  # commanded since it last halted
        self.in_force: InForce | None = None  # the last command, until a halt
        self._halts = Marks()
        self._halts.add("it had not been created")
        # The senders whose command a stop cut short, and who have not been refused since.
        self._untold: deque[str] = deque(maxlen=16)
        self._arrival = Arrival(0.0, Stamp(0.0, 0.0, 0.0), False)  # of the request in its turn
        self._running: Transaction | None = None  # the handler that may be setting the outputs
        self._running_since: float | None = None  # None if it leaves the command in force as it is
        self._was_active = False  # before the running handler
        self._displaced: InForce | None = None  # the move that the running handler would end
        self._timer: Timer | None = None

    @property
    def commanded_at(self) -> float | None:
        """When the open-ended command in force was last given."""
        return self.in_force.given_at if self.in_force else None

    @property
    def stamp(self) -> Stamp | None:
        """Of the command that it is carrying out."""
        if self._running_since is not None:
            return self._arrival.stamp
        return self.in_force.stamp if self.in_force else None

    @property
    def moving(self) -> bool:
        """Whether its outputs may be on. A move that shows itself as ended has left them safe."""
        ended = self.in_force is not None and self.in_force.stage not in (None, "Started")
        return self.active and (self._running is not None or not ended)

    def caller_stamp(self) -> Stamp | None:
        """Of the request whose handler is calling, if it is one of this actuator's."""
        turn = current.get()
        is_ours = turn is not None and turn.host is self.host and turn.mode == WRITING and turn.open
        return self._arrival.stamp if is_ours else None

    def arrive(self, turn: Transaction, request: Any) -> Arrival:
        """Before a request queues: a stop acts now, and a command that is barred fails now."""
        stamp = stamp_of(turn)
        if isinstance(request, Stop):
            self.halt("", by=stamp)
        elif isinstance(request, Command):
            _check_finite(request)
            self._admit(turn.call, stamp, request)
        sent = self.host.clock.now() - (turn.arrived - stamp.sent)
        return Arrival(sent, stamp, isinstance(request, Stop))

    def _admit(self, call: Call, stamp: Stamp, request: Command[Any] | None) -> None:
        """Raise unless a command may go ahead. None stands for a write that reaches the outputs."""
        host, moves = self.host, request is None or request.moves()
        host.node.safety.notice_freeze()
        untold = stamp.sender in self._untold
        if untold:
            self._untold.remove(stamp.sender)
        if moves and (refusal := self._objection(stamp, untold)):
            note_command(request, stamp, refusal)
            if refusal.cause == "stop":
                host.node.intents.gave_way(stamp, refusal.detail)
            raise refusal
        # A command never waits for a restart: by then it would be an old one.
        if host.status not in ("running", "starting"):
            raise not_running(host)
        if moves and host.problem is not None and host.status == "running":
            raise Unreachable(f"{host.name} has failed: {host.problem}")
        self.leases.check(call.lease)
        if moves and call.lease and self.leases.current is None:
            raise self.leases.ended(call.lease)  # it may have sat in a stalled link ever since

    def _objection(self, stamp: Stamp, untold: bool) -> Refused | None:
        """Why a command with this stamp must not move the actuator, if it must not."""
        name, safety = self.host.name, self.host.node.safety
        what = f"the command for {name}"
        if refusal := safety.outdated(stamp, what) or safety.bar(name):
            return refusal
        if untold:
            return safety.stops.latest.refusal(f"the last command for {name} was cut short")
        if self.host.node.intents.is_canceled(stamp):
            return Refused(f"{what} was canceled")
        if halt := self._halts.ending(stamp):
            how = "halted" if halt.reason else "told to stop"
            return halt.refusal(f"{name} was {how} after this was sent")
        return safety.given_while_stopped(stamp, what)

    def begin(self, turn: Transaction, request: Any, arrival: Arrival) -> None:
        """When a request's turn comes."""
        self._arrival = arrival
        self._displaced = self.in_force if self.in_force and self.in_force.unfinished else None
        if isinstance(request, Command):
            self._admit(turn.call, arrival.stamp, request)
            if request.moves():
                self._start(turn, commands=True)

    def writing(self, turn: Transaction, ops: Sequence[Op]) -> None:
        """A generic write that could reach the outputs is a command like any other."""
        kind, stamp = self.host.type, self._arrival.stamp
        live = any(writes_live(kind.state, op) for op in ops)
        hooked = kind.has_write_hook and any(op.path != ("command_timeout",) for op in ops)
        if turn.atomic and (live or hooked):
            raise Refused("it has a physical effect, which cannot be undone")
        if live or (hooked and self._objection(stamp, untold=False)):
            self._admit(turn.call, stamp, None)
        self.leases.check(turn.call.lease)
        if live or hooked:
            self._start(turn, commands=live or not self.active)

    def take_lease(self, request: TakeLease) -> None:
        stamp, safety = self._arrival.stamp, self.host.node.safety
        safety.notice_freeze()
        if refusal := safety.outdated(stamp, f"the lease on {self.host.name}"):
            note_command(request, stamp, refusal)
            raise refusal
        self.leases.take(request.holder, request.priority, request.duration, stamp.since)

    def _start(self, turn: Transaction, *, commands: bool) -> None:
        """Let a handler at the outputs. Unless it `commands`, it only adjusts what is going on."""
        host, now = self.host, self.host.clock.now()
        age, timeout = now - self._arrival.sent, host.head.command_timeout
        patience = turn.call.timeout or math.inf  # of its sender
        if commands and age > min(timeout or math.inf, patience):
            limit = "its sender's timeout" if age > patience else "its command_timeout"
            problem = f"the command reached {host.name} after its time"
            raise Refused(f"{problem}: it is {age:.2f} s old, past {limit}", cause="late")
        self._running, self._running_since = turn, now if commands else None
        self._was_active, self.active = self.active, True
        # Watched from here, in case the handler sets the outputs and then hangs.
        self._watch()

    def succeed(self, turn: Transaction, request: Any) -> None:
        host, stamp = self.host, self._arrival.stamp
        commanded = self._running is turn and self._running_since is not None
        self._running = self._running_since = None
        if commanded or isinstance(request, Command):
            self._give_up(self._displaced, "it gave way to another command", stamp)
            note_command(request, stamp)
            self.active = commanded
            self.in_force = InForce(host, request, stamp) if commanded else None
        if commanded:
            host.node.intents.reached(stamp, self)
            if host.head.halt_reason:
                host.node.at_once(lambda: host.edit("Update", {"halt_reason": ""}))
        if isinstance(request, Command):
            self._watch()
        else:  # command_timeout may have been written
            self.retime()

    def _give_up(self, move: InForce | None, reason: str, by: Stamp | None) -> None:
        """Tell the intent behind an unfinished move that it has ended, unless that was its wish."""
        if move is not None and (by is None or by.intent != move.stamp.intent):
            self.host.node.intents.gave_way(move.stamp, reason)

    def abandon(self, turn: Transaction, request: Any, error: BaseException) -> None:
        """A handler has failed. Unless it merely said no, nobody knows what the outputs are."""
        ran = self._running is turn
        if ran:
            self._running = self._running_since = None
            self.retime()  # a refused command does not prolong the one before it
        elif not isinstance(request, Command) or request.moves():
            return
        if turn.interruption is not None:
            self.make_safe()
        elif not isinstance(error, Fault) or isinstance(error, ServiceFailed):
            reason = f"a command failed: {error}" if str(error) else "a command was cancelled"
            self.halt(reason, by=self._arrival.stamp, failure=True)
        elif ran:
            self.active = self._was_active

    def _time_left(self) -> float | None:
        """Until the command in force lapses, or None if nothing will."""
        since = self.commanded_at if self._running_since is None else self._running_since
        if since is None or not self.host.head.command_timeout:
            return None
        return float(since + self.host.head.command_timeout - self.host.clock.now())

    def retime(self) -> None:
        """Work out afresh when the command in force lapses."""
        if self._timer:
            self._timer.cancel()
            self._timer = None
        self._watch()

    def _watch(self) -> None:
        if self._timer is None and (left := self._time_left()) is not None:
            self._timer = self.host.clock.call_later(left, self._lapse)

    def _lapse(self) -> None:
        self._timer = None
        self.host.node.safety.notice_freeze()
        left = self._time_left()
        if left is None or left > 1e-9:
            self._watch()
            return
        host, timeout = self.host, self.host.head.command_timeout
        self.halt(f"the last command lapsed after {timeout:g} s", overtake=False)
        host.log.warning(
            "%s stopped: no command came within its command_timeout of %g s. Repeat the command "
            "to keep it going (partner.repeat, or dssp call --repeat)",
            host.name,
            timeout,
        )

    def make_safe(self) -> None:
        make_all_safe([self])

    def end_everything(self, reason: str) -> None:
        """This actuator's part in a stop of the whole node, whose outputs are safe already."""
        stamp, command = self.stamp, self.in_force
        cut_short = self._running is not None or (command is not None and command.under_way)
        if cut_short and stamp and stamp.sender and stamp.sender not in self._untold:
            self._untold.append(stamp.sender)
        self.halt(reason, safe=True, kind=EmergencyStopped)
        self.leases.clear(reason)

    def halt(
        self,
        reason: str,
        *,
        overtake: bool = True,
        safe: bool = False,
        failure: bool = False,
        by: Stamp | None = None,
        kind: type[Refused] = Refused,
    ) -> None:
        """Stop now.

        overtake  Also end what was given before now: waiting commands, repeats and jobs.
        safe      `make_safe` has been called already.
        failure   Something broke. Nobody told it to stop, so its commander may be restarted.
        by        The request that causes it.
        """
        if not safe:
            self.make_safe()
        self.host.node.safety.notice_freeze()
        host, running, was_active = self.host, self._running, self.active
        why = reason or "it was told to stop"
        if self.in_force is not None and self.in_force.unfinished:
            self._give_up(self.in_force, why, by)
        self.active, self.in_force, self._running_since = False, None, None
        if overtake:
            self._halts.add(reason, by, kind, None if failure else "stop")
        self.retime()
        if running is not None:
            cause = self._halts.latest.cause if overtake else None
            running.interrupt(kind(f"{host.name} was halted: {why}", cause=cause))
        service = host.service
        if not isinstance(service, Actuator):
            return
        token = current.set(None)  # whatever becomes of a handler that called this, the halt stands
        try:
            service.on_halt()
            if was_active:
                service.change(halt_reason="".join(filter(str.isprintable, reason)))
        except Exception:
            host.log.exception("%s failed in on_halt", host.name)
        finally:
            current.reset(token)

    def _lease_changed(self, lease: Lease | None, reason: str | None) -> None:
        if reason is not None:
            self.halt(reason, overtake=False)
            self.host.log.info("%s: %s", self.host.name, reason)
        self.host.node.at_once(lambda: self.host.edit("Update", {"lease": lease}))


def _check_finite(value: Any) -> None:
    """Floats in a message are checked as it loads; this covers the structs inside a command."""
    parts: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, State):
        parts = zip(value.__struct_fields__, astuple(value), strict=True)
    elif isinstance(value, SEQUENCES):
        parts = enumerate(value)
    elif isinstance(value, MAPPINGS):
        parts = value.items()
    for key, part in parts:
        try:
            if type(part) is not float:
                _check_finite(part)
            elif not math.isfinite(part):
                raise InvalidValue(f"a command takes finite numbers, got {spell(part)}")
        except Fault as fault:
            raise fault.within(str(key)) from None
