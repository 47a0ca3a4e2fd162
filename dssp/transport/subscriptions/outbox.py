"""The notifications that have been taken from a subscription and not yet acknowledged."""

import asyncio
import itertools
from collections.abc import Callable

from ...core.events.subscription import Subscription
from ...core.host.host import Host
from .messages import Pending, SubscriptionState
from .wire import render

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
        self._publisher, self._request = publisher, state.request
        self._record = record
        self._held = {int(n): state.backlog[n] for n in sorted(state.backlog, key=int)}
        self._bytes = sum(len(pending.body) for pending in self._held.values())
        self._changed = asyncio.Event()
        subscription.bare_notices = bool(state.subscriber) and state.request.format == "soap"
        subscription.call_when_ready(self._changed.set)

    def __len__(self) -> int:
        return len(self._held)

    def fill(self, most: int) -> None:
        while len(self._held) < most and self._bytes < _MOST_BYTES:
            if (event := self.subscription.take()) is None:
                return
            self.taken += 1
            self._held[self.taken] = pending = render(event, self._publisher, self._request)
            self._bytes += len(pending.body)
            self._record(self.taken, pending)
            self._changed.set()

    async def gather(self, fewest: int, most: int) -> None:
        """Fill until `fewest` are held, or no more can come."""
        self.fill(most)
        while len(self) < fewest and self._bytes < _MOST_BYTES and not self.subscription.finished:
            await self.changed()
            self.fill(most)

    async def changed(self) -> None:
        self._changed.clear()
        await self._changed.wait()

    def first(self, count: int) -> dict[int, Pending]:
        return dict(itertools.islice(self._held.items(), count))

    def acknowledge(self, through: int) -> None:
        for number in list(itertools.takewhile(lambda number: number <= through, self._held)):
            self._bytes -= len(self._held.pop(number).body)
            self._record(number, None)
            self._changed.set()
