"""The large collections of the requests in hand, which were checked off the event loop.

A handler that puts one into its state, as in `self.change(points=request.points)`, would otherwise
have it checked again, and compared with what was there, on the loop.
"""

from collections.abc import Sequence
from typing import Any

from ..model.scalars import Shape
from ..model.shapes import Collection, Fixed, Json, Nullable, Record, required
from ..model.sizes import is_large

Parts = Sequence[tuple[Any, Shape]]

_checked: dict[int, Shape] = {}  # by the id of a value that its request keeps alive


def large_parts(shape: Shape, value: Any) -> Parts:
    """The large collections in a struct that has just been loaded."""
    if value is None or not is_large(value, binary=True):
        return []
    if isinstance(shape := required(shape), Record):
        members = shape.members.items()
        return [p for name, m in members for p in large_parts(m.shape, getattr(value, name))]
    return [(value, shape)] if isinstance(shape, Collection | Json) else []


def remember(parts: Parts) -> None:
    _checked.update((id(value), shape) for value, shape in parts)


def forget(parts: Parts) -> None:
    for value, _ in parts:
        _checked.pop(id(value), None)


def already_loaded(shape: Shape, value: Any) -> Any:
    """The value as this shape holds it, if it is known to be right for it. Otherwise None."""
    source = _checked.get(id(value)) if _checked else None
    if source is None:
        return None
    shape = required(shape)
    if isinstance(shape, Collection) and type(source) is type(shape):
        return shape.container(value) if _covers(shape.item, source.item) else None
    return value if isinstance(shape, Json) and isinstance(source, Json) else None


def _covers(shape: Shape, source: Shape) -> bool:
    """Whether all that `source` loads is right for `shape`, as it is."""
    if shape is source:
        return True
    if isinstance(shape, Nullable):
        return _covers(shape.inner, required(source))
    if type(shape) is not type(source) or isinstance(shape, Record):
        return False
    if isinstance(shape, Collection | Fixed):
        ours, theirs = list(shape.parts()), list(source.parts())
        alike = getattr(shape, "container", None) is getattr(source, "container", None)
        return alike and len(ours) == len(theirs) and all(map(_covers, ours, theirs))
    rules = [getattr(shape.field, name) for name in _RULES]
    is_as_strict = all(
        r in (None, getattr(source.field, n)) for n, r in zip(_RULES, rules, strict=True)
    )
    kinds = ("choices", "dtype", "lengths")
    return is_as_strict and all(getattr(shape, k, None) == getattr(source, k, None) for k in kinds)


_RULES = ("ge", "gt", "le", "finite", "secret")
