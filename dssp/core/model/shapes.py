"""The shapes that have parts: optionals, lists, tuples, mappings, structs and free JSON."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from .faults import DuplicateEntry, Fault, InvalidValue, suggest
from .frozen import MAPPINGS, MISSING, SEQUENCES, FrozenList, FrozenMap, from_numpy
from .plain import is_plain_numbers, spell
from .scalars import Number, Shape, checked_text
from .state import Field, State

MAX_DEPTH = 100


class Nullable(Shape):
    def __init__(self, field: Field, inner: Shape) -> None:
        super().__init__(field)
        self.inner = inner
        self.has_parts = inner.has_parts

    def load(self, value: Any, lenient: bool = False) -> Any:
        return None if value is None else self.inner.load(value, lenient)

    def child(self, key: str) -> Shape | None:
        return self.inner.child(key)

    def parts(self) -> Iterable[Shape]:
        return (self.inner,)


def required(shape: Shape) -> Shape:
    """The shape without its `| None`."""
    return shape.inner if isinstance(shape, Nullable) else shape


class Collection(Shape):
    has_parts = True

    def __init__(self, field: Field, item: Shape, container: Callable[[Any], Any]) -> None:
        super().__init__(field)
        self.item = item
        self.container = container

    def child(self, key: str) -> Shape:
        return self.item

    def parts(self) -> Iterable[Shape]:
        return (self.item,)

    @property
    def keys(self) -> tuple[str, ...]:
        """The fields that no two entries may share."""
        return self.item.keys if isinstance(self.item, Record) else ()

    def check_unique(self, entries: Iterable[Any]) -> None:
        for name in self.keys:
            seen = set()
            for entry in entries:
                if (key := getattr(entry, name)) in seen and key is not None:
                    raise DuplicateEntry(f"two entries have the {name} {key!r}, which is a key")
                seen.add(key)


class Items(Collection):
    expects = "a list"

    def load(self, value: Any, lenient: bool = False) -> Any:
        if not isinstance(value, SEQUENCES) and not isinstance(value := from_numpy(value), list):
            raise self.mismatch(value)
        is_long = len(value) > 4 and isinstance(self.item, Number)
        if is_long and (numbers := self.item.load_all(value)):  # type: ignore[attr-defined]
            return self.container(numbers)
        load = self.item.load
        items: list[Any] = []
        try:
            for item in value:
                items.append(load(item, lenient))
        except Fault as fault:
            raise fault.within(str(len(items))) from None
        self.check_unique(items)
        return self.container(items)


class Fixed(Shape):
    """A tuple of so many values, each with a shape of its own: `tuple[float, float]`."""

    has_parts = True

    def __init__(self, field: Field, items: Iterable[Shape]) -> None:
        super().__init__(field)
        self.items = tuple(items)
        self.expects = f"a list of {len(self.items)}"
        self._by_key = {str(index): item for index, item in enumerate(self.items)}

    def load(self, value: Any, lenient: bool = False) -> Any:
        given = value if isinstance(value, SEQUENCES) else from_numpy(value)
        if not isinstance(given, SEQUENCES) or len(given) != len(self.items):
            raise self.mismatch(given)
        loaded: list[Any] = []
        try:
            for shape, item in zip(self.items, given, strict=True):
                loaded.append(shape.load(item, lenient))
        except Fault as fault:
            raise fault.within(str(len(loaded))) from None
        return tuple(loaded)

    def child(self, key: str) -> Shape | None:
        return self._by_key.get(key)

    def parts(self) -> Iterable[Shape]:
        return self.items


def checked_key(key: Any) -> str:
    if type(key) is not str and type(key := from_numpy(key)) is not str:
        raise InvalidValue(f"a key must be a string, got {key!r}")
    return checked_text(key)


def _load_entries(value: Mapping[Any, Any], load: Callable[[Any], Any]) -> dict[str, Any]:
    entries = {}
    for key, item in value.items():
        key = checked_key(key)
        try:
            entries[key] = load(item)
        except Fault as fault:
            raise fault.within(key) from None
    return entries


class Entries(Collection):
    expects = "an object"

    def load(self, value: Any, lenient: bool = False) -> Any:
        if not isinstance(value, Mapping):
            raise self.mismatch(value)
        entries = _load_entries(value, lambda item: self.item.load(item, lenient))
        self.check_unique(entries.values())
        return self.container(entries)


class Json(Shape):
    """A field typed `Any`."""

    expects = "a JSON value"
    has_parts = True

    def load(self, value: Any, lenient: bool = False, depth: int = 0) -> Any:
        if isinstance(value, str):
            return checked_text(value if type(value) is str else str.__str__(value))
        if value is None or type(value) in (bool, int):
            return value
        if isinstance(value, float):
            return spell(float(value))
        if depth >= MAX_DEPTH:
            raise InvalidValue(f"the value is nested more than {MAX_DEPTH} deep")
        if isinstance(value, MAPPINGS):
            return FrozenMap(_load_entries(value, lambda item: self.load(item, False, depth + 1)))
        if not isinstance(value, SEQUENCES):
            if type(converted := from_numpy(value)) is type(value):
                raise self.mismatch(value)
            return self.load(converted, False, depth)
        if len(value) > 8 and is_plain_numbers(value):
            return FrozenList(value)
        items: list[Any] = []
        try:
            for item in value:
                items.append(self.load(item, False, depth + 1))
        except Fault as fault:
            raise fault.within(str(len(items))) from None
        return FrozenList(items)

    def child(self, key: str) -> Shape:
        return JSON


JSON = Json(Field())


@dataclasses.dataclass(slots=True)
class Member:
    """One field of a struct."""

    name: str
    shape: Shape
    field: Field
    xml: str  # its element's local name
    namespace: str | None  # its element's namespace; None for the contract's
    make_default: Callable[[], Any] | None  # None if the field is required

    def default(self) -> Any:
        return MISSING if self.make_default is None else self.shape.load(self.make_default())

    @property
    def transient(self) -> bool:
        """Kept out of the store."""
        return bool(self.field.live or self.field.secret)


class Record(Shape):
    """A State class. There is one per class, so marks on a field are found on its Member."""

    expects = "an object"
    has_parts = True

    def __init__(self, cls: type[State], element: str = "", members: Iterable[Member] = ()) -> None:
        super().__init__(Field())
        self.cls = cls
        self.element = element or cls.__xml_element__
        self.namespace = next(
            filter(None, (vars(base).get("__xml_namespace__") for base in cls.__mro__)), None
        )
        self.members = {member.name: member for member in members}
        self.keys: tuple[str, ...] = ()

    def child(self, key: str) -> Shape | None:
        member = self.members.get(key)
        return member.shape if member else None

    def parts(self) -> Iterable[Shape]:
        return [member.shape for member in self.members.values()]

    def member(self, name: str) -> Member:
        try:
            return self.members[name]
        except KeyError:
            hint = suggest(str(name), self.members, "Its fields")
            fault = InvalidValue(f"{self.cls.__name__} has no such field{hint}")
            raise fault.within(ascii(name)[1:-1][:100]) from None

    def load(self, value: Any, lenient: bool = False) -> Any:
        if type(value) is self.cls:
            return self.checked(value)
        if isinstance(value, self.cls):
            value = {name: getattr(value, name) for name in self.members}
        elif not isinstance(value, MAPPINGS):
            raise self.mismatch(value)
        if not lenient and not value.keys() <= self.members.keys():
            self.member(next(name for name in value if name not in self.members))
        fields = {}
        try:
            for name, member in self.members.items():
                if name in value:
                    fields[name] = member.shape.load(value[name], lenient)
                elif member.make_default is None:
                    raise InvalidValue("this field is required")
                else:
                    fields[name] = member.default()
        except Fault as fault:
            raise fault.within(name) from None
        return self.build(fields)

    def checked(self, struct: State) -> Any:
        """`load`, for an instance of exactly this class: msgspec builds one unchecked."""
        converted = None
        try:
            for name, member in self.members.items():
                given = getattr(struct, name)
                if (loaded := member.shape.load(given)) is not given:
                    converted = converted or {name: getattr(struct, name) for name in self.members}
                    converted[name] = loaded
        except Fault as fault:
            raise fault.within(name) from None
        return self.build(converted) if converted else struct

    def build(self, fields: dict[str, Any]) -> State:
        try:
            return self.cls(**fields)
        except ValueError as error:  # from the class's own __post_init__
            raise InvalidValue(str(error)) from None


def shapes_in(shape: Shape) -> Iterator[Shape]:
    """A shape and all those inside it, each once."""
    seen, pending = {shape}, [shape]
    while pending:
        yield (each := pending.pop())
        pending += (unseen := set(each.parts()) - seen)
        seen |= unseen


@functools.cache
def holds(shape: Shape, *kinds: type[Shape]) -> bool:
    """Whether a shape is of one of these kinds, or has one inside it."""
    return any(isinstance(each, kinds) for each in shapes_in(shape))
