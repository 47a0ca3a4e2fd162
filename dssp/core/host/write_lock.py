"""The lock that lets one handler at a time change a service."""

import asyncio
from collections import deque

from ..model.call import LOCAL
from ..model.faults import Fault, InsufficientResources, ServiceFailed
from .transaction import AUTOCOMMIT, Hosted, Transaction

#: The transactions that wait for a lock while another handler waits for them.
_blocked: dict[Transaction, "WriteLock"] = {}


class WriteLock:
    """First come, first served. A wait that would deadlock is a fault instead.

    The `holder` is a handler's transaction, or a reservation: an AUTOCOMMIT transaction that keeps
    requests waiting while the service starts, restarts or stops.
    """

    __slots__ = ("_next", "holder", "waiters")

    def __init__(self) -> None:
        self.holder: Transaction | None = None
        self.waiters: deque[tuple[Transaction, asyncio.Future[None]]] | None = None
        self._next: Transaction | None = None  # a reservation that goes ahead of the waiters

    @property
    def writer(self) -> Transaction | None:
        """The handler that holds it, if one does."""
        return self.holder if self.holder is not None and self.holder.mode != AUTOCOMMIT else None

    def reserve(self, host: Hosted) -> Transaction:
        """Keep requests waiting, once the handler that is running has ended."""
        if self.writer:
            self._next = self._next or Transaction(host, LOCAL, AUTOCOMMIT, None)
            return self._next
        self.holder = self.holder or Transaction(host, LOCAL, AUTOCOMMIT, None)
        return self.holder

    def end_reservation(self) -> None:
        if (reservation := self._next or self.holder) and reservation.mode == AUTOCOMMIT:
            reservation.close()
            self.release(reservation)

    def evict(self) -> None:
        """Go on without a handler that was interrupted, and may never end."""
        if self.writer:
            self.release(self.writer)

    def try_acquire(self, transaction: Transaction) -> bool:
        if self.holder is None:
            self.holder = transaction
        return self.holder is transaction

    async def acquire(
        self, transaction: Transaction, *, bounded: bool = True, first: bool = False
    ) -> None:
        """If `bounded`, refuse to join a full queue. `first` joins it at the front."""
        host, holder = transaction.host, self.holder
        if holder is None:
            self.holder = transaction
            return
        if cycle := _cycle(transaction, holder):
            if holder.mode != AUTOCOMMIT:
                raise ServiceFailed(f"these handlers would wait for ever: {' -> '.join(cycle)}")
            # Partners that call each other as they start: the reservation lets this one through.
            self._next, self.holder = holder, transaction
            return
        if self.waiters is None:
            self.waiters = deque()
        if bounded and len(self.waiters) >= host.env.limits.queue_length:
            problem = f"{host.name} has {len(self.waiters)} requests waiting (limit queue_length)"
            raise InsufficientResources(problem, retry_after=1)
        entry = (transaction, asyncio.get_running_loop().create_future())
        (self.waiters.appendleft if first else self.waiters.append)(entry)
        if transaction.parent is not None:
            _blocked[transaction] = self
        try:
            await entry[1]
        except asyncio.CancelledError:
            if self.holder is transaction:
                self.release(transaction)
            elif entry in self.waiters:
                self.waiters.remove(entry)
            raise
        finally:
            _blocked.pop(transaction, None)

    def release(self, leaving: Transaction) -> None:
        if self.holder is not leaving:  # it was evicted, or is a reservation that has to wait
            if self._next is leaving:
                self._next = None
            return
        self.holder, self._next = self._next, None
        while self.holder is None and self.waiters:
            transaction, future = self.waiters.popleft()
            if not future.done():
                self.holder = transaction
                future.set_result(None)

    def refuse_waiters(self, fault: Fault) -> None:
        while self.waiters:
            future = self.waiters.popleft()[1]
            if not future.done():
                future.set_exception(fault)


def _cycle(waiter: Transaction, holder: Transaction) -> list[str] | None:
    """The services, in order, that would wait for each other if `waiter` waited for `holder`."""
    callers, via, token = waiter.chain()[1:], waiter.chain()[-1].call.via, waiter.host.token
    if token in via:  # the cycle passes through another node
        names = [each.rpartition("@")[0] for each in via[list(via).index(token) :]]
        return [*names, *(each.host.name for each in reversed(callers)), waiter.host.name]
    if not callers:
        return None
    pending, seen = [(holder, [holder.host.name])], {holder}
    while pending:
        blocker, names = pending.pop()
        if blocker in callers:
            between = callers[: callers.index(blocker)]
            return [*names, *(each.host.name for each in reversed(between)), waiter.host.name]
        for other, lock in _blocked.copy().items():  # a node on another thread may change it
            ahead = lock.holder
            if ahead is not None and ahead not in seen and blocker in other.chain()[1:]:
                seen.add(ahead)
                pending.append((ahead, [*names, ahead.host.name]))
    return None
