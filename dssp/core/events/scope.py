"""The operations that keep a reader's copy of a state right at one path.

The reader hears nothing of the rest, so the containers on the way to the path may be out of date in
its copy. An `Outline` says what they are, which decides what a patch can assume.
"""

from collections.abc import Sequence
from typing import Any

from ..changes.edits import Op, list_index, resolve
from ..model.arrays import frozen
from ..model.frozen import MAPPINGS, MISSING, is_array, is_list
from ..model.pointer import Path
from ..model.state import State
from .comparison import Comparison

#: The sort of value at the root, and at each step of the path for as far as that exists.
Outline = tuple[str, ...]


class Scope:
    """With `literal`, each operation is of the kind of change that the path itself had."""

    def __init__(self, path: Path, *, literal: bool = False) -> None:
        self._path, self._literal = path, literal
        self._indices = [list_index(key) for key in path]
        self._told: Outline | None = None  # the reader's, if it has changed with nothing to tell

    def reset(self) -> None:
        """The reader has the whole state."""
        self._told = None

    def narrow(self, ops: Sequence[Op], before: Any, after: Any) -> list[Op]:
        path, kept = self._path, []
        for op in ops:
            if len(op.path) <= len(path) and self._displaces(op):
                return self._compare(before, after)
            if op.path[: len(path)] == path:
                kept.append(op)
        return kept

    def _displaces(self, op: Op) -> bool:
        """Whether it changes a container on the way to the path, or shifts a list there."""
        last = len(op.path) - 1
        if op.path[:last] != self._path[:last]:
            return False
        if op.kind in ("add", "remove"):
            ours, theirs = self._indices[last], list_index(op.path[last])
            if ours is not None and theirs is not None:
                return theirs <= ours
            return op.path[last] == self._path[last]
        return op.path[last] == self._path[last] and len(op.path) < len(self._path)

    def _compare(self, before: Any, after: Any) -> list[Op]:
        path = self._path
        old, new = resolve(before, path), resolve(after, path)
        told = (self._told if old is MISSING else None) or outline(before, path)
        if old is MISSING and new is MISSING:
            self._told = told
            return []
        self._told = None
        kind = "add" if old is MISSING else "remove" if new is MISSING else "replace"
        op = bridge(told, before, after, path)
        if op is not None and not (self._literal and (op.kind != kind or kind == "replace")):
            return [op]
        return [_op(kind, path, new, old)] if Comparison().differ(old, new) else []


def outline(state: Any, path: Path) -> Outline:
    sorts = []
    for key in path:
        sorts.append(_sort(state))
        if (state := resolve(state, (key,))) is MISSING:
            return tuple(sorts)
    return (*sorts, "value")


def _sort(value: Any) -> str:
    if is_list(value):
        return "list"
    return "object" if isinstance(value, (*MAPPINGS, State)) else "value"


def bridge(told: Outline, before: Any, after: Any, path: Path) -> Op | None:
    """The operation that gives a copy with one outline that of `after`, if they differ."""
    now = outline(after, path)
    if now == told:
        return None
    shared = min(len(told), len(now))
    depth = next((i for i in range(shared) if told[i] != now[i]), shared)
    kind = "replace"
    if depth == shared:
        if now[depth - 1] == "list":  # the copy's may be of any length, so it goes whole
            depth -= 1
        else:
            kind = "add" if len(now) > len(told) else "remove"
    at = path[:depth]
    return _op(kind, at, resolve(after, at), resolve(before, at))


def _op(kind: str, path: Path, *values: Any) -> Op:
    """A row is copied, or it would keep its whole array alive."""
    return Op(kind, path, *(frozen(each) if is_array(each) else each for each in values))
