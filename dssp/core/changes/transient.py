"""Leaving out the live and secret fields, which no store or initial state carries."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

from ..model.frozen import MISSING, SEQUENCES
from ..model.plain import plain
from ..model.scalars import Shape
from ..model.shapes import Collection, Fixed, Member, Record, required, shapes_in
from .edits import Op


@functools.cache
def has_transient(shape: Shape) -> bool:
    """Whether there is a live or secret field anywhere inside a shape."""
    records = (each for each in shapes_in(shape) if isinstance(each, Record))
    return any(member.transient for record in records for member in record.members.values())


def _reset(shape: Shape, value: Any, chosen: Callable[[Member], Any]) -> Any:
    inner = required(shape)
    if value is None or value is MISSING or not has_transient(shape):
        return value
    if isinstance(inner, Fixed):
        return tuple(_reset(*each, chosen) for each in zip(inner.items, value, strict=True))
    if isinstance(inner, Record):
        fields = {
            name: member.default()
            if chosen(member)
            else _reset(member.shape, getattr(value, name), chosen)
            for name, member in inner.members.items()
        }
        return inner.build(fields)
    if isinstance(inner, Collection):
        if isinstance(value, SEQUENCES):
            return inner.container([_reset(inner.item, item, chosen) for item in value])
        return inner.container({k: _reset(inner.item, v, chosen) for k, v in value.items()})
    return value


def without_live(shape: Shape, value: Any) -> Any:
    """The value with every live field at its default, so that it can start nothing."""
    return _reset(shape, value, lambda member: member.field.live)


def writes_live(shape: Shape, op: Op) -> bool:
    """Whether an operation sets a live field, on its own or inside a larger value."""
    target = stored_shape(shape, op)
    if target is None or op.kind == "remove" or not has_transient(target):
        return target is None
    return bool(plain(without_live(target, op.value)) != plain(op.value))


def storable(shape: Shape, value: Any) -> Any:
    """The value with every live or secret field at its default."""
    return _reset(shape, value, lambda member: member.transient)


def stored_shape(shape: Shape, op: Op) -> Shape | None:
    """The shape that an operation writes, or None if it lies in a live or secret field."""
    for key in op.path:
        record = required(shape)
        if isinstance(record, Record) and record.members[key].transient:
            return None
        shape = shape.child(key) or shape
    return shape


def storable_ops(shape: Shape, ops: Iterable[Op]) -> list[Op]:
    return [
        op._replace(value=storable(target, op.value))
        for op in ops
        if (target := stored_shape(shape, op))
    ]
