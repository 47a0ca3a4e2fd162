"""A state being edited, with the operations that led to it."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import msgspec

from ..model.arrays import Array
from ..model.faults import DuplicateEntry, Fault, InvalidValue, UnknownEntry
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES, is_array, is_list
from ..model.plain import weight
from ..model.pointer import Path, format_pointer
from ..model.scalars import Shape
from ..model.shapes import Collection, Fixed, Items, Json, Nullable, Record, required, shapes_in
from ..model.state import State
from .diff import addition, diff
from .edits import Op, apply_all, list_index, replaced, resolve, same, shape_at, truncate

#: A change of more steps is cheaper to hold, send and store as the container that they are in.
MOST_OPS = 10_000
#: The types whose values all count as one size.
SMALL = frozenset({float, int, bool, type(None)})


class Draft(msgspec.Struct, eq=False):
    """Each method checks its value, and either takes effect whole or raises."""

    shape: Shape
    state: Any
    ops: list[Op] = []
    # If not None, the collections whose unique keys are left to `check_keys`.
    unchecked: dict[Path, Collection] | None = None
    # By how many bytes the first `measured` operations make the state's JSON grow.
    measured: int = 0
    growth: int = 0

    def take(self, ops: Sequence[Op]) -> None:
        fields = {}
        for op in ops:
            if len(op.path) != 1 or op.kind != "replace":
                break
            fields[op.path[0]] = op.value
        else:  # whole fields
            if isinstance(self.state, State):
                self.state = replaced(self.state, fields, ()) if ops else self.state
                self.ops += ops
                return
        state = apply_all(self.state, ops)
        due: dict[Path, Collection] = {}
        for op in ops if _has_keys(self.shape) else ():
            for path, collection, may_shift in _rekeyed(self.shape, op) if op.path[1:] else ():
                (due if may_shift or self.unchecked is None else self.unchecked)[path] = collection
        if due:
            _check_keys(state, due)
        self.state = state
        self.ops += ops

    def extend(self, later: "Draft") -> None:
        """Take over a draft that was made from this one's state."""
        if self.measured == len(self.ops):
            self.measured, self.growth = self.measured + later.measured, self.growth + later.growth
        self.state = later.state
        self.ops += later.ops

    def moved_to(self, state: Any) -> "Draft":
        """The same operations on a later state, with which they have no `conflict`."""
        moved = Draft(self.shape, state, measured=self.measured, growth=self.growth)
        moved.take(self.ops)
        return moved

    def is_light(self) -> bool:
        """Whether it only sets numbers and the like, and so leaves the state's size as it is."""
        for op in self.ops:
            if type(op.value) not in SMALL or type(op.old) not in SMALL:
                return False
        return True

    def measure(self) -> int:
        """By how many bytes it makes the state grow, as `weight` counts them."""
        for kind, path, value, old in self.ops[self.measured :]:
            if type(value) not in SMALL or type(old) not in SMALL:
                self.growth += (kind != "remove" and weight(value) + len(path[-1])) - (
                    kind != "add" and weight(old) + len(path[-1])
                )
        self.measured = len(self.ops)
        return self.growth

    def defer_key_checks(self) -> None:
        self.unchecked = {}

    def check_keys(self) -> None:
        unchecked, self.unchecked = self.unchecked, None
        _check_keys(self.state, unchecked or {})

    def change(self, fields: Mapping[str, Any]) -> None:
        record: Record = self.shape  # type: ignore[assignment]
        state, members, flat = self.state, record.members, True
        ops: list[Op] = []
        for name, value in fields.items():
            shape = (members.get(name) or record.member(name)).shape
            diff(shape, getattr(state, name), value, (name,), ops)
            flat = flat and not shape.has_parts
        if not flat:
            since = len(self.ops)
            self.take(ops)
            if len(ops) > MOST_OPS:
                truncate(ops, 0)
                self.compact(since, base=state)
        elif ops:  # the commonest change by far
            changes = {}
            for op in ops:
                changes[op.path[0]] = op.value
            self.state = replaced(state, changes, ())
            self.ops += ops

    def compact(self, since: int, base: Any) -> None:
        """If the operations from the state `base` on are too many, make them one for each field."""
        if len(self.ops) - since <= MOST_OPS:
            return
        by_field: dict[str, list[Op]] = {}
        for op in islice(self.ops, since, None):
            by_field.setdefault(op.path[0], []).append(op)
        truncate(self.ops, since)
        for ops in by_field.values():
            if len(ops) > MOST_OPS // len(by_field):
                path = _common_start(min(map(_place, ops)), max(map(_place, ops)))
                truncate(ops, 0)
                ops.append(Op("replace", path, resolve(self.state, path), resolve(base, path)))
            self.ops += ops

    def get(self, path: Path) -> Any:
        value = resolve(self.state, path)
        if value is MISSING:
            self._parent(path)
            raise UnknownEntry("there is no such entry", path=format_pointer(path))
        return value

    def update(self, path: Path, value: Any) -> None:
        """Replace what is there."""
        old, shape = self.get(path), shape_at(self.shape, path)
        assert shape is not None
        ops: list[Op] = []
        diff(shape, old, value, path, ops)
        self.take(ops)

    def add(self, path: Path, value: Any) -> None:
        """RFC 6902's add: set a key, or make room in a list."""
        if not path:
            return self.update(path, value)
        parent, key = self._parent(path), path[-1]
        if is_list(parent):
            self.check_length_is_free(path)
            index = len(parent) if key == "-" else list_index(key)
            if index is None or index > len(parent):
                problem = f'the list has {len(parent)} entries; use 0 to {len(parent)}, or "-"'
                raise UnknownEntry(problem, path=format_pointer(path))
            path = (*path[:-1], str(index))
        elif isinstance(parent, State) or key in parent:
            return self.update(path, value)
        shape = shape_at(self.shape, path)
        assert shape is not None
        return self.take([addition(shape, value, path)])

    def insert(self, path: Path, value: Any) -> None:
        """Add what is not there yet."""
        parent, old = self._parent(path), resolve(self.state, path)
        vacant = old is MISSING or (old is None and isinstance(parent, State))
        if not vacant and not (path and is_list(parent)):
            raise DuplicateEntry("this entry already exists", path=format_pointer(path))
        self.add(path, value)

    def upsert(self, path: Path, value: Any) -> None:
        (self.add if resolve(self.state, path) is MISSING else self.update)(path, value)

    def remove(self, path: Path) -> None:
        old = self.get(path)
        if not isinstance(self._parent(path), State):
            self.check_length_is_free(path)
            self.take([Op("remove", path, MISSING, old)])
        elif not isinstance(shape_at(self.shape, path), Nullable | Json):
            raise InvalidValue("this field cannot be removed", path=format_pointer(path))
        elif old is None:
            raise UnknownEntry("there is no such entry", path=format_pointer(path))
        else:
            self.update(path, None)

    def check_length_is_free(self, path: Path) -> None:
        """Raise if the entry at a path is in a tuple or an array whose length is declared."""
        shape = required(shape_at(self.shape, path[:-1]) or self.shape)
        is_set = isinstance(shape, Array) and shape.lengths and shape.lengths[0] is not None
        if is_set or isinstance(shape, Fixed):
            problem = "its length is fixed: replace an entry, or all of it"
            raise InvalidValue(problem, path=format_pointer(path[:-1]))

    def _parent(self, path: Path) -> Any:
        """The container that a path ends in."""
        value, shape = self.state, self.shape
        for depth, key in enumerate(path):
            if not isinstance(value, (*MAPPINGS, *SEQUENCES, State)) and not is_array(value):
                found = "there is no such entry" if value is MISSING else "this has no entries"
                raise UnknownEntry(found, path=format_pointer(path[:depth]))
            if isinstance(record := required(shape), Record):
                try:
                    record.member(key)
                except Fault as fault:
                    unknown = UnknownEntry(fault.detail, path=fault.path)
                    raise unknown.within(*path[:depth]) from None
            if depth + 1 < len(path):
                value, shape = resolve(value, (key,)), shape.child(key) or shape
        return value

    def conflict(self, base: Any, latest: Any) -> Path | None:
        """A place that this draft wrote, and that has changed between `base` and `latest`."""
        for op in self.ops:
            path = op.path
            if path and resolve(base, path[:1]) is resolve(latest, path[:1]):
                continue
            # Indices shift, so a list counts as one value.
            for depth in range(1, len(path)):
                now = resolve(latest, path[:depth])
                if now is MISSING or now is None or is_list(resolve(base, path[:depth])):
                    path = path[:depth]
                    break
            if not same(resolve(base, path), resolve(latest, path)):
                return path
        return None


def _place(op: Op) -> Path:
    return op.path[:-1] if op.kind in ("add", "remove") else op.path


def _common_start(a: Path, b: Path) -> Path:
    return next((a[:n] for n, key in enumerate(a) if key != b[n]), a)


@functools.cache
def _has_keys(shape: Shape) -> bool:
    return any(isinstance(each, Collection) and each.keys for each in shapes_in(shape))


def _rekeyed(shape: Shape, op: Op) -> Iterator[tuple[Path, Collection, bool]]:
    """The collections that an operation may give a duplicate key, and whether each is in a list."""
    found: Shape | None = shape
    in_list = False
    for depth, key in enumerate(op.path):
        if found is None or isinstance(found, Json):
            return
        if isinstance(collection := required(found), Collection) and collection.keys:
            rest = op.path[depth + 1 :]
            if rest[0] in collection.keys if rest else op.kind != "remove":
                yield op.path[:depth], collection, in_list
        in_list = in_list or isinstance(collection, Items)
        found = found.child(key)


def _check_keys(state: Any, collections: Mapping[Path, Collection]) -> None:
    for path, collection in collections.items():
        entries = resolve(state, path)
        if entries is MISSING or entries is None:  # a later operation removed it
            continue
        try:
            collection.check_unique(entries if isinstance(entries, SEQUENCES) else entries.values())
        except Fault as fault:
            raise fault.within(*path) from None
