"""Keeping a `latest` reader of a remote service fresh when it blocks its own event loop.

While the loop is held, events wait in sockets, where nothing merges them. The reader would then get
the first few, block again, and fall further behind. So after the loop has been held, it first waits
for the events that the publisher has already sent.
"""

import asyncio
import contextlib
import contextvars
import time
from collections.abc import Awaitable, Callable
from typing import Any

from ..model.faults import Fault
from .event import Event
from .feed import Feed

# All in real time, which is what a link keeps.
_TICK = 0.01
_HELD_SECONDS = 0.02
_MOST_TICKS = 100  # after which it is cheaper to assume that the loop was held
_PATIENCE = 2.0


class CatchUp:
    """`fetch` returns once the mirror has what the publisher had when it was called."""

    def __init__(self, fetch: Callable[[], Awaitable[None]]) -> None:
        self._fetch = fetch
        self._timer: asyncio.TimerHandle | None = None
        self._ticked = time.monotonic()
        self._was_held = False

    def reader_left(self, ticks: int = _MOST_TICKS) -> None:
        """Until the reader is back, check that the loop keeps turning."""
        self._ticked = time.monotonic()
        self._timer = asyncio.get_running_loop().call_later(
            _TICK, self._tick, ticks - 1, context=contextvars.Context()
        )

    def _tick(self, ticks: int) -> None:
        if ticks and time.monotonic() - self._ticked < _HELD_SECONDS:
            self.reader_left(ticks)
        else:
            self._timer, self._was_held = None, True

    async def reader_returned(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
            self._was_held |= time.monotonic() - self._ticked >= _HELD_SECONDS
        if self._was_held:
            with contextlib.suppress(Fault, TimeoutError):  # then what is here is the newest
                async with asyncio.timeout(_PATIENCE):
                    await self._fetch()
            self._was_held = False


async def reach(mirror: Feed, revision: int) -> None:
    """Wait until a mirror has a revision, starts again from a whole state, or is closed."""
    if mirror.revision < revision:
        arrival = _Arrival(revision)
        mirror.attach(arrival)
        try:
            await arrival.done.wait()
        finally:
            mirror.detach(arrival)


class _Arrival:
    def __init__(self, revision: int) -> None:
        self._revision = revision
        self.done = asyncio.Event()

    def offer(self, event: Event[Any], before: Any) -> None:
        if event.revision >= self._revision or event.resync:
            self.done.set()

    def end(self, reason: str, fault: Fault | None = None) -> None:
        self.done.set()
