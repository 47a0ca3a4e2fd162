"""Typed values as plain JSON values."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import msgspec

from .faults import InvalidValue
from .frozen import MAPPINGS, RUN, SEQUENCES, LayeredMap, Secret, from_numpy, is_array
from .sizes import has_entries, is_large, pieces, rows_in
from .state import State

NON_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}
_AS_THEY_ARE = frozenset({str, int, bool, type(None)})
_NUMBERS = frozenset({int, float})
_UNSENDABLE = (TypeError, ValueError, NotImplementedError, RecursionError)
_FLAT = _AS_THEY_ARE | _NUMBERS


def encode_extra(value: Any) -> Any:
    """msgspec's `enc_hook` for what a state holds beyond its own types."""
    if isinstance(value, LayeredMap):
        return value.flat()
    if isinstance(value, Secret):
        return Secret.MASK if value else ""
    if type(converted := from_numpy(value)) is not type(value):
        return converted
    raise NotImplementedError(f"{type(value).__name__} has no JSON form")


def spell(number: float) -> float | str:
    if math.isfinite(number):
        return number
    return "NaN" if number != number else "Infinity" if number > 0 else "-Infinity"


def is_plain_numbers(values: Sequence[Any]) -> bool:
    """Whether a list has only numbers that JSON can spell, found without a walk in Python."""
    if len(values) > RUN:
        return all(is_plain_numbers(values[at : at + RUN]) for at in range(0, len(values), RUN))
    if type(values[0]) not in _NUMBERS or not (kinds := set(map(type, values))) <= _NUMBERS:
        return False
    try:
        return float not in kinds or math.isfinite(sum(values))
    except OverflowError:
        return False


def plain(value: Any, arrays: bool = False) -> Any:
    """Fresh dicts, lists and scalars, exactly as the value's JSON would decode.

    With `arrays`, numpy arrays of numbers stay as they are.
    """
    kind = type(value)
    if kind in _AS_THEY_ARE:
        return value
    if kind is float:
        return value if value - value == 0 else spell(value)
    if isinstance(value, State):
        return {name: plain(getattr(value, name), arrays) for name in value.__struct_fields__}
    if isinstance(value, SEQUENCES):
        if len(value) > RUN:
            whole: list[Any] = []
            for start in range(0, len(value), RUN):
                whole += plain(value[start : start + RUN], arrays)
            return whole
        if len(value) > 8 and is_plain_numbers(value):
            return list(value)
        return [plain(item, arrays) for item in value]
    if isinstance(value, MAPPINGS) and all(type(key) is str for key in value):
        return {key: plain(item, arrays) for key, item in value.items()}
    if is_array(value) and value.ndim and value.dtype.kind in "biuf" and value.itemsize <= 8:
        return value if arrays else _listed(value)
    return plain(msgspec.to_builtins(value, enc_hook=encode_extra, str_keys=True))


def sendable(value: Any, *, check_text: bool = False) -> Any:
    """`plain` with its arrays, for a caller's value. A fault names any part that has no JSON form.

    With `check_text`, so it does for text that UTF-8 cannot spell.
    """
    try:
        if check_text:
            weight(value)
        return plain(value, arrays=True)
    except _UNSENDABLE as error:
        raise _fault_in(value, 0) from error


def _fault_in(value: Any, depth: int) -> InvalidValue:
    if depth > 100:
        return InvalidValue("the value is nested too deep, or holds itself")
    if isinstance(value, msgspec.Struct):
        value = msgspec.structs.asdict(value)
    if isinstance(value, str):
        return InvalidValue(f"{value[:80]!a} is not valid Unicode")
    if not isinstance(value, (*MAPPINGS, *SEQUENCES)):
        return InvalidValue(f"a value of the type {type(value).__name__} cannot be sent")
    for key, item in value.items() if isinstance(value, MAPPINGS) else enumerate(value):
        try:
            weight(item)
        except _UNSENDABLE:
            fault = _fault_in(item, depth + 1)
            fault.within(str(key))
            return fault
    return InvalidValue("the keys of a mapping must be text")


def _listed(array: Any) -> list[Any]:
    if is_large(array):
        parts = ([_listed(run[0])] if large else _listed(run) for run, large in pieces(array))
        return [item for part in parts for item in part]
    if array.dtype.kind == "f" and not (abs(array) < math.inf).all():
        spelled = array.astype(object)
        for name, number in NON_FINITE.items():
            spelled[array == number if number == number else array != array] = name
        array = spelled
    return list(array.tolist())


def _encodings(value: Any, on_array: Callable[[Any], Any]) -> Iterator[bytes]:
    """About a value's JSON, in pieces, with what `on_array` gives in place of each array."""

    def extra(each: Any) -> Any:
        return on_array(each) if is_array(each) else encode_extra(each)

    if is_array(value) or not has_entries(value) or not is_large(value, binary=True):
        yield msgspec.json.encode(value, enc_hook=extra)
        return
    for run, large in pieces(value, binary=True):
        if not large:
            yield msgspec.json.encode(run, enc_hook=extra)
            continue
        for key, entry in run.items() if isinstance(run, dict) else enumerate(run):
            yield msgspec.json.encode(key)
            yield from _encodings(entry, on_array)


def weight(value: Any) -> int:
    """How many bytes a value takes as JSON, with an array counted as its own bytes.

    It encodes the value, so it is for limits that promise that measure. See `sizes.footprint`.
    """
    arrays: list[int] = []

    def count(array: Any) -> None:
        arrays.append(max(array.nbytes, rows_in(array.shape)))

    return sum(map(len, _encodings(value, count))) + sum(arrays)


def fingerprint(value: Any) -> int:
    """Tells one request's body from another's, without keeping either."""
    if type(value) is dict and len(value) <= 16 and _FLAT.issuperset(map(type, value.values())):
        return hash((hash(msgspec.json.encode(value)),))  # the same, and the usual case
    parts = _encodings(value, lambda array: (array.shape, zlib.crc32(array.tobytes())))
    return hash(tuple(map(hash, parts)))
