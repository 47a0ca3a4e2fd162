"""Loads a stored state, as JSON and arrays, into a state class that may have changed since."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from dssp.core.changes.edits import resolve
from dssp.core.changes.transient import has_transient
from dssp.core.model.faults import Fault
from dssp.core.model.frozen import MISSING
from dssp.core.model.plain import plain
from dssp.core.model.pointer import Path, format_pointer, parse_pointer
from dssp.core.model.scalars import Shape
from dssp.core.model.shapes import Collection, Entries, Fixed, Items, Record, holds, required

NO_SUCH_FIELD = "the state class has no such field"


class Kept(NamedTuple):
    """A stored value that its service could not read, and that is kept aside instead of lost."""

    path: str
    reason: str
    value: Any


def storable(shape: Shape, value: Any) -> Any:
    """A typed value as JSON and arrays, without its live and secret fields."""
    inner = required(shape)
    if value is None or not has_transient(inner):
        return plain(value, arrays=True)
    if isinstance(inner, Record):
        return {
            name: storable(member.shape, getattr(value, name))
            for name, member in inner.members.items()
            if not member.transient
        }
    if isinstance(inner, Entries):
        return {key: storable(inner.item, item) for key, item in value.items()}
    if isinstance(inner, Items):
        return [storable(inner.item, item) for item in value]
    return [storable(*each) for each in zip(inner.parts(), value, strict=True)]


class LenientLoader:
    """Loads what it can of a stored state, and lists the rest in `unread`."""

    def __init__(self) -> None:
        self.unread: list[Kept] = []

    def load(self, shape: Shape, stored: Any, initial: Any, path: Path = ()) -> Any:
        """The typed value, with `initial` wherever the store has nothing readable.

        `initial` is MISSING where there is none, and then so may the result be.
        """
        inner, before = required(shape), len(self.unread)
        try:
            if isinstance(inner, Record) and isinstance(stored, dict):
                return self._record(inner, stored, initial, path)
            if isinstance(inner, Entries) and isinstance(stored, dict):
                entries = dict(self._entries(inner, stored, initial, path))
                inner.check_unique(entries.values())
                return inner.container(entries)
            if isinstance(inner, Items) and isinstance(stored, list):
                numbered = {str(index): item for index, item in enumerate(stored)}
                items = [item for _, item in self._entries(inner, numbered, initial, path)]
                inner.check_unique(items)
                return inner.container(items)
            if isinstance(inner, Fixed) and isinstance(stored, list) and holds(inner, Record):
                return self._fixed(inner, stored, initial, path)
            return shape.load(stored)
        except Fault as fault:
            self.unread[before:] = [Kept(format_pointer(path), str(fault), stored)]
            return initial

    def _record(self, record: Record, stored: dict[str, Any], initial: Any, path: Path) -> Any:
        fields = {}
        for name, member in record.members.items():
            value = resolve(initial, (name,))
            if name in stored and not member.transient:
                value = self.load(member.shape, stored[name], value, (*path, name))
            if value is MISSING and (value := member.default()) is MISSING:
                raise Fault(f"it has no readable {name}, which is required")
            fields[name] = value
        self.unread += [
            Kept(format_pointer((*path, name)), NO_SUCH_FIELD, value)
            for name, value in stored.items()
            if name not in record.members
        ]
        return record.build(fields)

    def _fixed(self, fixed: Fixed, stored: list[Any], initial: Any, path: Path) -> Any:
        if len(stored) != len(fixed.items):
            raise fixed.mismatch(stored)
        parts = tuple(
            self.load(part, stored[n], resolve(initial, (str(n),)), (*path, str(n)))
            for n, part in enumerate(fixed.items)
        )
        if any(part is MISSING for part in parts):
            raise Fault(self.unread[-1].reason)
        return parts

    def _entries(
        self, collection: Collection, stored: dict[str, Any], initial: Any, path: Path
    ) -> Iterator[tuple[str, Any]]:
        for key, item in stored.items():
            start = _initial_entry(collection, key, item, initial)
            if (value := self.load(collection.item, item, start, (*path, key))) is not MISSING:
                yield key, value


def _initial_entry(collection: Collection, key: str, item: Any, initial: Any) -> Any:
    """The initial state's entry that matches a stored one, and supplies its secret fields."""
    if isinstance(collection, Items) and collection.keys and isinstance(item, dict):
        name = collection.keys[0]
        candidates = initial if isinstance(initial, list | tuple) else ()
        return next((c for c in candidates if getattr(c, name) == item.get(name)), MISSING)
    return resolve(initial, (key,))


def put_back(shape: Shape, stored: dict[str, Any], kept: Kept) -> bool:
    """Put a field that was kept aside back into the stored state, in case the class has it again.

    A field of a collection's entry stays out, since that may be another entry by now.
    """
    if kept.reason != NO_SUCH_FIELD:
        return False
    *keys, name = parse_pointer(kept.path)
    parent: Any = stored
    for key in keys:
        record = required(shape)
        if not isinstance(record, Record) or key not in record.members:
            return False
        shape, parent = record.members[key].shape, parent.get(key)
        if not isinstance(parent, dict):
            return False
    if name in parent or not isinstance(required(shape), Record):
        return False
    parent[name] = kept.value
    return True


def leaves(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The values that a partial state gives, with their paths. A list is one value."""
    if isinstance(value, Mapping) and (value or not path):
        for key, item in value.items():
            yield from leaves(item, (*path, key))
    else:
        yield path, value
