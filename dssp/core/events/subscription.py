"""One subscriber's bounded queue, with its filters, rate limit and expiry."""

import asyncio
import logging
import operator
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Self

from ..changes.diff import diff
from ..changes.edits import Op, resolve, same, shape_at
from ..model.clock import Timer
from ..model.faults import Fault, InvalidValue, ServiceFailed
from ..model.frozen import MISSING, SEQUENCES
from ..model.generic import WatchOptions
from ..model.pointer import Path, parse_pointer
from .event import Event
from .feed import Feed

ALL = WatchOptions()
_QUEUE_BYTES = 32 * 2**20
_KINDS = {"replace": "changed", "add": "created", "remove": "deleted"}


class Subscription:
    """An async iterator of events: the whole state, then each change, or a marked resync.

    Filters apply in two stages. `offer` selects by path, message and kind as an event is queued.
    `take` thins by XPath, deadband and rate as it leaves, since those depend on what was delivered.
    A full queue is emptied, and the next event is then the whole state.

    Servers that batch use `take` and `wait`, or `call_when_ready`. Whoever made it must `close` it.
    """

    def __init__(self, feed: Feed, options: WatchOptions = ALL) -> None:
        self.feed = feed
        self.options = options
        self.ended: str | None = None  # why: "closed", "dropped", "expired", "count", "failed"
        self.on_end: list[Callable[[], object]] = []
        self._path = parse_pointer(options.path or "")
        if shape_at(feed.shape, self._path) is None:
            raise InvalidValue(f"the state of {feed.name} has no such field", path=options.path)
        self._condition = feed.selection(options.xpath) if options.xpath else None
        self._selects = bool(self._path or options.messages or options.kinds)
        self._thins = bool(self._condition or options.deadband or options.min_interval)
        self._on_ready: Callable[[], object] | None = None
        self._queue: deque[Event[Any]] = deque()
        self._bytes = 0
        self._overflowed = False
        self._delivered: Any = MISSING  # the state that the subscriber has, kept if it thins
        self._revision = -1
        self._remaining = options.count
        self.fault: Fault | None = None
        self._waiter: asyncio.Future[None] | None = None
        self._pause: Timer | asyncio.Future[Any] | None = None
        # The event at the head of the queue, and what the condition matches in its state.
        self._verdict: tuple[Event[Any], asyncio.Future[list[Any]]] | None = None
        self._expiry: Timer | None = None
        self.renew(options.duration)

    @property
    def depth(self) -> int:
        return len(self._queue)

    @property
    def finished(self) -> bool:
        """Ended, with nothing left to take."""
        return self.ended is not None and not self._queue and not self._overflowed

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
        self._revision = feed.revision - len(missed)
        if self._thins:
            self._delivered = missed[0][1] if missed else feed.state
        for event, before in missed:
            self.offer(event, before)
        return self

    def offer(self, event: Event[Any], before: Any) -> None:
        """Called by the publisher, so it does little and never waits."""
        if self._overflowed:
            return
        queue = self._queue
        if self._selects and not event.is_whole:
            selected = self._select(event, before)
            if selected is None:
                return
            event = selected
        # Under a rate limit a change gives way to the next. A notice does not.
        last = queue[-1] if queue and self.options.min_interval else None
        if last is not None and not (last.is_whole or last.is_notice or self._verdict_on(last)):
            self._bytes -= queue.pop().weight
        if len(queue) >= self.feed.queue_length or (queue and self._bytes > _QUEUE_BYTES):
            self.resync()
            return
        queue.append(event)
        self._bytes += event.weight
        if self._waiter is not None or self._on_ready is not None:
            self._wake()

    def resync(self) -> None:
        """Drop what is queued: the next event is the whole state, marked as a resync."""
        self._queue.clear()
        self._bytes, self._overflowed = 0, True
        self._wake()

    def _select(self, event: Event[Any], before: Any) -> Event[Any] | None:
        options = self.options
        if options.messages and {event.message, *event.merged}.isdisjoint(options.messages):
            return None
        if not self._path and not options.kinds:
            return event
        ops = _under(self._path, event.ops, before, event.state)
        if options.kinds:
            ops = [op for op in ops if _KINDS[op.kind] in options.kinds]
        if not ops:
            return None
        unchanged = len(ops) == len(event.ops) and all(map(operator.is_, ops, event.ops))
        return event if unchanged else event.with_ops(ops)

    def take(self) -> Event[Any] | None:
        """The next event, if one is due."""
        event = None
        while event is None:
            if self._pause and self.ended is None:
                return None
            if self._overflowed:
                self._overflowed = False
                event = self.feed.snapshot(resync=True)
            elif self._queue:
                if self._condition and not self._judged(self._queue[0]):
                    return None
                event = self._queue.popleft()
                self._bytes -= event.weight
            else:
                return None
            if self._thins:
                event = self._thin(event)
        if self._remaining is not None:
            self._remaining -= 1
            if not self._remaining:
                self.close("count")
        return event

    def _verdict_on(self, event: Event[Any]) -> "asyncio.Future[list[Any]] | None":
        return self._verdict[1] if self._verdict and self._verdict[0] is event else None

    def _judged(self, event: Event[Any]) -> bool:
        """Whether the condition has run on an event. If not, delivery pauses until it has."""
        if self._condition is None or event.is_whole or self.ended is not None:
            return True
        verdict = self._verdict_on(event) or self._condition.start(event.state)
        self._verdict = event, verdict
        if not verdict.done():
            self._pause = verdict
            verdict.add_done_callback(lambda _: self._unpause())
        return verdict.done()

    def _meets_condition(self, event: Event[Any]) -> bool:
        verdict, self._verdict = self._verdict_on(event), None
        if verdict is not None and not verdict.cancelled():
            return bool(verdict.result())
        return self._condition is None or bool(self._condition(event.state))

    def _thin(self, event: Event[Any]) -> Event[Any] | None:
        """Hold an event back, or give it the patch from what the subscriber last got."""
        options = self.options
        if not event.is_whole:
            try:
                wanted = self._meets_condition(event)
            except Fault as fault:
                self.close("failed", fault)
                return None
            if not wanted:
                return None
            notice = event.is_notice
            if event.revision != self._revision + 1 and not (options.kinds or options.messages):
                ops: list[Op] = []
                diff(self.feed.shape, self._delivered, event.state, (), ops)
                ops = _under(self._path, ops, self._delivered, event.state)
                if ops != list(event.ops):
                    event = event.with_ops(ops, merged=not notice and not self._condition)
            if options.deadband and not notice and all(map(self._within_deadband, event.ops)):
                return None
        self._delivered, self._revision = event.state, event.revision
        if options.min_interval:
            self._pause = self.feed.clock.call_later(options.min_interval, self._unpause)
        return event

    def _within_deadband(self, op: Op) -> bool:
        last = resolve(self._delivered, op.path) if op.kind == "replace" else MISSING
        numeric = type(op.value) in (int, float) and type(last) in (int, float)
        return numeric and bool(abs(op.value - last) < self.options.deadband)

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
        if self.ended is None and (self._pause or not (self._queue or self._overflowed)):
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
        self.ended, self.fault = reason, fault
        self.feed.detach(self)
        for timer in (self._pause, self._expiry):
            if timer:
                timer.cancel()
        while self.on_end:
            self.on_end.pop()()
        self._wake()

    def close(self, reason: str = "closed", fault: Fault | None = None) -> None:
        self._queue.clear()
        self._overflowed = False
        self.end(reason, fault)


def _under(path: Path, ops: Sequence[Op], before: Any, after: Any) -> list[Op]:
    """The operations that keep a mirror right under a path."""
    kept = []
    for op in ops:
        depth = len(op.path)
        if op.path[: len(path)] == path:
            kept.append(op)
        elif depth <= len(path) and op.path[:-1] == path[: depth - 1]:
            if same(resolve(before, path), resolve(after, path)):
                continue
            # Above the path, or shifting a list on the way to it: send that part as it is now.
            top = op.path[:-1]
            if not isinstance(resolve(after, top), SEQUENCES):
                if op.path != path[:depth]:
                    continue
                if op.kind != "replace":
                    kept.append(op)
                    continue
                top = op.path
            return [Op("replace", top, resolve(after, top), resolve(before, top))]
    return kept
