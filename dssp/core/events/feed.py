"""A service's published state, and the events that carry it to subscribers."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..changes.edits import undo_all
from ..changes.effort import copied_bytes
from ..model.clock import Clock
from ..model.faults import Fault, InvalidValue
from ..model.scalars import Shape
from .event import Event

_REPLAY_EVENTS = 256
_REPLAY_BYTES = 4 * 2**20
#: Of lists and arrays, copied to make the past states for one who resumes.
_REBUILT_BYTES = 32 * 2**20


class Selection(Protocol):
    """A compiled XPath, which gives a state's matches."""

    def __call__(self, state: Any) -> list[Any]:
        """At once, or a fault if that would hold up the loop."""

    def start(self, state: Any) -> "asyncio.Future[list[Any]]":
        """Already done for a small state, and off the loop for a large one."""


class Subscriber(Protocol):
    def offer(self, event: Event[Any], before: Any) -> None: ...

    def end(self, reason: str, fault: Fault | None = None) -> None: ...


Selector = Callable[[str], Selection]


@dataclass(eq=False, repr=False)
class Feed:
    """`state` is that of the last event. Recent events are kept for subscribers who resume."""

    name: str
    shape: Shape
    state: Any
    epoch: str
    clock: Clock
    selector: Selector | None = None
    queue_length: int = 1024

    def __post_init__(self) -> None:
        self.revision = 0
        self.time = self.clock.time()
        self.cache: dict[Any, Any] = {}  # encodings of this revision's state
        self.subscriptions: tuple[Subscriber, ...] = ()
        self.resyncs = 0
        # Without their states, which would keep every past copy of a large collection alive.
        self._log: deque[tuple[Any, ...]] | None = None
        self._log_bytes = 0

    @property
    def id(self) -> str:
        """Names the current revision: the ETag, and the id of its event."""
        return f"{self.epoch}-{self.revision}"

    def publish(self, event: Event[Any]) -> None:
        before, self.state = self.state, event.state
        self.epoch, self.revision, self.time = event.epoch, event.revision, event.time
        if self.cache:
            self.cache = {}
        log = self._log
        if log is None or event.resync:
            log = self._log = deque()
            self._log_bytes = 0
        if not event.resync:
            log.append(
                (
                    event.time,
                    event.verb,
                    event.message,
                    event.request,
                    event.ops,
                    event.merged,
                    event.weight,
                )
            )
            self._log_bytes += event.weight
            while len(log) > _REPLAY_EVENTS or self._log_bytes > _REPLAY_BYTES:
                self._log_bytes -= log.popleft()[-1]
        for subscription in self.subscriptions:
            subscription.offer(event, before)

    def restart(self, shape: Shape, state: Any, revision: int) -> None:
        """Publish a whole new state, which may be of a new type, as a resync."""
        self.shape, now = shape, self.clock.time()
        self.publish(Event.whole(self.name, self.epoch, revision, now, state, resync=True))

    def snapshot(self, *, resync: bool = False) -> Event[Any]:
        """The whole state as an event."""
        self.resyncs += resync
        event: Event[Any] | None = self.cache.get(("snapshot", resync))
        if event is None:
            event = self.cache["snapshot", resync] = Event.whole(
                self.name, self.epoch, self.revision, self.time, self.state, resync=resync
            )
        return event

    def selection(self, xpath: str) -> Selection:
        if self.selector is None:
            raise InvalidValue(f"XPath needs the type of {self.name}, which is not known here")
        return self.selector(xpath)

    def attach(self, subscriber: Subscriber) -> None:
        self.subscriptions += (subscriber,)

    def detach(self, subscriber: Subscriber) -> None:
        self.subscriptions = tuple(each for each in self.subscriptions if each is not subscriber)

    def events_since(self, event_id: str) -> list[tuple[Event[Any], Any]] | None:
        """Each later event with the state before it, or None if a resync must do instead."""
        epoch, _, digits = event_id.rpartition("-")
        known = epoch == self.epoch and digits.isascii() and digits.isdigit() and len(digits) < 19
        missed = self.revision - int(digits) if known else -1
        log = self._log or ()
        if not 0 <= missed <= len(log):
            return None
        events, state, copied = [], self.state, 0
        for back in range(missed):
            time, verb, message, body, ops, merged, held = log[-1 - back]
            if (copied := copied + copied_bytes(state, ops)) > _REBUILT_BYTES:
                return None
            revision = self.revision - back
            event = Event(self.name, epoch, revision, time, verb, message, body, ops, state, held)
            event.merged = merged
            state = undo_all(state, ops)
            events.append((event, state))
        return events[::-1]

    def close(self, reason: str, fault: Fault | None = None) -> None:
        """End every subscription, once it has delivered what it holds."""
        for subscription in self.subscriptions:
            subscription.end(reason, fault)
