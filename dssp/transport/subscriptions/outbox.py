"""The notifications that have been taken from a subscription and not yet acknowledged."""

import asyncio
import itertools
from collections.abc import Callable

from ...core.events.subscription import Subscription
from ...core.host.host import Host
from ..encoded import EncodedEvents
from .messages import Pending, SubscriptionState
from .wire import as_pending, form_for

# Past this, events wait in the subscription, whose own overflow is a resync.
_MOST_BYTES = 16 * 2**20

Record = Callable[[int, Pending | None], None]


class Outbox:
    """Numbers notifications from 1. `record` is told each as it enters, and None as it leaves."""

    def __init__(
        self, subscription: Subscription, publisher: Host, state: SubscriptionState, record: Record
    ) -> None:
        self.subscription = subscription
        self.taken = state.taken
        self._publisher = publisher
        self._events = EncodedEvents(subscription, form_for(publisher, state.request))
        self._record = record
        self._held = {int(n): state.backlog[n] for n in sorted(state.backlog, key=int)}
        self._bytes = sum(len(pending.body) for pending in self._held.values())
        self._changed = asyncio.Event()
        subscription.bare_notices = bool(state.subscriber) and state.request.format == "soap"
        self._events.call_when_ready(self._changed.set)

    def __len__(self) -> int:
        return len(self._held)

    @property
    def finished(self) -> bool:
        """Whether no more will enter."""
        return self._events.finished

    def resync(self) -> None:
        """Drop all that is held or queued. The whole state replaces it."""
        self.acknowledge(self.taken)
        if self.subscription.ended is None:
            self._events.resync()

    def close(self, reason: str = "closed") -> None:
        self._events.close(reason)

    def fill(self, most: int) -> None:
        while len(self._held) < most and self._bytes < _MOST_BYTES:
            if (taken := self._events.take()) is None:
                return
            self.taken += 1
            self._held[self.taken] = pending = as_pending(taken[1], self._publisher)
            self._bytes += len(pending.body)
            self._record(self.taken, pending)
            self._changed.set()

    async def gather(self, fewest: int, most: int) -> None:
        """Fill until `fewest` are held, or no more can come."""
        self.fill(most)
        while len(self) < fewest and self._bytes < _MOST_BYTES and not self.finished:
            await self.changed()
            self.fill(most)

    async def fill_fully(self, most: int) -> None:
        """`fill`, and wait for the large events, which are encoded off the event loop."""
        self.fill(most)
        while self._events.is_encoding and len(self) < most and self._bytes < _MOST_BYTES:
            await self.changed()
            self.fill(most)

    async def changed(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def first(self, count: int, most_bytes: int = _MOST_BYTES) -> dict[int, Pending]:
        """The oldest one, whatever its size, and those after it that fit."""
        batch: dict[int, Pending] = {}
        for number, pending in itertools.islice(self._held.items(), count):
            most_bytes -= len(pending.headers) + len(pending.body)
            if batch and most_bytes < 0:
                break
            batch[number] = pending
        return batch

    def acknowledge(self, through: int) -> None:
        for number in list(itertools.takewhile(lambda number: number <= through, self._held)):
            self._bytes -= len(self._held.pop(number).body)
            self._record(number, None)
            self._changed.set()
