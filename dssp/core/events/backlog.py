"""The events that wait for one reader, bounded by number and by the memory that they hold."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from ..changes.edits import Op, apply_all, resolve
from ..model.frozen import MISSING
from ..model.plain import weight as footprint
from .event import Event
from .feed import Feed
from .merging import differing_fields

MOST_BYTES = 32 * 2**20
_SHARED_BYTES = 2 * 2**20
_SKIPPED_BYTES = 4 * 2**20
_OP_BYTES = 200  # an Op and its path


class _Entry(NamedTuple):
    event: Event[Any]
    size: int
    steps: Sequence[Op] | None = None  # to its state from the one before, if that was left out


class Backlog:
    """A short backlog holds the events that all subscribers share, with their encodings.

    But a small change to a large list makes a new list, so a long backlog of states would hold a
    copy for each. Past `_SHARED_BYTES`, an event is kept without its state and its encodings, and
    `pop` rebuilds the state from the one before.
    """

    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self.entries: deque[Event[Any] | _Entry] = deque()
        self._bytes = 0
        self._reset()

    def _reset(self) -> None:
        self._sharing = True
        self._popped: Any = None  # the state that the first entry follows
        self._kept: Any = None  # the last state that an entry holds
        self._skipped: list[Op] | None = []  # since the last entry; None if there were too many
        self._skipped_bytes = 0

    def clear(self) -> None:
        self.entries.clear()
        self._bytes = 0
        self._reset()

    def skip(self, event: Event[Any]) -> None:
        """Note an event that a filter left out, since later states include its change."""
        if self.entries and self._skipped is not None:
            self._skipped += event.ops
            self._skipped_bytes += event.weight + _OP_BYTES * len(event.ops)
            if self._skipped_bytes > _SKIPPED_BYTES:
                self._skipped = None

    def push(self, event: Event[Any], source: Event[Any] | None) -> bool:
        """False if it is full. `source` is the event before any filter, or None after a gap."""
        entries = self.entries
        if entries:
            if len(entries) >= self._feed.queue_length or self._bytes > MOST_BYTES:
                return False
            plain = self._sharing and self._bytes < _SHARED_BYTES and not self._skipped_bytes
            if not (plain and source is not None and _only_sets_fields(source)):
                entry = self._entry(event, source)
                entries.append(entry)
                self._bytes += entry.size
                self._skipped, self._skipped_bytes = [], 0
                return True
        entries.append(event)
        self._bytes += event.weight
        self._kept = event.state
        return True

    def _entry(self, event: Event[Any], source: Event[Any] | None) -> _Entry:
        size, state, skipped = event.weight, event.state, self._skipped
        if source is None or source.is_whole:
            skipped = None
        else:
            size += _OP_BYTES * len(source.ops)
        if self._sharing or skipped is None or skipped:
            copies = sum(map(footprint, differing_fields(self._kept, state).values()))
            self._sharing &= self._bytes + size + copies < _SHARED_BYTES
            if self._sharing or skipped is None or copies < self._skipped_bytes:
                self._kept = state
                kept = event if self._sharing else _with_state(event, state)
                return _Entry(kept, size + copies)
        assert source is not None
        steps = [*skipped, *source.ops] if skipped else source.ops
        return _Entry(_with_state(event, None), size + self._skipped_bytes, steps)

    def pop(self) -> Event[Any]:
        """Raises a Fault if a state's own class refuses to have it rebuilt."""
        event = self.entries.popleft()
        if type(event) is _Entry:
            event, size, steps = event
            self._bytes -= size
            if steps is not None:
                event = _with_state(event, apply_all(self._popped, steps))
        else:
            assert isinstance(event, Event)
            self._bytes -= event.weight
        if self.entries:
            self._popped = event.state
        elif self._sharing and not self._skipped_bytes:
            self._popped = self._kept = None
        else:
            self._reset()
        return event


def _only_sets_fields(event: Event[Any]) -> bool:
    """Whether all that is new in its state is in its operations, and so in its weight."""
    for op in event.ops:
        if len(op.path) != 1 or op.kind != "replace":
            return False
    return event.message != "Replace"


def _with_state(event: Event[Any], state: Any) -> Event[Any]:
    """A copy with no encodings, whose body is made of this state where it was made of its own."""
    body = event.body
    if event.message == "Replace":
        body = state
    elif event.message == "Update" and isinstance(body, dict):
        found = {name: None if state is None else resolve(state, (name,)) for name in body}
        body = {name: value for name, value in found.items() if value is not MISSING}
    return replace(event, state=state, body=body, _cache=None)
