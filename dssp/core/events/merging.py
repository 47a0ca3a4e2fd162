"""Several changes as one event."""

import abc
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from ..changes.diff import diff
from ..changes.edits import Op, list_index, resolve, shape_at
from ..model.frozen import MISSING
from ..model.pointer import Path
from ..model.scalars import Shape
from ..model.shapes import JSON
from ..model.sizes import footprint, is_large
from ..model.state import State
from .event import Content, Event, Implied, weight_of
from .scope import bridge, outline

_MOST_OPERATIONS = 10_000
_LIGHT_CHURN = 2**20


class Merge(abc.ABC):
    """Gathers changes that follow one another, and holds no state but the newest."""

    size = 0.0  # in bytes, beyond that state

    def __init__(self, first: Event[Any]) -> None:
        self.newest = first
        self._messages: dict[str, None] = {}  # an ordered set, empty while there is one event

    def add(self, event: Event[Any]) -> None:
        for name in event.messages if self._messages else self.newest.messages + event.messages:
            self._messages[name] = None
        self.newest = event

    def event(self) -> Event[Any]:
        if not self._messages:
            return self.newest
        event = self._merged()
        event.merged = tuple(self._messages)
        return event

    @abc.abstractmethod
    def _merged(self) -> Event[Any]: ...


class WholeMerge(Merge):
    """The whole state, brought up to date."""

    def __init__(self, first: Event[Any]) -> None:
        super().__init__(first)
        self._resync = first.resync

    def _merged(self) -> Event[Any]:
        last = self.newest
        numbered = last.service, last.epoch, last.revision, last.time
        return Event.whole(*numbered, last.state, resync=self._resync)


class StateMerge(Merge):
    """The patch is the difference from an earlier state, and is found only if it is read."""

    def __init__(
        self, first: Event[Any], before: Any, shape: Shape, path: Path, *, as_update: bool
    ) -> None:
        super().__init__(first)
        self._before, self._shape, self._path, self._as_update = before, shape, path, as_update
        self._differs = False  # from the newest event's own patch
        self._churn = first.weight

    def add(self, event: Event[Any]) -> None:
        self._differs = self._differs or isinstance(self.newest, _Deferred) or bool(self.newest.ops)
        self._churn += event.weight
        super().add(event)

    def _merged(self) -> Event[Any]:
        last = self.newest
        if not self._differs:
            return replace(last, _cache=None)
        what = last.verb, last.message, last.request
        if self._as_update and not last.is_notice and last.message != "Update":
            what = "UPDATE", "Update", Implied.TYPED
        ops = _Difference(self._shape, self._before, last.state, self._path, self._churn)
        numbered = last.service, last.epoch, last.revision, last.time
        return _Deferred(*numbered, *what, ops, last.state)


class PatchMerge(Merge):
    """The patch is the events' own in turn, less each value that a later one replaces.

    This is for a reader of only some kinds or messages, whom a difference would tell of others.
    """

    def __init__(self, first: Event[Any]) -> None:
        super().__init__(first)
        self._numbers = itertools.count()
        self._ops: dict[int, tuple[Op, float]] = {}  # each with its share of its event's weight
        self._replaceable: dict[Path, int] = {}  # those that no later operation builds on

    def add(self, event: Event[Any]) -> None:
        if not self._messages:
            self._take(self.newest)
        self._take(event)
        super().add(event)
        if len(self._ops) > _MOST_OPERATIONS:
            self.size = float("inf")

    def _take(self, event: Event[Any]) -> None:
        replaceable, share = self._replaceable, event.weight / (len(event.ops) or 1)
        for op in event.ops:
            number, earlier = next(self._numbers), replaceable.pop(op.path, None)
            for depth in range(1, len(op.path)):
                replaceable.pop(op.path[:depth], None)
            if op.kind == "replace":
                replaceable[op.path] = number
                if earlier is not None:
                    self.size -= self._ops.pop(earlier)[1]
            elif op.kind == "edit" or list_index(op.path[-1]) is not None:
                replaceable.clear()  # entries may have shifted, so a later path may mean another
            self._ops[number] = op, share
            self.size += share

    def _merged(self) -> Event[Any]:
        event = self.newest.with_ops([op for op, _ in self._ops.values()])
        event.weight = sum(int(share) for _, share in self._ops.values())
        return event


def change_and_notice(event: Event[Any]) -> tuple[Event[Any], Event[Any]]:
    """A notice that carries earlier changes, as two events."""
    change, notice = event.with_ops(event.ops), event.with_ops(())
    change.verb, change.message, change.request = "UPDATE", "Update", Implied.TYPED
    change.revision, notice.merged = event.revision - 1, ()
    return change, notice


def difference(shape: Shape, before: Any, after: Any, path: Path, churn: int) -> list[Op]:
    """The operations that bring a copy of one state to another, under a path.

    `churn` is the weight of the events between them. A large value of which that may have changed
    much goes whole, since comparing it would hold up the event loop.
    """
    if op := bridge(outline(before, path), before, after, path):
        return [op]
    ops: list[Op] = []
    fields = after.__struct_fields__ if isinstance(after, State) else after
    for at in [path] if path or churn < _LIGHT_CHURN else [(name,) for name in fields]:
        old, new = resolve(before, at), resolve(after, at)
        if old is new:
            continue
        is_heavy = churn >= _LIGHT_CHURN and is_large(new) and footprint(new) < 4 * churn
        if is_heavy or old is MISSING:
            ops.append(Op("add" if old is MISSING else "replace", at, new, old))
        else:
            diff(shape_at(shape, at) or JSON, old, new, at, ops)
    return ops


class _Difference(Sequence[Op]):
    def __init__(self, shape: Shape, before: Any, after: Any, path: Path, churn: int) -> None:
        self._between = shape, before, after, path, churn

    @functools.cached_property
    def _ops(self) -> list[Op]:
        ops = difference(*self._between)
        del self._between
        return ops

    def __len__(self) -> int:
        return len(self._ops)

    def __getitem__(self, index: Any) -> Any:
        return self._ops[index]

    def __iter__(self) -> Iterator[Op]:
        return iter(self._ops)


class _Deferred(Event[Any]):
    """An event whose operations are a `_Difference`."""

    @property
    def is_whole(self) -> bool:
        return False

    def is_large(self, content: Content, *, binary: bool) -> bool:
        self.weight = weight_of(self.ops)
        return super().is_large(content, binary=binary)
