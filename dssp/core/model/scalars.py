"""`Shape`, the runtime's view of a type, and the shapes that have no parts."""

import base64
import enum
import functools
import math
import numbers
import re
import reprlib
import sys
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any

import msgspec

from .faults import InvalidValue, suggest
from .frozen import RUN, Secret, from_numpy
from .plain import NON_FINITE
from .state import Field

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Shape:
    """A type that checks values, whether they come as Python objects or as JSON.

    msgspec validates only while decoding, has no spelling for NaN and does not report JSON
    Pointers, so the runtime checks values itself and leaves msgspec the structs and the bytes.
    """

    expects = "a value"
    has_parts = False

    def __init__(self, field: Field) -> None:
        self.field = field

    def load(self, value: Any, lenient: bool = False) -> Any:
        """The value in its typed, immutable form. `lenient` skips fields that are unknown here."""
        raise NotImplementedError

    def child(self, key: str) -> "Shape | None":
        """The shape of what lies under a key, if anything can."""
        return None

    def parts(self) -> Iterable["Shape"]:
        """The shapes directly inside this one."""
        return ()

    def mismatch(self, value: Any) -> InvalidValue:
        shown = "null" if value is None else reprlib.repr(value)
        return InvalidValue(
            f"expected {self.expects}" + ("" if self.field.secret else f", got {shown}")
        )


class Boolean(Shape):
    expects = "true or false"

    def load(self, value: Any, lenient: bool = False) -> bool:
        if value is True or value is False:
            return value
        if isinstance(truth := from_numpy(value), bool):
            return truth
        raise self.mismatch(value)


class Number(Shape):
    def __init__(self, field: Field) -> None:
        super().__init__(field)
        self.low = -math.inf if field.ge is None else field.ge
        if field.gt is not None:
            self.low = math.nextafter(field.gt, math.inf)
        self.high = math.inf if field.le is None else field.le

    def _checked_type(self) -> Any:
        """A type, for msgspec, of numbers that `load` would take as they are."""
        raise NotImplementedError

    @functools.cached_property
    def _all(self) -> Any:
        numbers = tuple[self._checked_type(), ...]  # type: ignore[misc,valid-type]
        return msgspec.defstruct("Numbers", [("numbers", numbers)], array_like=True)

    def load_all(self, values: Sequence[Any]) -> tuple[Any, ...] | None:
        """Load a list in one call. None means that some of it needs `load`, or its fault."""
        if len(values) > RUN:
            loaded: list[Any] = []
            for start in range(0, len(values), RUN):
                if (run := self.load_all(values[start : start + RUN])) is None:
                    return None
                loaded += run
            return tuple(loaded)
        try:
            numbers: tuple[Any, ...] = msgspec.convert((values,), self._all).numbers
        except msgspec.ValidationError:
            return None
        return numbers

    def out_of_range(self, value: float) -> InvalidValue:
        field = self.field
        limits = (("at least", field.ge), ("more than", field.gt), ("at most", field.le))
        rule = " and ".join(f"{words} {limit:g}" for words, limit in limits if limit is not None)
        unit = f" {field.unit}" if field.unit else ""
        return InvalidValue(f"{value} is out of range: it must be {rule}{unit}")


class Integer(Number):
    expects = "an integer"

    def _checked_type(self) -> Any:
        low, high = (min(max(limit, -(2**62)), 2**62) for limit in (self.low, self.high))
        return Annotated[int, msgspec.Meta(ge=math.ceil(low), le=math.floor(high))]

    def load(self, value: Any, lenient: bool = False) -> int:
        if type(value) is int and -(2**63) <= value < 2**63 and self.low <= value <= self.high:
            return value
        if type(value) is not int:
            value = from_numpy(value)
            whole = isinstance(value, float) and value.is_integer()  # JSON has one kind of number
            if isinstance(value, bool) or not (whole or isinstance(value, numbers.Integral)):
                raise self.mismatch(value)
            value = int(value)
        if not -(2**63) <= value < 2**63:
            raise InvalidValue("the integer is out of range: it must fit in 64 bits")
        if not self.low <= value <= self.high:
            raise self.out_of_range(value)
        return int(value)


class Float(Number):
    expects = "a number"

    def _checked_type(self) -> Any:
        most = sys.float_info.max if self.field.finite else math.inf
        limits = {"ge": max(self.low, -most), "le": min(self.high, most)}
        finite: dict[str, Any] = {name: at for name, at in limits.items() if math.isfinite(at)}
        return Annotated[float, msgspec.Meta(**finite)]

    def load_all(self, values: Sequence[Any]) -> tuple[Any, ...] | None:
        if (numbers := super().load_all(values)) is not None:
            return numbers
        return super().load_all([NON_FINITE.get(v, v) if type(v) is str else v for v in values])

    def load(self, value: Any, lenient: bool = False) -> float:
        number: float = value if type(value) is float else self._convert(value)
        if self.field.finite and not math.isfinite(number):
            raise InvalidValue(
                f"expected a finite number, got {'NaN' if number != number else number}"
            )
        if self.low <= number <= self.high:
            return number
        unbounded = self.low == -math.inf and self.high == math.inf
        if number != number and (unbounded or self.field.live):  # a sensor with no reading
            return number
        raise self.out_of_range(number)

    def _convert(self, value: Any) -> float:
        if isinstance(value, str) and value in NON_FINITE:
            return NON_FINITE[value]
        value = from_numpy(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise self.mismatch(value)
        try:
            return float(value)
        except OverflowError:
            raise InvalidValue("the number is too large") from None


def checked_text(text: str) -> str:
    if len(text) <= RUN and text.isprintable():
        return text
    for start in range(0, len(text), RUN):
        if not text[start : start + RUN].isprintable() and (
            bad := _NOT_XML.search(text, start, start + RUN)
        ):
            raise InvalidValue(
                f"character U+{ord(bad[0]):04X} at position {bad.start()} cannot be carried in XML"
            )
    return text


class Text(Shape):
    expects = "a string"

    def load(self, value: Any, lenient: bool = False) -> str:
        if not isinstance(value, str):
            raise self.mismatch(value)
        if self.field.secret:
            return Secret(checked_text(value))
        return checked_text(value if type(value) is str else str.__str__(value))


class Bytes(Shape):
    expects = "bytes, as base64"

    def load(self, value: Any, lenient: bool = False) -> bytes:
        if isinstance(value, bytes | bytearray | memoryview):
            return bytes(value)
        if getattr(value, "dtype", None) == "uint8":  # as OpenCV's encoders give them
            return bytes(value.tobytes())
        try:
            return base64.b64decode(value, validate=True)
        except (ValueError, TypeError):
            raise self.mismatch(value) from None


class Timestamp(Shape):
    """An instant, held in UTC. One that names no zone is taken as UTC."""

    expects = 'a timestamp such as "2024-05-01T12:00:00Z"'

    def load(self, value: Any, lenient: bool = False) -> datetime:
        try:
            time = msgspec.convert(value, datetime)
            return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
        except (ValueError, OverflowError, msgspec.ValidationError):
            raise self.mismatch(value) from None


class Choice(Shape):
    """An Enum or a Literal. `choices` maps each JSON value to its typed one."""

    def __init__(self, field: Field, choices: dict[Any, Any], name: str = "") -> None:
        super().__init__(field)
        self.choices = choices
        self.name = name
        self.expects = "one of " + ", ".join(map(str, choices))
        self._types = {type(key) for key in choices}

    def load(self, value: Any, lenient: bool = False) -> Any:
        key = value.value if isinstance(value, enum.Enum) else value
        if type(key) not in self._types:
            key = from_numpy(key)
        if type(key) in self._types and key in self.choices:
            return self.choices[key]
        fault = self.mismatch(value)
        if isinstance(key, str) and "?" in (hint := suggest(key, map(str, self.choices))):
            fault.detail += hint
        raise fault
