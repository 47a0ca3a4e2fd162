"""Paths into an immutable state, and operations on it: finding, applying and undoing them."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from ..model.faults import Fault, InvalidValue, UnknownEntry
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES, FrozenDict, FrozenMap
from ..model.plain import plain
from ..model.pointer import Path, format_pointer, parse_pointer
from ..model.scalars import Shape
from ..model.shapes import JSON, Collection, Entries, Items, Json, Record, checked_key, required
from ..model.state import State

_INDEX = re.compile(r"0|[1-9][0-9]{0,17}")
_MOST_ITEM_OPS = 8  # past this, a list of scalars is cheaper to send whole


class Op(NamedTuple):
    """One step of a change. `value` and `old` are typed, or MISSING where there is none."""

    kind: str  # "add", "replace" or "remove", as in JSON Patch
    path: Path
    value: Any
    old: Any

    def inverse(self) -> "Op":
        kind = {"add": "remove", "remove": "add"}.get(self.kind, "replace")
        return Op(kind, self.path, self.old, self.value)

    def document(self) -> dict[str, Any]:
        if self.kind == "remove":
            return {"op": "remove", "path": format_pointer(self.path)}
        return {"op": self.kind, "path": format_pointer(self.path), "value": self.value}


_op = tuple.__new__  # a NamedTuple's own constructor is written in Python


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
    key, last = path[depth], depth + 1 == len(path)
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


def _runs(ops: Sequence[Op], depth: int) -> Iterator[tuple[str | None, list[Op]]]:
    """Neighbours that reach into one entry, with its key; or that set entries, with None."""
    grouped = itertools.groupby(ops, lambda op: op.path[depth] if op.path[depth + 1 :] else None)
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


def same(a: Any, b: Any) -> bool:
    """Whether two values need no operation between them. Containers must be the same object."""
    if a is b:
        return True
    if type(a) is not type(b) or isinstance(a, (*MAPPINGS, *SEQUENCES, State)):
        return False
    return bool(a == b or (a != a and b != b))


def diff(shape: Shape, old: Any, new: Any, path: Path, ops: list[Op]) -> None:
    """Add the operations that turn `old` into `new`, checking only what differs.

    Parts that the two share are skipped unread, so the cost follows the change.
    """
    if old is new:
        return
    if not shape.has_parts:
        try:
            new = shape.load(new)
        except Fault as fault:
            raise fault.within(*path) from None
        if old != new and (old == old or new == new):  # NaN is the same as NaN
            ops.append(_op(Op, ("replace", path, new, old)))
        return
    inner = required(shape)
    if isinstance(inner, Record) and old is not None and new is not None:
        if type(new) is not inner.cls:
            new = _load(shape, new, path)
        for name, member in inner.members.items():
            before, after = getattr(old, name), getattr(new, name)
            if before is not after:
                diff(member.shape, before, after, (*path, name), ops)
    elif isinstance(old, MAPPINGS) and old and isinstance(new, MAPPINGS):
        _diff_entries(inner.item if isinstance(inner, Entries) else JSON, old, new, path, ops)
    elif isinstance(old, SEQUENCES) and isinstance(new, SEQUENCES):
        _diff_items(inner, old, new, path, ops)
    elif isinstance(inner, Entries) and isinstance(new, MAPPINGS) and old is not None:
        _diff_entries(inner.item, old, new, path, ops)
    elif not same(old, new := _load(shape, new, path)) and not (old == new == {}):
        ops.append(Op("replace", path, new, old))


def _load(shape: Shape, value: Any, path: Path) -> Any:
    try:
        return shape.load(value, False, len(path)) if isinstance(shape, Json) else shape.load(value)
    except Fault as fault:
        raise fault.within(*path) from None


def addition(shape: Shape, value: Any, path: Path) -> Op:
    try:
        checked_key(path[-1])
    except Fault as fault:
        raise fault.within(*path[:-1]) from None
    return Op("add", path, _load(shape, value, path), MISSING)


def _diff_entries(
    item: Shape, old: Mapping[str, Any], new: Mapping[str, Any], path: Path, ops: list[Op]
) -> None:
    ops.extend(Op("remove", (*path, k), MISSING, v) for k, v in old.items() if k not in new)
    for key, value in new.items():
        before = old.get(key, MISSING)
        if before is MISSING:
            ops.append(addition(item, value, (*path, key)))
        elif before is not value:
            diff(item, before, value, (*path, key), ops)


def _diff_items(shape: Shape, old: Any, new: Any, path: Path, ops: list[Op]) -> None:
    item = shape.item if isinstance(shape, Items) else JSON
    grown = len(new) - len(old)
    if grown:
        shorter = min(len(old), len(new))
        start = next((i for i in range(shorter) if not same(old[i], new[i])), shorter)
        tails = zip(old[start + max(-grown, 0) :], new[start + max(grown, 0) :], strict=True)
        if abs(grown) <= _MOST_ITEM_OPS and all(same(a, b) for a, b in tails):
            for i in range(start, start + grown):
                ops.append(addition(item, new[i], (*path, str(i))))
            for i in reversed(range(start, start - grown)):
                ops.append(Op("remove", (*path, str(i)), MISSING, old[i]))
            return
    elif (changes := _changed_items(shape, item, old, new, path)) is not None:
        ops.extend(changes)
        return
    ops.append(Op("replace", path, _load(shape, new, path), old))


def _changed_items(shape: Shape, item: Shape, old: Any, new: Any, path: Path) -> list[Op] | None:
    """The changes between two lists of one length, or None if the list should go whole."""
    changes: list[Op] = []
    for index, (before, after) in enumerate(zip(old, new, strict=True)):
        if before is not after:
            diff(item, before, after, (*path, str(index)), changes)
            if len(changes) > _MOST_ITEM_OPS and not isinstance(item, Record):
                return None
    keys = shape.keys if isinstance(shape, Collection) else ()
    if keys and any(op.path[len(path) + 1] in keys for op in changes):
        return None  # these are other entries, not the same ones under new keys
    return changes
