"""A state being edited, with the operations that led to it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import msgspec

from ..model.faults import DuplicateEntry, Fault, InvalidValue, UnknownEntry
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES
from ..model.pointer import Path, format_pointer, parse_pointer
from ..model.scalars import Shape
from ..model.shapes import Collection, Items, Json, Nullable, Record, required
from ..model.state import State
from .edits import Op, addition, apply_all, diff, list_index, replaced, resolve, same, shape_at


class Draft(msgspec.Struct, eq=False):
    """Each method checks its value, and either takes effect whole or raises."""

    shape: Shape
    state: Any
    ops: list[Op] = []
    # If not None, the collections whose unique keys are left to `check_keys`.
    unchecked: dict[Path, Collection] | None = None

    def take(self, ops: Sequence[Op]) -> None:
        state = apply_all(self.state, ops)
        due: dict[Path, Collection] = {}
        for op in ops:
            for path, collection, may_shift in _rekeyed(self.shape, op) if op.path[1:] else ():
                (due if may_shift or self.unchecked is None else self.unchecked)[path] = collection
        if due:
            _check_keys(state, due)
        self.state = state
        self.ops += ops

    def extend(self, later: "Draft") -> None:
        """Take over a draft that was made from this one's state."""
        self.state = later.state
        self.ops += later.ops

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
            self.take(ops)
        elif ops:  # the commonest change by far
            changes = {}
            for op in ops:
                changes[op.path[0]] = op.value
            self.state = replaced(state, changes, ())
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
        if isinstance(parent, SEQUENCES):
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
        if not vacant and not (path and isinstance(parent, SEQUENCES)):
            raise DuplicateEntry("this entry already exists", path=format_pointer(path))
        self.add(path, value)

    def upsert(self, path: Path, value: Any) -> None:
        (self.add if resolve(self.state, path) is MISSING else self.update)(path, value)

    def remove(self, path: Path) -> None:
        old = self.get(path)
        if not isinstance(self._parent(path), State):
            self.take([Op("remove", path, MISSING, old)])
        elif not isinstance(shape_at(self.shape, path), Nullable | Json):
            raise InvalidValue("this field cannot be removed", path=format_pointer(path))
        elif old is None:
            raise UnknownEntry("there is no such entry", path=format_pointer(path))
        else:
            self.update(path, None)

    def _parent(self, path: Path) -> Any:
        """The container that a path ends in."""
        value, shape = self.state, self.shape
        for depth, key in enumerate(path):
            if not isinstance(value, (*MAPPINGS, *SEQUENCES, State)):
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

    def follow(self, patch: Sequence[Mapping[str, Any]]) -> None:
        """Apply another node's patch, leaving out fields that our type does not have."""
        # Replacements of one depth cannot overlap, so they go together: one copy, and one check.
        run: dict[Path, Op] = {}
        self.defer_key_checks()  # for good: the other node has made them
        for step in patch:
            path = parse_pointer(step["path"])
            if (shape := shape_at(self.shape, path)) is None:
                continue
            replaces = step["op"] not in ("add", "remove")
            if run and (not replaces or path in run or len(path) != len(next(iter(run)))):
                self.take(list(run.values()))
                run = {}
            if replaces:
                run[path] = Op("replace", path, shape.load(step["value"], True), self.get(path))
            elif step["op"] == "add":
                self.add(path, shape.load(step["value"], True))
            else:
                self.remove(path)
        self.take(list(run.values()))

    def conflict(self, base: Any, latest: Any) -> Path | None:
        """A place that this draft wrote, and that has changed between `base` and `latest`."""
        for op in self.ops:
            path = op.path
            # Indices shift, so a list counts as one value.
            for depth in range(1, len(path)):
                is_gone = resolve(latest, path[:depth]) in (MISSING, None)
                if is_gone or isinstance(resolve(base, path[:depth]), SEQUENCES):
                    path = path[:depth]
                    break
            if not same(resolve(base, path), resolve(latest, path)):
                return path
        return None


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
