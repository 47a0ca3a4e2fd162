"""The node's clock."""

import asyncio
import contextlib
import contextvars
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Executor
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

#: The time that puts requests and stops in order. It is real time even under a test's clock,
#: where a stop and the command after it would otherwise happen at the same moment.
instant = time.perf_counter


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock:
    """Real time. Services take all their time from here, so that a test can swap it."""

    def now(self) -> float:
        """Seconds on a clock that never goes back."""
        return time.monotonic()

    def time(self) -> float:
        """Seconds since 1970."""
        return time.time()

    def call_later(self, seconds: float, callback: Callable[[], object]) -> Timer:
        """The callback is no part of the handler that sets it."""
        loop = asyncio.get_running_loop()
        return loop.call_later(float(seconds), callback, context=contextvars.Context())

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(float(seconds))

    async def run_in_executor(
        self, executor: Executor | None, function: Callable[..., T], *arguments: Any
    ) -> T:
        """Like the event loop's: None is a thread. A test's clock stands still meanwhile."""
        return await asyncio.get_running_loop().run_in_executor(executor, function, *arguments)

    async def every(self, period: float) -> AsyncIterator[float]:
        """Tick without drift, giving the seconds since the last tick. Missed ticks are skipped."""
        if not period > 0:
            raise ValueError(f"the period must be more than 0 s, got {period}")
        period = float(period)  # a time plus a numpy float32 would keep only 7 digits
        due = last = self.now()
        while True:
            due = max(due + period, self.now())
            await self.sleep(due - self.now())
            now = self.now()
            yield now - last
            last = now

    @contextlib.asynccontextmanager
    async def timeout(self, seconds: float | None) -> AsyncIterator[None]:
        """Like `asyncio.timeout`, on this clock."""
        async with asyncio.timeout(None) as scope:
            timer = (
                None if seconds is None else self.call_later(seconds, lambda: scope.reschedule(0))
            )
            try:
                yield
            finally:
                if timer:
                    timer.cancel()
