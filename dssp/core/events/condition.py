"""Passing events on only while an XPath holds."""

import asyncio
import contextvars
from collections.abc import Callable
from typing import Any

from ..model.faults import Fault
from ..model.frozen import MISSING
from ..model.plain import weight as footprint
from .backlog import Backlog
from .event import Event
from .feed import Feed
from .merging import difference, with_patch

_EVENTS_PER_TURN = 32  # of the event loop


class Condition:
    """Judges each event in turn, but never in the publisher's own call.

    `passed` gets each event whose state matches, with the state of the one that passed before it.
    Its patch is from that state. `idle` is called when none waits, with the fault if one has failed.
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
        self._judging, self._state, self._is_behind = None, state, False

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
        except Fault as error:
            self.clear()
            fault = error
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
            self._is_behind = True
        return True

    def _pass(self, event: Event[Any]) -> None:
        before, self._state = self._state, event.state
        if self._is_behind and not event.is_whole:
            event = with_patch(event, difference(self._feed.shape, before, event.state))
            values = [each for op in event.ops for each in (op.value, op.old)]
            event.weight += footprint([each for each in values if each is not MISSING])
        self._is_behind = False
        self._passed(event, before)
