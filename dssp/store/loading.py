"""Loads a stored state, as JSON, into a state class that may have changed since."""

from collections.abc import Iterator, Mapping
from typing import Any

from dssp.core.changes.edits import resolve
from dssp.core.model.faults import Fault
from dssp.core.model.frozen import MISSING
from dssp.core.model.pointer import Path, format_pointer, parse_pointer
from dssp.core.model.scalars import Shape
from dssp.core.model.shapes import Collection, Entries, Items, Record, required
from dssp.store.database import Kept

NO_SUCH_FIELD = "the state class has no such field"


def storable_json(shape: Shape, value: Any) -> Any:
    """A JSON value without its live and secret fields."""
    inner = required(shape)
    if isinstance(inner, Record) and isinstance(value, dict):
        return {
            name: storable_json(member.shape, value[name])
            for name, member in inner.members.items()
            if name in value and not member.transient
        }
    if isinstance(inner, Collection) and isinstance(required(inner.item), Record | Collection):
        if isinstance(value, list):
            return [storable_json(inner.item, item) for item in value]
        if isinstance(value, dict):
            return {key: storable_json(inner.item, item) for key, item in value.items()}
    return value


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
