"""The operations in a service's log: how a change is written, and how it is applied again.

Three are JSON Patch in short: `["add" | "replace", keys, value]` and `["remove", keys]`. Two edit
an array: `["cells", keys, index, values]` and `["rows", keys, start, removed, rows]`.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jsonpatch

from dssp.core.changes.array_edits import Cells
from dssp.core.changes.edits import Op, list_index, shape_at
from dssp.core.model.arrays import adopt
from dssp.core.model.frozen import is_array
from dssp.core.model.pointer import format_pointer
from dssp.core.model.scalars import Shape
from dssp.store.loading import storable

MISFITS = (
    *(jsonpatch.JsonPatchException, jsonpatch.JsonPointerException),
    *(AttributeError, LookupError, OverflowError, TypeError, ValueError),
)


def logged(shape: Shape, op: Op) -> list[Any]:
    value = op.value
    if op.kind == "remove":
        return [op.kind, op.path]
    if op.kind == "edit":
        return ["cells" if isinstance(value, Cells) else "rows", op.path, *value]
    if type(value) not in (int, str, bool):
        value = storable(shape_at(shape, op.path) or shape, value)
    return [op.kind, op.path, value]


def replayed(state: Any, operations: Iterable[Sequence[Any]]) -> Any:
    """Apply operations to a stored state, in place. One that does not fit raises one of MISFITS."""
    top = {"": state}
    holders: dict[int, Any] = {}  # the lists and dicts with an `_OpenArray` in them
    for kind, keys, *values in operations:
        holder, key, depth = top, "", 0
        while depth < len(keys) and type(inner := holder[_at(holder, key)]) in (dict, list):
            holder, key, depth = inner, keys[depth], depth + 1
        if depth < len(keys) or kind in ("cells", "rows"):
            if is_array(array := holder[_at(holder, key)]):
                array = holder[_at(holder, key)] = _OpenArray(array)
                holders[id(holder)] = holder
            array.apply(kind, tuple(_index(key) for key in keys[depth:]), *values)
        elif kind == "replace" and type(holder) is dict:
            # Most of a log is this. jsonpatch takes ten times as long, and refuses a field that
            # the snapshot omits because it was at its default.
            holder[key] = values[0]
        else:
            step = {"op": kind, "path": format_pointer((key,))}
            step |= {"value": values[0]} if values else {}
            jsonpatch.JsonPatch.operations[kind](step).apply(holder)  # twice apply_patch's speed
    for holder in holders.values():
        for at, value in holder.items() if type(holder) is dict else enumerate(holder):
            if type(value) is _OpenArray:
                holder[at] = adopt(value.view())
    return top[""]


def _at(holder: Any, key: str) -> Any:
    return key if type(holder) is dict else _index(key)


def _index(key: str) -> int:
    if (index := list_index(key)) is None:
        raise ValueError(f"{key!r} is no index")
    return index


class _OpenArray:
    """An array while the log is applied. Copying it for each operation would take quadratic time.

    A bytearray grows at its end, and shrinks at either end, without moving the rest.
    """

    def __init__(self, array: Any) -> None:
        self._dtype, self._shape = array.dtype, array.shape
        self._bytes = bytearray(array.data)

    def view(self) -> Any:
        import numpy as np

        return np.frombuffer(self._bytes, self._dtype).reshape(self._shape)

    def apply(self, kind: str, index: tuple[int, ...], *values: Any) -> None:
        import numpy as np

        if kind == "cells":
            self.view()[index][tuple(values[0].T)] = values[1]
        elif kind == "replace":
            self.view()[index] = np.asarray(values[0], self._dtype)
        elif kind == "rows" and not index:
            self._splice(*values)
        elif kind == "add" and len(index) == 1:
            self._splice(index[0], 0, np.asarray(values[0], self._dtype)[None])
        elif kind == "remove" and len(index) == 1:
            self._splice(index[0], 1, np.empty((0, *self._shape[1:]), self._dtype))
        else:
            raise ValueError(f"an array has no such {kind}")

    def _splice(self, start: int, removed: int, rows: Any) -> None:
        length, inner = self._shape[0], rows.shape[1:]
        fits = rows.dtype == self._dtype and (inner == self._shape[1:] or not length)
        if not (fits and 0 <= start <= start + removed <= length):
            raise ValueError("the rows do not fit the array")
        size = math.prod(inner) * rows.itemsize
        self._bytes[start * size : (start + removed) * size] = rows.tobytes()
        self._shape = (length - removed + len(rows), *inner)
