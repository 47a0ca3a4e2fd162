"""Stopping all of a node's actuators at once."""

from collections.abc import Callable, Sequence

from ..host.host import Host
from ..model.call import Stamp
from ..model.clock import instant
from ..model.faults import EmergencyStopped
from .guard import Guard, make_all_safe
from .interlock import Interlock


class Safety(Interlock):
    """The interlock, with the guards that it halts when motion is no longer allowed."""

    def __init__(self) -> None:
        super().__init__()
        self.guards: dict[Host, Guard] = {}

    def all_guards(self) -> tuple[Guard, ...]:
        """A copy, for other threads and for loops that run users' code."""
        return tuple(self.guards.values())

    def add(self, guard: Guard) -> None:
        self.guards[guard.host] = guard

    def remove(self, host: Host) -> None:
        self.guards.pop(host, None)

    def detect_freezes(self, notice: Callable[[], None]) -> None:
        self.notice_freeze = notice

    def set_suspended(self, suspended: bool) -> None:
        self.suspended = suspended

    def close(self) -> None:
        """Bar motion for good. Safe from any thread."""
        self.closing = True

    def make_safe(self) -> None:
        make_all_safe(self.all_guards())

    def halt(self, reason: str) -> None:
        # Every output first: the bookkeeping of one must not delay the next.
        self.make_safe()
        for guard in self.all_guards():
            guard.halt(reason, safe=True)

    def stop(self, reason: str, by: Stamp | None = None) -> None:
        """Halt everything, and end every lease and every intent that there is so far."""
        self.make_safe()
        self.stops.add(reason, by, EmergencyStopped, "stop")
        for guard in self.all_guards():
            guard.end_everything(reason)

    def engage(self, by: Stamp | None = None) -> None:
        self.emergency = True
        self.stop("the emergency stop was engaged", by)

    def release(self, by: Stamp) -> None:
        if self.emergency:
            self.emergency = False
            self._releases.add("the emergency stop was engaged", by, EmergencyStopped, "stop")

    def thaw(self, froze: float, reason: str) -> bool:
        """The process ran no code from `froze` until now. Return whether that halted anything.

        If nothing was moving it does not count as a stop, so a handler can still command after a
        long C call. Leases end either way, and so do repeats and jobs, which ask `froze_since`.
        """
        self._froze, self._thawed = froze, instant()
        if any(guard.moving for guard in self.guards.values()):
            self.stop(reason)
            return True
        for guard in self.all_guards():
            guard.leases.clear(reason)
        return False

    def wait_for(self, triggers: Sequence[str]) -> None:
        """Bar motion until this is called with no triggers."""
        before, self.awaited = self.awaited, triggers
        (self.triggers_heard.clear if triggers else self.triggers_heard.set)()
        if triggers and not before and any(guard.active for guard in self.guards.values()):
            self.halt(f"the emergency stop is waiting for its trigger {triggers[0]}")
