"""Leaving out the live and secret fields, which no store or initial state carries."""

import functools
from collections.abc import Iterable
from typing import Any

from ..model.frozen import MISSING, SEQUENCES
from ..model.plain import plain
from ..model.pointer import Path
from ..model.scalars import Shape
from ..model.shapes import Collection, Fixed, Record, required, shapes_in
from .edits import Op


@functools.cache
def has_transient(shape: Shape) -> bool:
    """Whether there is a live or secret field anywhere inside a shape."""
    records = (each for each in shapes_in(shape) if isinstance(each, Record))
    return any(member.transient for record in records for member in record.members.values())


def without_live(shape: Shape, value: Any) -> Any:
    """The value with every live field at its default, so that it can start nothing."""
    inner = required(shape)
    if value is None or value is MISSING or not has_transient(shape):
        return value
    if isinstance(inner, Fixed):
        return tuple(without_live(*each) for each in zip(inner.items, value, strict=True))
    if isinstance(inner, Record):
        fields = {
            name: member.default()
            if member.field.live
            else without_live(member.shape, getattr(value, name))
            for name, member in inner.members.items()
        }
        return inner.build(fields)
    if isinstance(inner, Collection):
        if isinstance(value, SEQUENCES):
            return inner.container([without_live(inner.item, item) for item in value])
        return inner.container({k: without_live(inner.item, v) for k, v in value.items()})
    return value


def writes_live(shape: Shape, op: Op) -> bool:
    """Whether an operation sets a live field, on its own or inside a larger value."""
    target = stored_shape(shape, op)
    if target is None or op.kind == "remove" or not has_transient(target):
        return target is None
    return bool(plain(without_live(target, op.value)) != plain(op.value))


def stored_shape(shape: Shape, op: Op) -> Shape | None:
    """The shape that an operation writes, or None if it lies in a live or secret field."""
    for key in op.path:
        record = required(shape)
        if isinstance(record, Record) and record.members[key].transient:
            return None
        shape = shape.child(key) or shape
    return shape


def transient_field(shape: Shape, path: Path) -> Path | None:
    """The live or secret field that a path lies in, if there is one."""
    for depth, key in enumerate(path, 1):
        record = required(shape)
        if isinstance(record, Record) and record.members[key].transient:
            return path[:depth]
        shape = shape.child(key) or shape
    return None


def storable_ops(shape: Shape, ops: Iterable[Op]) -> list[Op]:
    return [op for op in ops if stored_shape(shape, op)]
