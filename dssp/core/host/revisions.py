"""A service's committed states."""

from collections.abc import Callable
from typing import Any

from ..changes.draft import Draft
from ..changes.transient import stored_shape
from ..events.event import Event, changed_fields
from ..events.feed import Feed
from ..model.faults import Fault, TooLarge
from ..model.frozen import MISSING
from ..model.messages import Notice
from ..model.plain import weight
from ..model.shapes import Record
from ..service.contract import Operation

_SMALL = frozenset({float, int, bool, type(None)})


class Revisions:
    """`head` is the latest commit, and `feed` has the latest one that has been published.

    They differ while a write is on its way to disk. The next handler builds on the head, so that
    writers can share one disk write. Readers and subscribers see only the feed.
    """

    def __init__(self, shape: Record, feed: Feed, rolled_back: Callable[[Fault], None]) -> None:
        self.shape = shape
        self.feed = feed
        self.rolled_back = rolled_back  # called once unpublished commits have been undone
        self.head = feed.state
        self.revision = 0
        self.stored = False
        self.unpublished = 0  # events that wait in the commit queue
        self._size: int | None = None  # of the head in bytes, once a limit has needed it

    def advance(
        self,
        draft: Draft,
        operation: Operation | None = None,
        body: Any = None,
        limit: int | None = None,
    ) -> Event[Any]:
        """Make a draft the head, unless that grows the state past `limit` bytes."""
        ops, held = draft.ops, 0
        for op in ops:
            if type(op.value) not in _SMALL or type(op.old) not in _SMALL:
                held, growth = self.measure(draft, limit)
                if self._size is not None:
                    self._size += growth
                break
        state = self.head = draft.state
        revision = self.revision = self.revision + 1
        verb, name = (
            ("UPDATE", "Update") if operation is None else (operation.verb.name, operation.name)
        )
        if name == "Update":
            body = changed_fields(state, ops)
        elif name == "Replace":
            body = state
        elif limit:  # a request from outside may be large, however little it changes
            held += weight(body)
        feed = self.feed
        return Event(
            feed.name, feed.epoch, revision, feed.clock.time(), verb, name, body, ops, state, held
        )

    def advance_by_notice(self, notice: Notice) -> Event[Any]:
        self.revision += 1
        numbered = self.feed.name, self.feed.epoch, self.revision, self.feed.clock.time()
        what = "SUBMIT", type(notice).__name__, notice
        return Event(*numbered, *what, (), self.head, weight(notice))

    def measure(self, draft: Draft, limit: int | None) -> tuple[int, int]:
        """The bytes that a draft's operations hold, and by how many the state grows."""
        added = removed = 0
        for _, path, value, old in draft.ops:
            if type(value) not in _SMALL or type(old) not in _SMALL:
                added += 0 if value is MISSING else weight(value) + len(path[-1])
                removed += 0 if old is MISSING else weight(old) + len(path[-1])
        if limit and added > removed:
            if self._size is None:
                self._size = weight(self.head)
            if self._size + added - removed > limit:
                name = self.feed.name
                raise TooLarge(f"the state of {name} would pass {limit} bytes (limit state_bytes)")
        return added + removed, added - removed

    def start_from(self, shape: Record, state: Any, *, stored: bool = False) -> None:
        """Set the head of a service that is about to start. `show_head` then publishes it."""
        self.shape, self.head, self.stored = shape, state, stored

    def show_head(self) -> None:
        behind = self.head is not self.feed.state and not self.unpublished
        if behind or self.feed.shape is not self.shape:
            self.reset(self.head)

    def reset(self, state: Any) -> None:
        """Start again from a state, which subscribers get as a resync."""
        self.head, self._size = state, None
        self.revision += 1
        self.feed.restart(self.shape, state, self.revision)

    def hold_back(self) -> None:
        self.unpublished += 1

    def publish_held(self, event: Event[Any]) -> None:
        self.unpublished -= 1
        self.feed.publish(event)

    def roll_back(self) -> None:
        """Return to the published state."""
        self.head, self.revision = self.feed.state, self.feed.revision
        self.unpublished, self._size = 0, None

    def keep_readings(self, undone: Event[Any]) -> None:
        """Commit again the live fields of an event that was rolled back. They need no disk."""
        draft = Draft(self.shape, self.head)
        for op in undone.ops:
            if stored_shape(self.shape, op) is None and op.kind == "replace":
                try:
                    draft.update(op.path, op.value)
                except Fault:  # it lay in an entry that the failed write had added
                    continue
        if draft.ops:
            self.feed.publish(self.advance(draft))
