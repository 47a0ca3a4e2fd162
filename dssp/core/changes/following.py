"""Applying another node's patch to our copy of its state."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..model.arrays import Array, frozen
from ..model.faults import InvalidValue
from ..model.frozen import MISSING, SEQUENCES, is_array
from ..model.pointer import Path, parse_pointer
from ..model.scalars import Shape
from ..model.shapes import Items, Json, Record, required
from .array_edits import Cells, Rows, rows_of
from .draft import Draft
from .edits import Op, list_index, resolve, shape_at


def follow(draft: Draft, patch: Sequence[Mapping[str, Any]]) -> None:
    """Apply a patch, leaving out fields that our type does not have."""
    if (ops := _whole_fields(draft, patch)) is not None:
        draft.take(ops)
        return
    draft.defer_key_checks()  # for good: the other node has made them
    run = _Run(draft)
    for step in patch:
        if step["op"] in ("cells", "rows"):
            run.end()
            _edit(draft, parse_pointer(step["path"]), step)
        else:
            run.add(step)
    run.end()


def _whole_fields(draft: Draft, patch: Sequence[Mapping[str, Any]]) -> list[Op] | None:
    """The operations of a patch that only replaces fields, each once, as most patches do."""
    if type(record := draft.shape) is not Record:
        return None
    names = [step["path"][1:] for step in patch if step["op"] == "replace"]
    if len(record.members.keys() & names) != len(patch):
        return None
    return [
        Op(
            "replace",
            (name,),
            record.members[name].shape.load(step["value"], True),
            getattr(draft.state, name),
        )
        for name, step in zip(names, patch, strict=True)
    ]


class _Run:
    """Steps that are applied together, so that each container on their way is copied once.

    They are replacements of one depth, which cannot overlap, or steps in one list.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._ops: list[Op] = []
        self._replaced: set[Path] = set()
        self._pointer: str | None = None  # of the last step's container
        self._path: Path = ()
        self._shape: Shape | None = None
        self._container: Any = MISSING
        self._items: list[Any] | None = None  # the list as it is by now, once entries have shifted

    def add(self, step: Mapping[str, Any]) -> None:
        pointer, _, key = step["path"].rpartition("/")
        key = parse_pointer(f"/{key}")[0] if "~" in key else key
        kind, is_elsewhere = step["op"], pointer != self._pointer
        parent = parse_pointer(pointer) if is_elsewhere else self._path
        path = (*parent, key)
        if self._items is not None:
            if is_elsewhere:
                self.end()
        elif kind != "replace" or path in self._replaced or len(parent) != len(self._path):
            self.end()
        if pointer != self._pointer:
            self._pointer, self._path = pointer, parent
            self._shape = shape_at(self._draft.shape, parent)
            self._container = resolve(self._draft.state, parent)
        if self._shape is None or (shape := self._shape.child(key)) is None:
            return
        value = MISSING if kind == "remove" else shape.load(step["value"], True)
        if self._items is None and kind == "replace":
            old = resolve(self._container, (key,))
            self._replaced.add(path)
            self._ops.append(
                Op(kind, path, value, self._draft.get(path) if old is MISSING else old)
            )
        elif isinstance(self._container, SEQUENCES) and isinstance(required(self._shape), _LISTS):
            self._shift(kind, key, value)
        else:
            self._draft.remove(path) if kind == "remove" else self._draft.add(path, value)
            self._pointer = None

    def _shift(self, kind: str, key: str, value: Any) -> None:
        items = self._items = list(self._container) if self._items is None else self._items
        index = len(items) if key == "-" else list_index(key)
        if index is None or index >= len(items) + (kind == "add"):
            raise InvalidValue("the patch does not fit the list")
        old = MISSING if kind == "add" else items[index]
        items[index : index + (kind != "add")] = [] if kind == "remove" else [value]
        self._ops.append(Op(kind, (*self._path, str(index)), value, old))

    def end(self) -> None:
        if self._ops:
            self._draft.take(self._ops)
            self._ops, self._replaced, self._pointer, self._items = [], set(), None, None


_LISTS = Items | Json


def _edit(draft: Draft, path: Path, step: Mapping[str, Any]) -> None:
    """An edit of an array, which our type may hold as an array or as lists."""
    if (shape := shape_at(draft.shape, path)) is None:
        return
    array, shape = draft.get(path), required(shape)
    if not (isinstance(shape, Array) and is_array(array)):
        follow(draft, _spelled_out(step))
        return
    given = Array(shape.field, shape.dtype, None).load(step.get("values", step.get("rows")))
    try:
        edit: Cells | Rows
        undo: Cells | Rows
        if step["op"] == "cells":
            index = frozen(step["index"])
            edit, undo = Cells(index, given), Cells(index, frozen(array[tuple(index.T)]))
            fits = undo.values.shape == given.shape
        else:
            start, removed = step["start"], step["removed"]
            edit = Rows(start, removed, given)
            undo = Rows(start, len(given), frozen(array[start : start + removed]))
            fits = given.shape[1:] == array.shape[1:] and 0 <= start <= start + removed <= len(
                array
            )
    except IndexError:
        fits = False
    if not fits:
        raise InvalidValue("the patch does not fit the array")
    draft.take([Op("edit", path, edit, undo)])


def _spelled_out(step: Mapping[str, Any]) -> list[dict[str, Any]]:
    path = step["path"]
    if step["op"] == "cells":
        return [
            {"op": "replace", "path": "/".join([path, *map(str, index)]), "value": value}
            for index, value in zip(step["index"].tolist(), rows_of(step["values"]), strict=True)
        ]
    start = step["start"]
    gone = reversed(range(start, start + step["removed"]))
    return [{"op": "remove", "path": f"{path}/{index}"} for index in gone] + [
        {"op": "add", "path": f"{path}/{index}", "value": value}
        for index, value in enumerate(rows_of(step["rows"]), start)
    ]
