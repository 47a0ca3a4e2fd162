"""A clock that moves only when it is told to."""

import asyncio
import contextlib
import contextvars
import dataclasses
import heapq
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, TypeVar

from ..host.transaction import AUTOCOMMIT, current
from ..model.aside import work_aside
from ..model.clock import Clock, Timer

T = TypeVar("T")
_START = 1_700_000_000.0
_FIXED_PASSES = 25
_MOST_PASSES = 100_000
_MOST_PASSES_FOR_A_RESULT = 1000


@dataclasses.dataclass
class _Timer:
    callback: Callable[[], object] | None

    def cancel(self) -> None:
        self.callback = None


class VirtualClock(Clock):
    """Timers fire in order, and the loop runs until it is idle between one and the next."""

    def __init__(self, start: float = _START) -> None:
        self._start, self._now = start, 0.0
        self._timers: list[tuple[float, int, _Timer]] = []
        self._order = itertools.count()
        self._sleeping_starts = 0
        self._start_sleeps = asyncio.Event()
        self._jobs: list[asyncio.Future[Any]] = []  # in executors, oldest first

    def now(self) -> float:
        return self._now

    def time(self) -> float:
        return self._start + self._now

    def call_later(self, seconds: float, callback: Callable[[], object]) -> Timer:
        timer = _Timer(callback)
        # Rounded to a nanosecond, so that ten steps of 0.1 s meet one of 1 s.
        due = round(self._now + max(float(seconds), 0.0), 9)
        heapq.heappush(self._timers, (due, next(self._order), timer))
        return timer

    async def sleep(self, seconds: float) -> None:
        woken = asyncio.get_running_loop().create_future()
        timer = self.call_later(seconds, lambda: None if woken.done() else woken.set_result(None))
        chain = handler.chain() if (handler := current.get()) else ()
        starting = any(each.mode == AUTOCOMMIT for each in chain)
        self._sleeping_starts += starting
        if starting:
            self._start_sleeps.set()
        try:
            await woken
        finally:
            self._sleeping_starts -= starting
            timer.cancel()

    async def run_in_executor(
        self, executor: Executor | None, function: Callable[..., T], *arguments: Any
    ) -> T:
        """Results come in order and on an idle loop, so a run repeats however long each took."""
        loop = asyncio.get_running_loop()
        work, job = loop.run_in_executor(executor, function, *arguments), loop.create_future()
        earlier = self._jobs[:]
        self._jobs.append(job)
        try:
            await asyncio.wait([work, *earlier])
            for _ in _passes(_MOST_PASSES_FOR_A_RESULT):
                await asyncio.sleep(0)
            return work.result()
        finally:
            work.cancel()
            self._jobs.remove(job)
            job.set_result(None)

    @contextlib.contextmanager
    def letting_services_start(self) -> Iterator[None]:
        """During the block, pass the time that an `on_start` sleeps for, and no other."""
        task = asyncio.create_task(self._wake_starts())
        try:
            yield
        finally:
            task.cancel()

    async def _wake_starts(self) -> None:
        while True:
            await self._start_sleeps.wait()
            await self._settle()
            if self._sleeping_starts and self._timers:
                await self.advance(self._timers[0][0] - self._now)
            else:
                self._start_sleeps.clear()

    async def advance(self, seconds: float, until: "asyncio.Future[Any] | None" = None) -> None:
        """Let time pass, or less of it if `until` is done first."""
        end, timers = round(self._now + float(seconds), 9), self._timers
        await self._settle()
        while timers and timers[0][0] <= end and not (until and until.done()):
            due, _, timer = heapq.heappop(timers)
            if timer.callback is not None:
                self._now = max(self._now, due)
                contextvars.Context().run(timer.callback)
                await self._settle()
        if not (until and until.done()):
            self._now = max(self._now, end)

    async def _settle(self) -> None:
        """Run the loop until no task has anything to do, and no executor."""
        while True:
            for _ in _passes(_MOST_PASSES):
                await asyncio.sleep(0)
                if self._jobs or work_aside():
                    break
            if not (self._jobs or work_aside()):
                return
            await asyncio.wait([*self._jobs, *work_aside()])


def _passes(most: int) -> Iterator[None]:
    """One item for each pass of the loop, until it is idle."""
    # asyncio's own loops show their queue. Any other gets a fixed number of passes.
    ready = getattr(asyncio.get_running_loop(), "_ready", None)
    for _ in range(_FIXED_PASSES if ready is None else most):
        yield
        if ready is not None and not ready:
            return
