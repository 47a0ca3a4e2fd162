"""Deriving a shape from a type annotation."""

import collections.abc
import enum
import types
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import msgspec

from .arrays import LazyArray, array_shape, compare_arrays_in
from .frozen import FrozenDict, FrozenList, FrozenMap
from .messages import Message
from .scalars import Boolean, Bytes, Choice, Float, Integer, Shape, Text, Timestamp
from .shapes import Entries, Fixed, Items, Json, Member, Nullable, Record
from .state import Field, State, hints, unaliased

_SCALARS: dict[Any, type[Shape]] = {
    bool: Boolean,
    int: Integer,
    float: Float,
    str: Text,
    bytes: Bytes,
    datetime: Timestamp,
    Any: Json,
}
_LISTS = {list: FrozenList, collections.abc.Sequence: tuple, tuple: tuple}
_MAPS = {dict: FrozenDict, collections.abc.Mapping: FrozenMap}
_records: dict[type, Record] = {}


def xml_name(name: str) -> str:
    return "".join(word[:1].upper() + word[1:] for word in name.split("_"))


def _unwrap(annotation: Any, field: Field) -> tuple[Any, Field]:
    annotation = unaliased(annotation)
    if get_origin(annotation) is not Annotated:
        return annotation, field
    inner, field = _unwrap(annotation.__origin__, field)
    for mark in annotation.__metadata__:
        if isinstance(mark, msgspec.Meta):
            mark = _field_of(mark)
        if isinstance(mark, Field):
            field |= mark
    return inner, field


def _field_of(meta: msgspec.Meta) -> Field:
    for rule in ("lt", "multiple_of", "pattern", "min_length", "max_length", "tz"):
        if getattr(meta, rule) is not None:
            raise TypeError(f"{rule} would not be checked: raise ValueError in __post_init__")
    return Field(ge=meta.ge, gt=meta.gt, le=meta.le, doc=meta.description)


def _choice(field: Field, choices: Iterable[Any], name: str = "") -> Choice:
    by_value = {each.value if isinstance(each, enum.Enum) else each: each for each in choices}
    if not all(isinstance(value, str | int | float | None) for value in by_value):
        raise TypeError("the values of an Enum or a Literal must be strings or numbers")
    return Choice(field, by_value, name)


def shape_of(annotation: Any, field: Field = Field()) -> Shape:  # noqa: B008
    annotation, field = _unwrap(annotation, field)
    origin, args = get_origin(annotation) or annotation, get_args(annotation)
    if origin is LazyArray or getattr(origin, "__name__", "") == "ndarray":
        return array_shape(annotation, field)
    if field.shape is not None and origin not in (Union, types.UnionType, *_LISTS, *_MAPS):
        raise TypeError("only an array has a shape, as in NDArray[np.float32]")
    if origin in _SCALARS:
        return _SCALARS[origin](field)
    if origin in (Union, types.UnionType) and len(args) == 2 and type(None) in args:
        inner, field = _unwrap(next(arg for arg in args if arg is not type(None)), field)
        return Nullable(field, shape_of(inner, field))
    if origin is Literal:
        return _choice(field, args)
    if origin in _LISTS and (origin is not tuple or not args or args[1:] == (...,)):
        return Items(field, shape_of(args[0] if args else Any, field), _LISTS[origin])
    if origin is tuple and ... not in args:
        return Fixed(field, [shape_of(arg, field) for arg in args])
    if origin in _MAPS and (not args or args[0] is str):
        return Entries(field, shape_of(args[1] if args else Any, field), _MAPS[origin])
    if isinstance(origin, type) and issubclass(origin, enum.Enum):
        return _choice(field, origin, origin.__name__)
    if isinstance(origin, type) and issubclass(origin, State):
        return record_of(origin)
    raise TypeError(
        f"{annotation} cannot be in a state. Use bool, int, float, str, bytes, datetime, an Enum, "
        "a Literal, a dssp.State, an NDArray, Any, or X | None, list[X], tuple[X, ...], "
        "tuple[X, Y] or Mapping[str, X]"
    )


def record_of(cls: type[State]) -> Record:
    if cls in _records:
        return _records[cls]
    record = _records[cls] = Record(cls)  # before its members, which may refer to it
    try:
        annotations = hints(cls)
        for name, default in _defaults(cls).items():
            record.members[name] = _member(cls, name, annotations[name], default)
    except TypeError:
        del _records[cls]
        raise
    record.keys = tuple(name for name, member in record.members.items() if member.field.unique)
    compare_arrays_in(record)
    return record


def _defaults(cls: type[State]) -> dict[str, Callable[[], Any] | None]:
    names = cls.__struct_fields__
    given = (msgspec.NODEFAULT,) * (len(names) - len(cls.__struct_defaults__))
    return dict(zip(names, map(_maker, given + cls.__struct_defaults__), strict=True))


def _maker(default: Any) -> Callable[[], Any] | None:
    if default is msgspec.NODEFAULT:
        return None
    return default.factory if type(default).__name__ == "Factory" else lambda: default


def _with_marks_of_parts(label: str, shape: Shape, field: Field) -> Field:
    """A tuple's part has no default, so the store cannot leave it out and keep the others."""
    inside = [] if isinstance(shape, Record) else list(shape.parts())
    if isinstance(shape, Fixed):
        if not field.live and any(part.field.live for part in inside):
            raise TypeError(
                f"{label}: one part of a tuple cannot be live. Mark it all, or use a State"
            )
        if any(part.field.secret for part in inside):
            field |= Field(secret=True)
    for part in inside:
        field = _with_marks_of_parts(label, part, field)
    return field


def _member(cls: type[State], name: str, annotation: Any, default: Any) -> Member:
    marks = Field(finite=True) if issubclass(cls, Message) else Field()
    try:
        shape = shape_of(annotation, marks)
    except TypeError as error:
        raise TypeError(f"{cls.__name__}.{name}: {error}") from None
    field = _unwrap(annotation, shape.field)[1]
    field = _with_marks_of_parts(f"{cls.__name__}.{name}", shape, field)
    if field.secret and field.writable:
        raise TypeError(f"{cls.__name__}.{name}: a secret is set at start and cannot be Writable")
    if (field.live or field.secret) and default is None:
        raise TypeError(f"{cls.__name__}.{name}: a live or secret field needs a default")
    bases = (base for base in reversed(cls.__mro__) if issubclass(base, State))
    owner = next(base for base in bases if name in base.__struct_fields__)
    namespace = next(filter(None, (vars(b).get("__xml_namespace__") for b in owner.__mro__)), None)
    return Member(name, shape, field, field.xml or xml_name(name), namespace, default)
