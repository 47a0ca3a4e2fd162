"""Several changes as one event."""

import abc
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from ..changes.edits import Op, diff, list_index, resolve, same, shape_at
from ..model.frozen import MISSING
from ..model.pointer import Path
from ..model.scalars import Shape
from ..model.shapes import JSON
from ..model.state import State
from .event import Event, changed_fields
from .scope import bridge, outline

_MOST_OPERATIONS = 10_000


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

    def add(self, event: Event[Any]) -> None:
        self._differs = self._differs or isinstance(self.newest, _Deferred) or bool(self.newest.ops)
        super().add(event)

    def _merged(self) -> Event[Any]:
        last, path = self.newest, self._path
        if not self._differs:
            return last.with_ops(last.ops)
        verb, message, body = last.verb, last.message, last.body
        if (self._as_update and not last.is_notice) or message == "Update":
            verb, message, body = "UPDATE", "Update", differing_fields(self._before, last.state)
            body = {name: value for name, value in body.items() if path[:1] in ((), (name,))}
        ops = _Difference(self._shape, self._before, last.state, path)
        numbered = last.service, last.epoch, last.revision, last.time
        return _Deferred(*numbered, verb, message, body, ops, last.state)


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
            elif list_index(op.path[-1]) is not None:  # the paths after it may mean other entries
                replaceable.clear()
            self._ops[number] = op, share
            self.size += share

    def _merged(self) -> Event[Any]:
        event = with_patch(self.newest, [op for op, _ in self._ops.values()])
        event.weight = sum(int(share) for _, share in self._ops.values())
        return event


def with_patch(event: Event[Any], ops: Sequence[Op]) -> Event[Any]:
    """An event that carries earlier changes too. The body of an Update names them all."""
    event = event.with_ops(ops)
    if event.message == "Update":
        event.body = changed_fields(event.state, ops)
    return event


def change_and_notice(event: Event[Any]) -> tuple[Event[Any], Event[Any]]:
    """A notice that carries earlier changes, as two events."""
    change = replace(event, revision=event.revision - 1, verb="UPDATE", message="Update")
    notice = event.with_ops(())
    notice.merged = ()
    return with_patch(change, event.ops), notice


def difference(shape: Shape, before: Any, after: Any, path: Path = ()) -> list[Op]:
    """The operations that bring a copy of one state to another, under a path."""
    if op := bridge(outline(before, path), before, after, path):
        return [op]
    ops: list[Op] = []
    if (new := resolve(after, path)) is not MISSING:
        diff(shape_at(shape, path) or JSON, resolve(before, path), new, path, ops)
    return ops


def differing_fields(before: Any, after: Any) -> dict[str, Any]:
    """The fields of `after` that it does not share with `before`. Nothing in them is compared."""
    names = after.__struct_fields__ if isinstance(after, State) else after
    fields = {name: resolve(after, (name,)) for name in names}
    return {name: new for name, new in fields.items() if not same(resolve(before, (name,)), new)}


class _Difference(Sequence[Op]):
    def __init__(self, shape: Shape, before: Any, after: Any, path: Path) -> None:
        self._between = shape, before, after, path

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
