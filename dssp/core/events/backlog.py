"""The events that wait for one reader, bounded by number and by the memory that they hold."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from ..changes.edits import Op, apply_all, resolve, same
from ..model.sizes import footprint
from ..model.state import State
from .event import Event
from .feed import Feed

MOST_BYTES = 32 * 2**20
_SHARED_BYTES = 2 * 2**20
_SKIPPED_BYTES = 4 * 2**20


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
        self._room = _SHARED_BYTES  # for events that need no counting; 0 after one is skipped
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
            self._skipped_bytes += event.weight
            self._room = 0
            if self._skipped_bytes > _SKIPPED_BYTES:
                self._skipped = None

    def push(self, event: Event[Any], source: Event[Any] | None) -> bool:
        """False if it is full. `source` is the event before any filter, or None after a gap."""
        entries = self.entries
        if entries:
            if len(entries) >= self._feed.queue_length or self._bytes > MOST_BYTES:
                return False
            if source is None or self._bytes >= self._room or source.message == "Replace":
                return self._push_counted(event, source)
            for op in source.ops:  # if it only sets fields, its weight has all that is new
                if len(op.path) != 1 or op.kind != "replace":
                    return self._push_counted(event, source)
        entries.append(event)
        self._bytes += event.weight
        self._kept = event.state
        return True

    def _push_counted(self, event: Event[Any], source: Event[Any] | None) -> bool:
        self.entries.append(entry := self._entry(event, source))
        self._bytes += entry.size
        self._skipped, self._skipped_bytes = [], 0
        self._room = _SHARED_BYTES if self._sharing else 0
        return True

    def _entry(self, event: Event[Any], source: Event[Any] | None) -> _Entry:
        size, state, skipped = event.weight, event.state, self._skipped
        if source is None or source.is_whole:
            skipped = None
        if self._sharing or skipped is None or skipped:
            # The encoding of a Replace has the whole state, whatever changed.
            copies = footprint(state if event.message == "Replace" else _new_in(state, self._kept))
            self._sharing &= self._bytes + size + copies < _SHARED_BYTES
            if self._sharing or skipped is None or copies < self._skipped_bytes:
                self._kept = state
                kept = event if self._sharing else replace(event, _cache=None)
                return _Entry(kept, size + copies)
        assert source is not None
        steps = [*skipped, *source.ops] if skipped else source.ops
        return _Entry(replace(event, state=None, _cache=None), size + self._skipped_bytes, steps)

    def pop(self) -> Event[Any]:
        """Raises a Fault if a state's own class refuses to have it rebuilt."""
        event: Any = self.entries.popleft()
        if type(event) is _Entry:
            event, size, steps = event
            self._bytes -= size
            if steps is not None:
                event.state = apply_all(self._popped, steps)
        else:
            self._bytes -= event.weight
        if self.entries:
            self._popped = event.state
        elif self._room:
            self._popped = self._kept = None
        else:
            self._reset()
        return event  # type: ignore[no-any-return]


def _new_in(state: Any, earlier: Any) -> list[Any]:
    """The values of the fields that a state does not share with an earlier one."""
    names = state.__struct_fields__ if isinstance(state, State) else state
    pairs = ((resolve(state, (name,)), resolve(earlier, (name,))) for name in names)
    return [new for new, old in pairs if not same(new, old)]
