"""One subscriber's events, from the publisher's call to the reader's."""

import asyncio
import logging
from collections.abc import Callable
from typing import Any, Self

from ..changes.edits import shape_at
from ..model.clock import Timer
from ..model.faults import Fault, InvalidValue, ServiceFailed
from ..model.frozen import MISSING
from ..model.generic import WatchOptions
from ..model.pointer import parse_pointer
from .backlog import MOST_BYTES, Backlog
from .catch_up import CatchUp
from .comparison import Comparison, TooLargeToCompare
from .condition import Condition
from .event import Event
from .feed import Feed
from .filters import Filter
from .merging import Merge, PatchMerge, StateMerge, WholeMerge, change_and_notice

ALL = WatchOptions()


class Subscription:
    """An async iterator of events: the whole state, then each change, or a marked resync.

    An event passes these stages, of which a subscription with no options has only the backlog:

        offer -> Condition -> Filter -----> Merge --------> Backlog -> deadband -> take
                 xpath        messages,     min_interval,
                              path, kinds   latest

    A stage that cannot keep its promise calls `resync`, and the next event is the whole state.
    docs/how-to/subscriptions.md has the promises.

    Servers that batch use `take` and `wait`, or `call_when_ready`. Whoever made it must `close` it.
    """

    def __init__(self, feed: Feed, options: WatchOptions = ALL) -> None:
        self.feed = feed
        self.options = options
        self.ended: str | None = None  # why: "closed", "dropped", "expired", "count", "failed"
        self.fault: Fault | None = None
        self.on_end: list[Callable[[], object]] = []
        self.catch_up: CatchUp | None = None  # a transport gives one to a `latest` subscription
        self.bare_notices = False  # for a wire form that has no place for a notice's patch
        self._shape = feed.shape
        self._path = path = parse_pointer(options.path or "")
        if shape_at(feed.shape, path) is None:
            raise InvalidValue(f"the state of {feed.name} has no such field", path=options.path)
        self._condition: Condition | None = None
        if options.xpath:
            self._condition = Condition(feed, options.xpath, self._admit, self._judged_all)
        self._is_partial = bool(options.messages or options.kinds)  # it is no copy of anything
        self._filter = Filter(feed, options, path) if path or self._is_partial else None
        self._merges = bool(options.min_interval or options.latest)
        self._thins = bool(options.xpath or options.deadband or self._merges)
        self._is_plain = not (self._thins or self._filter)
        self._backlog = Backlog(feed)
        self._pending: Merge | None = None  # what follows the backlog, and is still growing
        self._held: Merge | None = None  # what the deadband has kept from the reader
        self._notice: Event[Any] | None = None  # whose patch has gone ahead of it
        self._admitted: Any = MISSING  # the last state that reached the merge
        self._delivered: Any = MISSING  # the state that the deadband measures from
        self._overflowed = False
        self._ending: tuple[str, Fault | None] | None = None  # once the condition has caught up
        self._remaining = options.count
        self._on_ready: Callable[[], object] | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._pause: Timer | None = None
        self._expiry: Timer | None = None
        self.renew(options.duration)

    @property
    def depth(self) -> int:
        waiting = bool(self._pending) + bool(self._notice) + len(self._condition or ())
        return waiting + len(self._backlog.entries)

    @property
    def finished(self) -> bool:
        """Ended, with nothing left to take."""
        return self.ended is not None and not self.depth and not self._overflowed

    @property
    def _has_next(self) -> bool:
        return bool(self._backlog.entries or self._pending or self._notice or self._overflowed)

    def call_when_ready(self, callback: Callable[[], object] | None) -> None:
        """Have it called whenever `take` may have more."""
        self._on_ready = callback

    def renew(self, duration: float | None) -> None:
        if self._expiry:
            self._expiry.cancel()
        if duration is not None:
            self._expiry = self.feed.clock.call_later(duration, lambda: self.end("expired"))

    def start(self) -> Self:
        """Join the feed, from the event after `options.since` or else from the whole state."""
        feed, since = self.feed, self.options.since
        feed.attach(self)
        if feed.state is MISSING:  # a mirror that has yet to hear from its service
            return self
        if (missed := feed.events_since(since or "")) is None:
            self.offer(feed.snapshot(resync=since is not None), MISSING)
            return self
        self._go_on_from(missed[0][1] if missed else feed.state)
        for event, before in missed:
            self.offer(event, before)
        return self

    def _go_on_from(self, state: Any) -> None:
        """The reader has this state, and nothing waits."""
        self._shape = self.feed.shape
        self._admitted = state if self._merges else MISSING
        self._delivered = state if self.options.deadband else MISSING
        if self._condition is not None:
            self._condition.clear(state)
        if self._filter is not None:
            self._filter.reset()

    def offer(self, event: Event[Any], before: Any) -> None:
        """Called by the publisher, so it does little and never waits."""
        if self._overflowed:
            return
        if self._is_plain:
            if not self._backlog.push(event, event):
                self.resync()
            elif self._waiter is not None or self._on_ready is not None:
                self._wake()
        elif self._thins and self.feed.shape is not self._shape:
            self.resync()  # what waits is of another type, so it cannot be compared or judged
        elif self._condition is None:
            self._admit(event, before)
        elif not self._condition.offer(event):
            self.resync()

    def _admit(self, event: Event[Any], before: Any) -> None:
        selected: Event[Any] | None = event
        if self._filter is not None and event.is_whole:
            if not event.resync and before is not MISSING:  # a change, but of everything
                return self.resync()
            self._filter.reset()
        elif self._filter is not None:
            try:
                selected = self._filter.select(event, before)
            except TooLargeToCompare:
                return self.resync()
        if selected is None:
            return None if self._merges else self._backlog.skip(event)
        fits = self._merge(selected) if self._merges else self._backlog.push(selected, event)
        return self._wake() if fits else self.resync()

    def _merge(self, event: Event[Any]) -> bool:
        """A change joins the one that waits. A notice ends the merge, so that none is lost."""
        pending, before = self._pending, self._admitted
        self._admitted = event.state
        if event.is_whole and self.options.latest and not self._is_partial:
            self._pending = WholeMerge(event)
        elif event.is_whole or event.is_notice:
            self._pending = None
            if event.is_notice and isinstance(pending, WholeMerge):
                self._backlog.push(pending.event(), None)  # if it is full, the next push says so
            elif event.is_notice and pending is not None:
                pending.add(event)
                event = pending.event()
            return self._backlog.push(event, None)
        elif pending is None:
            self._pending = self._new_merge(event, before)
        else:
            pending.add(event)
            return pending.size <= MOST_BYTES
        return True

    def _new_merge(self, first: Event[Any], before: Any) -> Merge:
        if self._is_partial:
            return PatchMerge(first)
        as_update = self._condition is None
        return StateMerge(first, before, self._shape, self._path, as_update=as_update)

    def _judged_all(self, fault: Fault | None) -> None:
        if fault is not None:
            self.end("failed", fault)
        elif self._ending is not None:
            self.end(*self._ending)

    def resync(self) -> None:
        """Drop what is queued: the next event is the whole state, marked as a resync."""
        self._clear()
        self._overflowed = True
        self._wake()

    def _clear(self) -> None:
        self._backlog.clear()
        self._pending = self._held = self._notice = None
        self._go_on_from(MISSING)

    def take(self) -> Event[Any] | None:
        """The next event, if one is due."""
        if self._thins:
            event = self._take_thinned()
        elif self._backlog.entries or self._overflowed:
            event = self._next()
        else:
            return None
        if event is not None and self._remaining is not None:
            self._remaining -= 1
            if not self._remaining:
                self.close("count")
        return event

    def _next(self) -> Event[Any]:
        if self._backlog.entries:
            try:
                return self._backlog.pop()
            except Fault:
                return self._start_again()
        if self._pending is not None:
            pending, self._pending = self._pending, None
            return pending.event()
        return self._start_again()

    def _start_again(self) -> Event[Any]:
        self._clear()
        self._overflowed = False
        self._go_on_from(self.feed.state)
        return self.feed.snapshot(resync=True)

    def _take_thinned(self) -> Event[Any] | None:
        options = self.options
        if self._condition:
            self._condition.run()
        if self._pause and self.ended is None:
            return None
        event, self._notice = self._notice, None
        while event is None:
            if not self._has_next:
                return None
            event = self._past_deadband(self._next()) if options.deadband else self._next()
        if self.bare_notices and event.is_notice and event.ops:
            event, self._notice = change_and_notice(event)
        if options.min_interval and self.ended is None:
            self._pause = self.feed.clock.call_later(options.min_interval, self._unpause)
        return event

    def _past_deadband(self, event: Event[Any]) -> Event[Any] | None:
        """Hold a small change back, or give a large one all that was held back."""
        if not event.is_whole:
            is_small = not event.is_notice and self._is_small(event)
            if self._held is not None:
                self._held.add(event)
            elif is_small and event.ops:
                self._held = self._new_merge(event, self._delivered)
            if is_small:
                if self._held is not None and self._held.size > MOST_BYTES:
                    self.resync()
                return None
            if self._held is not None:
                event = self._held.event()
        self._delivered, self._held = event.state, None
        return event

    def _is_small(self, event: Event[Any]) -> bool:
        comparison, deadband = Comparison(), self.options.deadband
        for op in event.ops:
            if not comparison.is_small(op, self._delivered, deadband):
                return False
            if self.options.messages:  # another may have moved a value away, and this one back
                old, new = (
                    (op.old.values, op.value.values) if op.kind == "edit" else (op.old, op.value)
                )
                if comparison.differ(old, new, deadband):
                    return False
        return True

    def _unpause(self) -> None:
        self._pause = None
        self._wake()

    def _wake(self) -> None:
        waiter, self._waiter = self._waiter, None
        if waiter is not None and not waiter.done():
            waiter.set_result(None)
        if self._on_ready is None:
            return
        try:
            self._on_ready()
        except Exception as error:  # the change is committed, and others have yet to hear of it
            logging.getLogger("dssp").exception("a subscriber to %s failed", self.feed.name)
            self.close("failed", ServiceFailed(f"an event could not be delivered: {error}"))

    async def wait(self) -> None:
        """Until `take` may have more, or the subscription has ended."""
        if self.ended is None and (self._pause or not self._has_next):
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter

    def __aiter__(self) -> "Subscription":
        return self

    async def __anext__(self) -> Event[Any]:
        while (event := self.take()) is None:
            if self.ended is not None:
                raise self.fault or StopAsyncIteration
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        return event

    def end(self, reason: str, fault: Fault | None = None) -> None:
        """Take no more events. Those already queued can still be read; then `fault` is raised."""
        if self.ended is not None:
            return
        if self._condition:
            self._ending = self._ending or (reason, fault)
        else:
            self.ended, self.fault = reason, fault
        self.feed.detach(self)
        for timer in (self._pause, self._expiry):
            if timer:
                timer.cancel()
        while self.on_end:
            self.on_end.pop()()
        self._wake()

    def close(self, reason: str = "closed", fault: Fault | None = None) -> None:
        self._clear()
        self._overflowed = False
        self.end(reason, fault)
