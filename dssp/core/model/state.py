"""`State`, the immutable struct that states and messages are made of, and its field marks."""

import copy
import dataclasses
import functools
import typing
import weakref
from typing import Annotated, Any, ClassVar, TypeAlias, TypeVar, dataclass_transform

import msgspec

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Field:
    """What the type alone does not say: `Annotated[float, Field(unit="m", ge=0)]`.

    unit, doc   Shown in schemas and in the console.
    ge, gt, le  The range. On a list, an array or an optional, it applies to the numbers inside.
    shape       Of an array, as in (None, 3). None stands for any length.
    finite      Refuse NaN and infinity. The default is true in a message and false in a state.
    live        A reading or a command: never stored, and never taken from an initial state.
    once        Clients may write it only while it still has its default.
    unique      A key: no two entries of a collection share it, and it cannot change once set.
    secret      Text that is set at start and shown as "***" everywhere.
    writable    True is `Writable`. False seals a struct even if some of its fields are writable.
    xml, item   The XML element of the field, and of each item of a list.
    """

    unit: str | None = None
    doc: str | None = None
    ge: float | None = None
    gt: float | None = None
    le: float | None = None
    finite: bool | None = None
    live: bool | None = None
    once: bool | None = None
    unique: bool | None = None
    secret: bool | None = None
    writable: bool | None = None
    xml: str | None = None
    item: str | None = None
    shape: tuple[int | None, ...] | None = None

    def __or__(self, other: "Field") -> "Field":
        given = {name: value for name, value in vars(other).items() if value is not None}
        return dataclasses.replace(self, **given) if given else self


Writable: TypeAlias = Annotated[T, Field(writable=True)]

# Classes by module and name, so that those defined inside a function can name each other.
_declared: dict[str, weakref.WeakValueDictionary[str, type]] = {}


def declare(cls: type) -> None:
    _declared.setdefault(cls.__module__, weakref.WeakValueDictionary())[cls.__name__] = cls


def unaliased(annotation: Any) -> Any:
    """What a `type X = ...` statement or a NewType stands for."""
    while True:
        origin = typing.get_origin(annotation) or annotation
        if isinstance(annotation, typing.NewType):
            annotation = annotation.__supertype__
        elif type(origin).__name__ != "TypeAliasType":
            return annotation
        elif origin is annotation:
            annotation = origin.__value__
        else:
            annotation = origin.__value__[typing.get_args(annotation)]


def hints(owner: Any) -> dict[str, Any]:
    """The annotations of a class or function, resolved."""
    try:
        return typing.get_type_hints(owner, include_extras=True)
    except NameError:
        neighbours = dict(_declared.get(owner.__module__, {}))
    try:
        return typing.get_type_hints(owner, localns=neighbours, include_extras=True)
    except NameError as error:
        raise TypeError(f"{owner.__qualname__}: in an annotation, {error}") from None


class _StateMeta(msgspec.StructMeta):
    """Makes every subclass keyword-only, which msgspec does not inherit."""

    def __new__(
        mcs,
        name: str,
        bases: tuple[type, ...],
        body: dict[str, Any],
        /,
        *,
        namespace: str | None = None,
        element: str | None = None,
        **options: Any,
    ) -> "_StateMeta":
        for field, annotation in body.get("__annotations__", {}).items():
            default = body.get(field)
            if isinstance(default, list | dict) and "ClassVar" not in str(annotation):
                body[field] = msgspec.field(default_factory=functools.partial(copy.copy, default))
        body["__xml_element__"] = element or name
        body["__xml_namespace__"] = namespace
        cls = super().__new__(mcs, name, bases, body, **{"kw_only": True, **options})
        declare(cls)
        return cls


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(msgspec.field,))
class State(msgspec.Struct, metaclass=_StateMeta, frozen=True):
    """An immutable struct: a service's state, a part of one, or a reply.

    `class Pose(State, namespace=URI)` fixes the XML namespace of the fields that it declares;
    otherwise they take the contract's. `element=` renames its XML element.
    """

    __xml_element__: ClassVar[str]
    __xml_namespace__: ClassVar[str | None]

    def __init_subclass__(
        cls, *, namespace: str | None = None, element: str | None = None, **options: Any
    ) -> None:
        super().__init_subclass__(**options)


S = TypeVar("S", bound=State)


def replace(state: S, /, **changes: Any) -> S:
    """A copy of a struct with some fields changed."""
    return msgspec.structs.replace(state, **changes)
