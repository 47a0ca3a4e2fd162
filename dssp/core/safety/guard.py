"""The safety rules under every actuator: command timeout, lease, emergency stop and halt."""

import math
import sys
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from msgspec.structs import astuple

from ..changes.edits import Op
from ..changes.transient import writes_live
from ..host.hooks import Arrival, RequestHooks
from ..host.host import Host
from ..host.stamping import note_command, stamp_of
from ..host.transaction import WRITE, Transaction, at_once, current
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
    is_due_to_stop,
)
from ..model.frozen import MAPPINGS, SEQUENCES, is_array
from ..model.messages import Command, Stop
from ..model.plain import spell
from ..model.state import State
from ..service.device import Actuator
from .in_force import InForce
from .interlock import Interlock
from .leases import Leases
from .stops import StopLog


class Intents(Protocol):
    def is_canceled(self, stamp: Stamp) -> bool: ...
    def gave_way(self, stamp: Stamp, reason: str) -> None: ...


class Guard(RequestHooks):
    """Decides whether each command may move one actuator, and halts it when control is lost.

    A command moves it only if its stamp is newer than the last halt and the last emergency stop,
    and the interlock and the lease allow it. That is checked as the command arrives, and again
    once it has the write lock, since a stop may come while it waits.

    at rest   `active` is False. The outputs are safe.
    starting  `_running` is the handler that is setting the outputs. A halt interrupts it.
    moving    `in_force` is the last command. Unless it is a Move, `_timer` makes it lapse.

    `halt` leads from each of these to rest.
    """

    def __init__(self, host: Host, interlock: Interlock, intents: Intents) -> None:
        self.host = host
        self.leases = Leases(host.name, host.clock, self._lease_changed)
        self.active = False
        self.in_force: InForce | None = None
        self._interlock = interlock
        self._intents = intents
        self._halts = StopLog()
        self._halts.add("it had not been created")
        # The senders whose command a stop cut short, and who have not been refused since.
        self._untold: deque[str] = deque(maxlen=16)
        self._arrival = Arrival(0.0, Stamp(0.0, 0.0, 0.0))  # of the request that has the lock
        self._running: Transaction | None = None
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

    def check(self, request: Any) -> None:
        if isinstance(request, Command):
            _check_finite(request)

    def arrive(self, transaction: Transaction, request: Any) -> Arrival:
        """A stop acts now, and a command that is barred fails now."""
        stamp = stamp_of(transaction)
        if isinstance(request, Stop):
            self.halt("", by=stamp)
        elif isinstance(request, Command):
            self._admit(transaction.call, stamp, request)
        sent = self.host.clock.now() - (transaction.arrived - stamp.sent)
        return Arrival(sent, stamp)

    def _admit(self, call: Call, stamp: Stamp, request: Command[Any] | None) -> None:
        """Raise unless a command may go ahead. None stands for a write that reaches the outputs."""
        host, moves = self.host, request is None or request.moves()
        self._interlock.notice_freeze()
        untold = stamp.sender in self._untold
        if untold:
            self._untold.remove(stamp.sender)
        if moves and (refusal := self._objection(stamp, untold)):
            note_command(request, stamp, refusal)
            if refusal.cause == "stop":
                self._intents.gave_way(stamp, refusal.detail)
            raise refusal
        # A command never waits for a restart: by then it would be an old one.
        if host.status not in ("running", "starting"):
            raise host.not_running()
        if moves and host.problem is not None and host.status == "running":
            raise Unreachable(f"{host.name} has failed: {host.problem}")
        self.leases.check(call.lease)
        if moves and call.lease and self.leases.current is None:
            raise self.leases.ended(call.lease)  # it may have sat in a stalled link ever since

    def _objection(self, stamp: Stamp, untold: bool) -> Refused | None:
        """Why a command with this stamp must not move the actuator, if it must not."""
        name, interlock = self.host.name, self._interlock
        what = f"the command for {name}"
        if refusal := interlock.outdated(stamp, what) or interlock.barred(name):
            return refusal
        if untold:
            return interlock.stops.latest.refusal(f"the last command for {name} was cut short")
        if self._intents.is_canceled(stamp):
            return Refused(f"{what} was canceled")
        if halt := self._halts.ending(stamp):
            how = "halted" if halt.reason else "told to stop"
            return halt.refusal(f"{name} was {how} after this was sent")
        return interlock.given_while_stopped(stamp, what)

    def begin(self, transaction: Transaction, request: Any, arrival: Arrival) -> None:
        self._arrival = arrival
        self._displaced = self.in_force if self.in_force and self.in_force.unfinished else None
        if isinstance(request, Command):
            self._admit(transaction.call, arrival.stamp, request)
            if request.moves():
                self._start(transaction, commands=True)

    def writing(self, transaction: Transaction, ops: Sequence[Op]) -> None:
        """A generic write that could reach the outputs is a command like any other."""
        kind, stamp = self.host.type, self._arrival.stamp
        live = any(writes_live(kind.state, op) for op in ops)
        hooked = kind.has_write_hook and any(op.path != ("command_timeout",) for op in ops)
        if transaction.atomic and (live or hooked):
            raise Refused("it has a physical effect, which cannot be undone")
        if live or (hooked and self._objection(stamp, untold=False)):
            self._admit(transaction.call, stamp, None)
        self.leases.check(transaction.call.lease)
        if live or hooked:
            self._start(transaction, commands=live or not self.active)

    def take_lease(self, request: TakeLease) -> None:
        stamp, interlock = self._arrival.stamp, self._interlock
        interlock.notice_freeze()
        if refusal := interlock.outdated(stamp, f"the lease on {self.host.name}"):
            note_command(request, stamp, refusal)
            raise refusal
        self.leases.take(request.holder, request.priority, request.duration, stamp.since)

    def _start(self, transaction: Transaction, *, commands: bool) -> None:
        """Let a handler set the outputs. Unless it `commands`, it adjusts the command in force."""
        host, now = self.host, self.host.clock.now()
        age, timeout = now - self._arrival.sent, host.head.command_timeout
        sender_timeout = transaction.call.timeout or math.inf
        if commands and age > min(timeout or math.inf, sender_timeout):
            limit = "its sender's timeout" if age > sender_timeout else "its command_timeout"
            problem = f"the command reached {host.name} after its time"
            raise Refused(f"{problem}: it is {age:.2f} s old, past {limit}", cause="late")
        self._running, self._running_since = transaction, now if commands else None
        self._was_active, self.active = self.active, True
        # Watched from here, in case the handler sets the outputs and then hangs.
        self._watch()

    def committed(self, transaction: Transaction, request: Any) -> None:
        host, stamp = self.host, self._arrival.stamp
        commanded = self._running is transaction and self._running_since is not None
        self._running = self._running_since = None
        if commanded or isinstance(request, Command):
            self._give_up(self._displaced, "it gave way to another command", stamp)
            note_command(request, stamp)
            self.active = commanded
            self.in_force = InForce(host, request, stamp) if commanded else None
        if commanded and host.head.halt_reason:
            host.change_at_once(halt_reason="")
        if isinstance(request, Command):
            self._watch()
        else:  # command_timeout may have been written
            self._retime()

    def _give_up(self, move: InForce | None, reason: str, by: Stamp | None) -> None:
        """Tell the intent behind an unfinished move that it has ended, unless that was its wish."""
        if move is not None and (by is None or by.intent != move.stamp.intent):
            self._intents.gave_way(move.stamp, reason)

    def failed(self, transaction: Transaction, request: Any, error: BaseException) -> None:
        """A handler has failed. Unless it refused with a Fault, the outputs are unknown."""
        ran = self._running is transaction
        if ran:
            self._running = self._running_since = None
            self._retime()  # a refused command does not prolong the one before it
        elif not isinstance(request, Command) or request.moves():
            return
        if transaction.interruption is not None:
            make_all_safe([self])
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

    def write_undone(self) -> None:
        self.halt("a write was taken back", failure=True)

    def state_changed(self) -> None:
        self._retime()

    def _retime(self) -> None:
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
        self._interlock.notice_freeze()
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

    def end_everything(self, reason: str) -> None:
        """This actuator's part in a stop of the whole node, whose outputs are safe already."""
        stamp, command = self.stamp, self.in_force
        cut_short = self._running is not None or (command is not None and command.under_way)
        if cut_short and stamp and stamp.sender and stamp.sender not in self._untold:
            self._untold.append(stamp.sender)
        self.halt(reason, safe=True, kind=EmergencyStopped)
        self.leases.clear(reason)

    def halt_itself(self, reason: str) -> None:
        """For `Actuator.halt`, from any thread. In an `except` block it counts as a failure."""
        handler, error = self.host.handler(), sys.exception()
        by = self._arrival.stamp if handler is not None and handler.mode == WRITE else None
        failure = isinstance(error, Exception) and not is_due_to_stop(error)
        at_once(self.host.env, lambda: self.halt(reason, by=by, failure=failure))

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
            make_all_safe([self])
        self._interlock.notice_freeze()
        host, running, was_active = self.host, self._running, self.active
        why = reason or "it was told to stop"
        if self.in_force is not None and self.in_force.unfinished:
            self._give_up(self.in_force, why, by)
        self.active, self.in_force, self._running_since = False, None, None
        if overtake:
            self._halts.add(reason, by, kind, None if failure else "stop")
        self._retime()
        if running is not None:
            cause = self._halts.latest.cause if overtake else None
            running.interrupt(kind(f"{host.name} was halted: {why}", cause=cause))
        service = host.service
        if not isinstance(service, Actuator):
            return
        token = current.set(None)  # so that it holds even if the calling handler then fails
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
        self.host.change_at_once(lease=lease)


def make_all_safe(guards: Iterable[Guard]) -> None:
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


def _check_finite(value: Any) -> None:
    """Floats in a message are checked as it loads; this covers the structs inside a command."""
    parts: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, State):
        parts = zip(value.__struct_fields__, astuple(value), strict=True)
    elif isinstance(value, SEQUENCES):
        parts = enumerate(value)
    elif isinstance(value, MAPPINGS):
        parts = value.items()
    elif is_array(value) and not (abs(value) < math.inf).all():
        parts = enumerate(value.tolist())
    for key, part in parts:
        try:
            if type(part) is not float:
                _check_finite(part)
            elif not math.isfinite(part):
                raise InvalidValue(f"a command takes finite numbers, got {spell(part)}")
        except Fault as fault:
            raise fault.within(str(key)) from None
