"""Paths into an immutable state, and operations on it: applying and undoing them."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from ..model.arrays import adopt
from ..model.faults import InvalidValue, UnknownEntry
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES, FrozenDict, FrozenMap, is_array
from ..model.plain import plain
from ..model.pointer import Path, format_pointer, parse_pointer
from ..model.scalars import Shape
from ..model.state import State
from .array_edits import Cells, Rows, rows_of, with_edit

_INDEX = re.compile(r"0|[1-9][0-9]{0,17}")
_CONTAINERS: Any = (State, *MAPPINGS, *SEQUENCES)
_INVERSES = {"add": "remove", "remove": "add", "replace": "replace", "edit": "edit"}


class Op(NamedTuple):
    """One step of a change. `value` and `old` are typed, or MISSING where there is none.

    An "edit" stands for any number of steps inside the array at its path. Its `value` is a `Cells`
    or a `Rows`, and `old` is the one that undoes it. `expanded` gives the steps themselves.
    """

    kind: str  # "add", "replace" or "remove", as in JSON Patch; or "edit"
    path: Path
    value: Any
    old: Any

    def inverse(self) -> "Op":
        return Op(_INVERSES[self.kind], self.path, self.old, self.value)

    def document(self) -> dict[str, Any]:
        """As in JSON Patch. An edit has a form of its own, which only binary frames carry."""
        if self.kind == "edit":
            name = "cells" if isinstance(self.value, Cells) else "rows"
            return {"op": name, "path": format_pointer(self.path), **self.value._asdict()}
        if self.kind == "remove":
            return {"op": "remove", "path": format_pointer(self.path)}
        return {"op": self.kind, "path": format_pointer(self.path), "value": self.value}


def expanded(ops: Sequence[Op]) -> Sequence[Op]:
    """The same change with JSON Patch's own operations only."""
    if not any(op.kind == "edit" for op in ops):
        return ops
    return [step for op in ops for step in (_steps(op) if op.kind == "edit" else (op,))]


def _steps(op: Op) -> Iterator[Op]:
    edit, undo = op.value, op.old
    if isinstance(edit, Cells):
        cells = zip(edit.index.tolist(), rows_of(edit.values), rows_of(undo.values), strict=True)
        for index, value, old in cells:
            yield Op("replace", (*op.path, *map(str, index)), value, old)
        return
    for index, old in reversed(list(enumerate(rows_of(undo.rows), edit.start))):
        yield Op("remove", (*op.path, str(index)), MISSING, old)
    for index, value in enumerate(rows_of(edit.rows), edit.start):
        yield Op("add", (*op.path, str(index)), value, MISSING)


def json_patch(ops: Sequence[Op]) -> list[dict[str, Any]]:
    """A change as a JSON Patch, with its values still typed."""
    return [op.document() for op in expanded(ops)]


def list_index(key: str) -> int | None:
    return int(key) if _INDEX.fullmatch(key) else None


def resolve(value: Any, path: Path) -> Any:
    """What lies at a path, or MISSING."""
    for key in path:
        if isinstance(value, State):
            value = getattr(value, key) if key in value.__struct_fields__ else MISSING
        elif isinstance(value, MAPPINGS):
            value = value.get(key, MISSING)
        elif isinstance(value, SEQUENCES):
            index = list_index(key)
            value = value[index] if index is not None and index < len(value) else MISSING
        elif is_array(value) and (index := list_index(key)) is not None and index < len(value):
            value = value[index] if value.ndim > 1 else value.item(index)
        else:
            return MISSING
    return value


def to_json(value: Any, path: str = "") -> Any:
    """A state, a message or a part of one as plain JSON values. `path` is a JSON Pointer."""
    found = resolve(value, parse_pointer(path))
    if found is MISSING:
        raise UnknownEntry("there is no such entry", path=path)
    return plain(found)


def shape_at(shape: Shape, path: Path) -> Shape | None:
    found: Shape | None = shape
    for key in path:
        found = found.child(key) if found else None
    return found


def apply(root: Any, op: Op, depth: int = 0) -> Any:
    """The state after one operation. Only what lies along its path is copied."""
    path = op.path
    if not path:
        return op.value
    if not isinstance(root, _CONTAINERS):
        return _edit_array(root, [op], depth)
    key, last = path[depth], depth + 1 == len(path) and op.kind != "edit"
    if isinstance(root, State):
        value = op.value if last else apply(getattr(root, key), op, depth + 1)
        return replaced(root, {key: value}, path)
    if not isinstance(root, SEQUENCES):
        return root.with_entry(key, op.value if last else apply(root[key], op, depth + 1))
    items = list(root)
    if last:
        _edit_list(items, op)
    else:
        items[int(key)] = apply(root[int(key)], op, depth + 1)
    return type(root)(items)


def apply_all(root: Any, ops: Sequence[Op], depth: int = 0) -> Any:
    """Each container on the way is copied once, and its class checks the result as a whole."""
    if len(ops) == 1:
        return apply(root, ops[0], depth)
    for last in reversed(range(0 if depth else len(ops))):
        if not ops[last].path:
            return apply_all(ops[last].value, ops[last + 1 :])
    if not ops:
        return root
    if not isinstance(root, _CONTAINERS):
        return _edit_array(root, ops, depth)
    if isinstance(root, State):
        fields = {name: getattr(root, name) for name in {op.path[depth] for op in ops}}
        _edit_entries(fields, ops, depth)
        return replaced(root, fields, ops[0].path[:depth])
    if isinstance(root, SEQUENCES):
        items = list(root)
        for key, run in _runs(ops, depth):
            if key is not None:
                items[int(key)] = apply_all(items[int(key)], run, depth + 1)
            for op in run if key is None else ():
                _edit_list(items, op)
        return type(root)(items)
    if type(root) is FrozenDict or len(ops) > math.isqrt(len(root)):
        entries = dict(root.items())
        _edit_entries(entries, ops, depth)
        return (FrozenDict if type(root) is FrozenDict else FrozenMap)(entries)
    for key, run in _runs(ops, depth):  # a large mapping takes a few changes without a copy
        if key is not None:
            root = root.with_entry(key, apply_all(root[key], run, depth + 1))
        for op in run if key is None else ():
            root = root.with_entry(op.path[depth], op.value)
    return root


def undo_all(root: Any, ops: Sequence[Op]) -> Any:
    return apply_all(root, [op.inverse() for op in reversed(ops)])


def truncate(ops: list[Op], length: int) -> None:
    """Shorten a list in steps. Other threads wait for the whole of one `del`, however long."""
    while len(ops) > length:
        del ops[max(len(ops) - 10_000, length) :]


def _runs(ops: Sequence[Op], depth: int) -> Iterator[tuple[str | None, list[Op]]]:
    """Neighbours that reach into one entry, with its key; or that set entries, with None."""
    grouped = itertools.groupby(
        ops, lambda op: op.path[depth] if len(op.path) > depth + 1 or op.kind == "edit" else None
    )
    return ((key, list(run)) for key, run in grouped)


def _edit_entries(entries: dict[str, Any], ops: Sequence[Op], depth: int) -> None:
    for key, run in _runs(ops, depth):
        if key is not None:
            entries[key] = apply_all(entries[key], run, depth + 1)
        for op in run if key is None else ():
            if op.kind == "remove":
                del entries[op.path[depth]]
            else:
                entries[op.path[depth]] = op.value


def replaced(struct: State, fields: dict[str, Any], path: Path) -> State:
    try:
        return replace(struct, **fields)
    except ValueError as error:  # from the class's own __post_init__
        raise InvalidValue(str(error)).within(*path) from None


def _edit_list(items: list[Any], op: Op) -> None:
    index = int(op.path[-1])
    if op.kind == "add":
        items.insert(index, op.value)
    elif op.kind == "remove":
        del items[index]
    else:
        items[index] = op.value


def _edit_array(array: Any, ops: Sequence[Op], depth: int) -> Any:
    array = array.copy()
    for op in ops:
        index = tuple(map(int, op.path[depth:]))
        if op.kind == "edit" and not index:
            array = with_edit(array, op.value)
        elif op.kind == "edit" and isinstance(op.value, Cells):
            with_edit(array[index], op.value)
        elif op.kind == "replace":
            array[index] = _fitting(array, len(index), op)
        elif op.kind == "edit" or len(index) > 1:
            problem = "the rows of an array all have one length, so one cannot change alone"
            raise InvalidValue(problem, path=format_pointer(op.path))
        elif op.kind == "remove":
            array = with_edit(array, Rows(index[0], 1, array[:0]))
        else:
            array = with_edit(array, Rows(index[0], 0, _fitting(array, 1, op)[None]))
    return adopt(array)


def _fitting(array: Any, axes: int, op: Op) -> Any:
    """An operation's value, which numpy would otherwise repeat to fill its place."""
    import numpy as np

    with np.errstate(over="ignore"):
        value = np.asarray(op.value, array.dtype)
    if value.shape != array.shape[axes:] and (len(array) or array.ndim > 1):
        wanted = f"the shape {array.shape[axes:]}" if axes < array.ndim else "a number"
        raise InvalidValue(f"expected {wanted}", path=format_pointer(op.path))
    return value


def same(a: Any, b: Any) -> bool:
    """Whether two values need no operation between them. Containers must be the same object."""
    if a is b:
        return True
    if type(a) is not type(b) or isinstance(a, _CONTAINERS) or is_array(a):
        return False
    return bool(a == b or (a != a and b != b))
