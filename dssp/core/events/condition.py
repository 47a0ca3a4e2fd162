"""Passing events on only while an XPath holds."""

import asyncio
import contextvars
from collections.abc import Callable
from typing import Any

from ..model.faults import Fault, ServiceFailed
from ..model.frozen import MISSING
from .backlog import Backlog
from .event import Event, weight_of
from .feed import Feed
from .merging import difference

_EVENTS_PER_TURN = 32  # of the event loop


class Condition:
    """Judges each event in turn, but never in the publisher's own call.

    `passed` gets each event whose state matches, with the state of the one that passed before it.
    Its patch is from that state. `idle` is called when none waits, with any fault that it met.
    """

    def __init__(
        self,
        feed: Feed,
        xpath: str,
        passed: Callable[[Event[Any], Any], None],
        idle: Callable[[Fault | None], None],
    ) -> None:
        self._feed, self._passed, self._idle = feed, passed, idle
        self._selection = feed.selection(xpath)
        self._backlog = Backlog(feed)
        self._judging: tuple[Event[Any], asyncio.Future[list[Any]]] | None = None
        self._scheduled = self._running = False
        self.clear()

    def __len__(self) -> int:
        return len(self._backlog.entries) + (self._judging is not None)

    def clear(self, state: Any = MISSING) -> None:
        """Forget what waits, and go on from a state that the reader has."""
        if self._judging is not None:
            self._judging[1].cancel()
        self._backlog.clear()
        self._judging, self._state = None, state
        self._churn = 0  # the weight of the changes that have been left out since that state

    def offer(self, event: Event[Any]) -> bool:
        """False if too many are waiting."""
        self._schedule()
        return self._backlog.push(event, event)

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            asyncio.get_running_loop().call_soon(self._resume, context=contextvars.Context())

    def _resume(self) -> None:
        self._scheduled = False
        self.run()

    def run(self) -> None:
        """Judge what can be judged now, and the rest later."""
        if self._running:  # `passed` has woken a reader
            return
        self._running, fault = True, None
        try:
            for _ in range(_EVENTS_PER_TURN):
                if not (self and self._judge_next()):
                    break
            else:
                self._schedule()
        except Exception as error:  # or the event would be lost, with nobody to be told
            self.clear()
            fault = error if isinstance(error, Fault) else ServiceFailed(f"XPath failed: {error!r}")
        finally:
            self._running = False
        if not self:
            self._idle(fault)

    def _judge_next(self) -> bool:
        """False while the XPath runs off the loop."""
        event, verdict = self._judging or (self._backlog.pop(), None)
        if verdict is None and not event.is_whole:
            verdict = self._selection.start(event.state)
            if not verdict.done():
                verdict.add_done_callback(lambda _: self.run())
        if verdict is not None and not verdict.done():
            self._judging = event, verdict
            return False
        self._judging = None
        if verdict is None or verdict.result():
            self._pass(event)
        elif event.ops:
            self._churn += event.weight
        return True

    def _pass(self, event: Event[Any]) -> None:
        before, self._state = self._state, event.state
        churn, self._churn = self._churn, 0
        if churn and not event.is_whole:
            ops = difference(self._feed.shape, before, event.state, (), churn + event.weight)
            event = event.with_ops(ops)
            event.weight += weight_of(ops)
        self._passed(event, before)
