"""A service's committed states."""

import contextlib
from collections.abc import Callable
from typing import Any

from ..changes.draft import SMALL, Draft
from ..changes.edits import resolve
from ..changes.transient import transient_field
from ..events.event import OP_BYTES, Event, Implied, weight_of
from ..events.feed import Feed
from ..model.aside import aside
from ..model.faults import Fault, TooLarge
from ..model.frozen import MISSING
from ..model.messages import Notice
from ..model.plain import weight
from ..model.shapes import Record
from ..model.sizes import footprint, is_large
from ..service.contract import Operation

_IMPLIED = Implied.TYPED  # an enum's attribute is slow to read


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
        # The head's `weight`, once a limit has needed it. The service's own changes are not
        # weighed, so it may be off by as much as they have held since.
        self._size: int | None = None
        self._doubt = 0

    def advance(
        self,
        draft: Draft,
        operation: Operation | None = None,
        body: Any = None,
        limit: int | None = None,
    ) -> Event[Any]:
        """Make a draft the head, unless that grows the state past `limit` bytes."""
        ops, feed = draft.ops, self.feed
        held = OP_BYTES * len(ops)
        for op in ops:
            if type(op.value) not in SMALL or type(op.old) not in SMALL:
                held = self._account_for(draft, limit)
                break
        state = self.head = draft.state
        revision = self.revision = self.revision + 1
        verb, name = (
            ("UPDATE", "Update") if operation is None else (operation.verb.name, operation.name)
        )
        if name == "Update" or name == "Replace":
            body = _IMPLIED
        elif operation is not None and operation.is_unbounded:
            held += footprint(body)  # a request may be large, however little it changes
        return Event(
            feed.name, feed.epoch, revision, feed.clock.time(), verb, name, body, ops, state, held
        )

    def _account_for(self, draft: Draft, limit: int | None) -> int:
        """Keep the state's size up to date, and give the memory that the draft holds."""
        held = weight_of(draft.ops)
        self.check_size(draft, limit)
        if self._size is not None and limit:
            self._size += draft.growth
        else:
            self._doubt += held
        return held

    def advance_by_notice(self, notice: Notice) -> Event[Any]:
        self.revision += 1
        numbered = self.feed.name, self.feed.epoch, self.revision, self.feed.clock.time()
        what = "SUBMIT", type(notice).__name__, notice
        return Event(*numbered, *what, (), self.head, footprint(notice))

    def check_size(self, draft: Draft, limit: int | None) -> None:
        """Raise if a draft would grow the state past `limit` bytes."""
        if not limit or (growth := draft.measure()) <= 0:
            return
        if self._is_in_doubt(growth, limit):
            self._size, self._doubt = weight(self.head), 0
        if (self._size or 0) + growth > limit:
            name = self.feed.name
            raise TooLarge(f"the state of {name} would pass {limit} bytes (limit state_bytes)")

    async def weigh(self, draft: Draft, limit: int) -> None:
        """Do off the event loop whatever `check_size` would take long over."""
        ops = draft.ops[draft.measured :]
        if len(ops) > 1000 or is_large([op[2:] for op in ops], binary=True):
            await aside(draft.measure)
        if (growth := draft.measure()) > 0 and self._is_in_doubt(growth, limit):
            head, doubt = self.head, self._doubt
            if is_large(head, binary=True):
                self._size = await aside(weight, head)
                self._doubt = max(self._doubt - doubt, 0)

    def _is_in_doubt(self, growth: int, limit: int) -> bool:
        return self._size is None or (self._doubt > 0 and self._size + self._doubt + growth > limit)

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
        places = dict.fromkeys(transient_field(self.shape, op.path) for op in undone.ops)
        for path in filter(None, places):
            # The field as a whole, since its entries may have been added, removed or shifted.
            if (value := resolve(undone.state, path)) is not MISSING:
                with contextlib.suppress(Fault):  # it lay in an entry that the failed write added
                    draft.update(path, value)
        if draft.ops:
            self.feed.publish(self.advance(draft))
