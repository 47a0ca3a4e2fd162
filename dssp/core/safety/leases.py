"""Who may command an actuator."""

import dataclasses
from collections import deque
from collections.abc import Callable

from ..model.clock import Clock, Timer, instant
from ..model.control import Lease
from ..model.faults import InvalidValue, Refused

_MOST = 16


@dataclasses.dataclass(slots=True)
class _Held:
    lease: Lease
    duration: float
    used: float


class Leases:
    """The leases on one actuator, sorted by priority. The last is in force.

    One that is overridden stays in the list, and is in force again when those above it have ended.
    """

    def __init__(
        self, name: str, clock: Clock, changed: Callable[[Lease | None, str | None], None]
    ) -> None:
        """`changed` gets the lease in force, and a reason if its holder has changed."""
        self._name = name
        self._clock = clock
        self._changed = changed
        self._held: list[_Held] = []
        self._lost: deque[tuple[str, float]] = deque(maxlen=4 * _MOST)  # by whom, and when
        self._timer: Timer | None = None

    @property
    def current(self) -> Lease | None:
        return self._held[-1].lease if self._held else None

    def check(self, holder: str) -> None:
        """Refuse a request unless it comes from the holder, or nobody holds a lease."""
        lease = self.current
        if lease is not None and lease.holder != holder:
            raise self._refusal(lease)
        if lease is not None:
            self._held[-1].used = self._clock.now()

    def _refusal(self, lease: Lease) -> Refused:
        return Refused(f'{self._name} is leased to "{lease.holder}" at priority {lease.priority}')

    def take(self, holder: str, priority: int, duration: float, since: float) -> None:
        """Take a lease or renew it. `since` is when the holder first asked for it."""
        if not holder:
            raise InvalidValue("a lease needs the name of its holder", path="/holder")
        before, held = self.current, self._held
        place = next((i for i, each in enumerate(held) if each.lease.holder == holder), None)
        if place is None:
            if any(name == holder and since < at for name, at in self._lost):
                raise self.ended(holder)
            if before and (priority <= before.priority or len(held) >= _MOST):
                raise self._refusal(before)
            place = len(held)
        elif 0 < place == len(held) - 1:  # the lease in force cannot renew itself out of force
            priority = max(priority, held[-2].lease.priority)
        taken = _Held(Lease(holder=holder, priority=priority), duration, self._clock.now())
        held[place : place + 1] = [taken]
        held.sort(key=lambda each: each.lease.priority)  # equals keep their order
        self._settle(before, f'"{holder}" took the lease')

    def ended(self, holder: str) -> Refused:
        return Refused(f'the lease of "{holder[:80]}" on {self._name} has ended')

    def release(self, holder: str) -> None:
        before = self.current
        self._held = [held for held in self._held if held.lease.holder != holder]
        self._settle(before, f'"{holder}" released the lease')

    def clear(self, reason: str) -> None:
        self._lose(self._held, f"every lease ended, since {reason}")

    def _expire(self) -> None:
        before, now = self.current, self._clock.now()
        over = [held for held in self._held if held.used + held.duration <= now + 1e-9]
        self._lose(over, f'the lease of "{before.holder if before else ""}" ran out')

    def _lose(self, leases: list[_Held], reason: str) -> None:
        before = self.current
        self._lost += [(held.lease.holder, instant()) for held in leases]
        self._held = [held for held in self._held if held not in leases]
        self._settle(before, reason)

    def _settle(self, before: Lease | None, reason: str) -> None:
        if self._timer:
            self._timer.cancel()
        if self._held:
            due = min(held.used + held.duration for held in self._held)
            self._timer = self._clock.call_later(due - self._clock.now(), self._expire)
        if (lease := self.current) != before:
            same_holder = lease is not None and before is not None and lease.holder == before.holder
            self._changed(lease, None if same_holder else reason)
