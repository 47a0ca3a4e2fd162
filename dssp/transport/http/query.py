"""Query parameters as the fields of a struct."""

from collections.abc import Collection
from typing import Any

from multidict import MultiMapping

from ...codec import json
from ...core.model.arrays import Array
from ...core.model.faults import Fault, suggest
from ...core.model.scalars import Boolean, Bytes, Choice, Shape, Text, Timestamp
from ...core.model.shapes import Fixed, Items, Record, required
from .problems import BadParameter

#: Scripts add this to get past a cache.
_CACHE_BUSTER = "_"


def load_query(query: MultiMapping[str], record: Record, ignored: Collection[str] = ()) -> Any:
    """The struct that a query spells. A fault names the parameter."""
    fields = {}
    for name in dict.fromkeys(query):
        if name in record.members:
            fields[name] = _field(name, query.getall(name), required(record.members[name].shape))
        elif name != _CACHE_BUSTER and name not in ignored:
            hint = suggest(name, [*record.members, *ignored], "It takes")
            raise BadParameter(name, f"this URL has no such parameter{hint}")
    try:
        return record.load(fields)
    except Fault as fault:
        if not fault.path:
            raise
        raise BadParameter(fault.path.split("/")[1], fault.detail) from None


def _field(name: str, texts: list[str], shape: Shape) -> Any:
    if isinstance(shape, Items | Array | Fixed) and not texts[0].startswith("["):
        items = [item for text in texts for item in text.split(",")]
        if isinstance(shape, Fixed):
            return [_value(item, shape.child(str(n)) or shape) for n, item in enumerate(items)]
        inner = shape.item if isinstance(shape, Items) else shape.cell
        return [_value(item, inner) for item in items if item]
    if len(texts) > 1:
        raise BadParameter(name, "it is given more than once")
    return _value(texts[0], shape)


def _value(text: str, shape: Shape) -> Any:
    if isinstance(shape, Text | Timestamp | Bytes):
        return text
    if isinstance(shape, Choice) and text in shape.choices:
        return text
    if isinstance(shape, Boolean) and not text:
        return True
    try:
        return json.decode(text)
    except Fault:
        return text  # the shape says what it expected instead
