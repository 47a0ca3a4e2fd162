"""Finding the operations that turn one value into another, and checking only what differs."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, count
from typing import Any

from ..model.arrays import Array, frozen
from ..model.faults import Fault
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES, from_numpy, is_array
from ..model.pointer import Path
from ..model.scalars import Number, Shape
from ..model.shapes import JSON, Entries, Fixed, Items, Json, Record, checked_key, required
from ..model.sizes import footprint
from .alignment import Gap, gaps
from .array_edits import edits_between
from .checked import already_loaded
from .edits import Op, apply_all, same, truncate

_FEW_OPS = 8
_ITEMS_PER_OP = 32  # a list of scalars is cheaper to send whole once more of it has changed
_OP_BYTES = 256  # in memory, beside its value

_op = tuple.__new__  # a NamedTuple's own constructor is written in Python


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
    if (loaded := already_loaded(inner, new)) is not None:
        ops.append(Op("replace", path, loaded, old))
        return
    if isinstance(inner, Record) and old is not None and new is not None:
        if type(new) is not inner.cls:
            new = _load(shape, new, path)
        for name, member in inner.members.items():
            before, after = getattr(old, name), getattr(new, name)
            if before is not after:
                diff(member.shape, before, after, (*path, name), ops)
    elif isinstance(old, MAPPINGS) and old and isinstance(new, MAPPINGS):
        _diff_entries(inner.item if isinstance(inner, Entries) else JSON, old, new, path, ops)
    elif isinstance(inner, Fixed) and old is not None and new is not None:
        if not isinstance(new, SEQUENCES) or len(new) != len(old):
            new = _load(shape, new, path)
        for index, item in enumerate(inner.items):
            diff(item, old[index], new[index], (*path, str(index)), ops)
    elif isinstance(old, SEQUENCES) and isinstance(new := from_numpy(new), SEQUENCES):
        _diff_items(inner, old, new, path, ops)
    elif isinstance(inner, Array) and is_array(old) and new is not None:
        _diff_array(inner, old, new, path, ops)
    elif isinstance(inner, Entries) and isinstance(new, MAPPINGS) and old is not None:
        _diff_entries(inner.item, old, new, path, ops)
    elif not same(old, new := _load(shape, new, path)) and not _are_empty_mappings(old, new):
        ops.append(Op("replace", path, new, old))


def _are_empty_mappings(a: Any, b: Any) -> bool:
    return isinstance(a, MAPPINGS) and isinstance(b, MAPPINGS) and not a and not b


def _load(shape: Shape, value: Any, path: Path) -> Any:
    if (loaded := already_loaded(shape, value)) is not None:
        return loaded
    try:
        return shape.load(value, False, len(path)) if isinstance(shape, Json) else shape.load(value)
    except Fault as fault:
        raise fault.within(*path) from None


def addition(shape: Shape, value: Any, path: Path) -> Op:
    try:
        path = (*path[:-1], checked_key(path[-1]))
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


def _diff_array(shape: Array, old: Any, new: Any, path: Path, ops: list[Op]) -> None:
    try:
        new = shape.check(new)
    except Fault as fault:
        raise fault.within(*path) from None
    found = edits_between(old, new if new.flags.c_contiguous else (new := frozen(new)))
    if found is None:
        ops.append(Op("replace", path, frozen(new), old))
    else:
        ops += [Op("edit", path, edit, undo) for edit, undo in found]


def _diff_items(shape: Shape, old: Any, new: Any, path: Path, ops: list[Op]) -> None:
    item = shape.item if isinstance(shape, Items) else JSON
    are_numbers = isinstance(item, Number)
    # Numbers load in one call. Entries that came as JSON must load before they can be compared.
    is_loaded = are_numbers or (item is not JSON and _are_untyped(old, new))
    if is_loaded:
        new = _load(shape, new, path)
    are_scalars = not item.has_parts or (item is JSON and not _starts_with_container(new))
    longer = max(len(old), len(new))
    most = max(longer // _ITEMS_PER_OP, _FEW_OPS) if are_scalars else longer
    changes: list[Op] = []
    if (found := gaps(tuple(old), tuple(new), most)) is not None:
        if not are_scalars and _shares_nothing(found, old, new):
            found = None
        elif are_numbers:
            _number_changes(found, old, new, path, changes)
        else:
            _entry_changes(item, found, old, new, path, changes)
    if found is None:
        ops.append(Op("replace", path, new if is_loaded else _load(shape, new, path), old))
    elif are_scalars or isinstance(required(item), Record) or _are_cheaper(changes, new):
        ops += changes
    else:
        ops.append(Op("replace", path, apply_all(old, changes, len(path)), old))
        truncate(changes, 0)


def _are_untyped(old: Sequence[Any], new: Sequence[Any]) -> bool:
    return bool(old and new) and type(old[0]) not in (type(new[0]), type(new[-1]))


def _starts_with_container(items: Sequence[Any]) -> bool:
    return bool(items) and isinstance(items[0], (*MAPPINGS, *SEQUENCES))


def _shares_nothing(found: Sequence[Gap], old: Sequence[Any], new: Sequence[Any]) -> bool:
    """Whether it is another list altogether. One of the same length is compared entry by entry."""
    return abs(len(new) - len(old)) > _FEW_OPS and sum(gap.removed for gap in found) == len(old)


def _are_cheaper(changes: Sequence[Op], whole: Any) -> bool:
    if len(changes) <= _FEW_OPS:
        return True
    return _OP_BYTES * len(changes) + footprint([op.value for op in changes]) < footprint(whole)


def _number_changes(found: Iterable[Gap], old: Any, new: Any, path: Path, ops: list[Op]) -> None:
    for at, to, removed, added in found:
        if removed != 1 or added != 1:
            ops += _removals(old, at, to, removed, path)
            ops += [Op("add", (*path, str(i)), new[i], MISSING) for i in range(to, to + added)]
        elif old[at] == old[at] or new[to] == new[to]:  # NaN is the same as NaN
            ops.append(_op(Op, ("replace", (*path, str(to)), new[to], old[at])))


def _removals(old: Any, at: int, to: int, removed: int, path: Path) -> list[Op]:
    return [Op("remove", (*path, str(to + n)), MISSING, old[at + n]) for n in range(removed)[::-1]]


def _is_set_once(shape: Shape, path: Path) -> bool:
    """Whether a path leads through a key or a write-once field."""
    for key in path:
        if isinstance(record := required(shape), Record):
            field = record.members[key].field
            if field.once or field.unique:
                return True
        shape = shape.child(key) or shape
    return False


def _entry_changes(
    item: Shape, found: Sequence[Gap], old: Any, new: Any, path: Path, ops: list[Op]
) -> None:
    keys = item.keys if isinstance(item, Record) else ()
    is_resized = len(old) != len(new)

    def compare(at: int, to: int) -> None:
        place, start = (*path, str(to)), len(ops)
        diff(item, old[at], new[to], place, ops)
        changed = [op.path[len(place) :] for op in ops[start:]] if keys or is_resized else ()
        if any((keys and p[0] in keys) or (is_resized and _is_set_once(item, p)) for p in changed):
            # Another entry, and not the same one with a new key or write-once field.
            ops[start:] = [Op("replace", place, _load(item, new[to], place), old[at])]

    at = to = 0
    for gap in [*found, Gap(len(old), len(new), 0, 0)]:
        # Entries that are equal may still differ, as true and 1 do, or be of the wrong type.
        others = map(operator.is_not, old[at : gap.at], new[to : gap.to])
        for offset in compress(count(), others):
            compare(at + offset, to + offset)
        paired = min(gap.removed, gap.added)
        for offset in range(paired):
            compare(gap.at + offset, gap.to + offset)
        at, to = gap.at + gap.removed, gap.to + gap.added
        ops += _removals(old, gap.at + paired, gap.to + paired, gap.removed - paired, path)
        ops += [addition(item, new[i], (*path, str(i))) for i in range(gap.to + paired, to)]
