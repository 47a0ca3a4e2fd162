"""How large a value is, found without encoding it, and a large value in pieces."""

import operator
from collections.abc import Iterator, Sequence
from itertools import accumulate, compress
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict, astuple

from .frozen import MAPPINGS, SEQUENCES, is_array

#: The bytes that one takes beside the pointer to it. Small integers are shared.
_SCALARS = {float: 24, int: 8, bool: 0, type(None): 0}
_TEXTS = (str, bytes)
_ARE_SCALARS = frozenset(_SCALARS).issuperset
_SAMPLE = 512

#: Work on a value is counted in steps: one for each number, and this many for each container.
_CONTAINER_STEPS = 8
_BYTES_PER_STEP = 256
#: Checking or encoding this many takes about 10 ms.
_LARGE_STEPS = 16_000


def footprint(value: Any) -> int:
    """About how many bytes of memory a value holds. A long collection is judged by a sample."""
    if (size := _flat_footprint(value)) is not None:
        return size
    total, scale, level = 0.0, 1.0, [value]
    while level:
        size = 0
        below: list[Any] = []
        for each in level:
            if (kind := type(each)) in _SCALARS:
                size += _SCALARS[kind]
            elif (flat := _flat_footprint(each)) is not None:
                size += flat
            elif isinstance(each, SEQUENCES):
                size += 56 + 8 * len(each)
                if len(each) > _SAMPLE and len(level) <= 16:
                    sample = list(each[:: len(each) // 64])
                    size += (footprint(sample) - 8 * len(sample)) * len(each) // len(sample)
                else:
                    below += each
            elif isinstance(each, MAPPINGS):
                size += 160 + 40 * len(each)
                below += each.values()
            elif isinstance(each, Struct):
                size += 32 + 8 * len(each.__struct_fields__)
                below += astuple(each)
            else:
                size += 48
        total += size * scale
        level = below[:: len(below) // _SAMPLE + 1]
        scale *= len(below) / (len(level) or 1)
    return int(total)


def _flat_footprint(value: Any) -> int | None:
    """That of a value which can be told without looking at its parts."""
    if type(value) is tuple:  # a long one is typed, so its numbers are all alike
        is_numbers = len(value) > 16 and type(value[0]) in (int, float)
        return 56 + len(value) * (8 + _SCALARS[type(value[0])]) if is_numbers else None
    if isinstance(value, _TEXTS):
        return 50 + len(value)
    return 128 + int(value.nbytes) if is_array(value) else None


def is_large(value: Any, *, binary: bool = False) -> bool:
    """Whether checking or encoding a value would hold up the event loop. This itself is quick.

    With `binary`, an array counts as the bytes that are copied, and not as numbers to spell out.
    """
    if type(value) is dict:
        if len(value) < 64 and _ARE_SCALARS(map(type, value.values())):
            return False  # the usual request
    elif value is None or (isinstance(value, Struct) and _ARE_SCALARS(map(type, astuple(value)))):
        return False  # the usual reply
    steps, pending = 0, [value]
    while pending and steps <= _LARGE_STEPS:
        each = pending.pop()
        parts: Any
        if isinstance(each, SEQUENCES):
            parts = each
        elif isinstance(each, Struct):
            parts = astuple(each)
        elif isinstance(each, MAPPINGS):
            if len(each) > _LARGE_STEPS:
                return True
            parts = each.values()
        else:
            if isinstance(each, _TEXTS):
                steps += len(each) // (
                    _BYTES_PER_STEP * (8 if binary and type(each) is bytes else 1)
                )
            elif is_array(each):
                steps += (
                    each.nbytes // (8 * _BYTES_PER_STEP)
                    if binary
                    else max(each.size, rows_in(each.shape))
                )
            continue
        steps += _CONTAINER_STEPS + len(parts)
        if len(parts) <= 16:
            pending += [part for part in parts if type(part) not in _SCALARS]
        elif steps <= _LARGE_STEPS and not (kinds := set(map(type, parts))) <= _SCALARS.keys():
            pending += compress(
                parts, map((kinds - _SCALARS.keys()).__contains__, map(type, parts))
            )
    return steps > _LARGE_STEPS


def rows_in(shape: Sequence[int]) -> int:
    """How many inner lists an array has as JSON. Each costs something, even if it is empty."""
    return sum(accumulate(shape[:-1], operator.mul))


def has_array(value: Any) -> bool:
    if isinstance(value, Struct):
        value = astuple(value)
    elif isinstance(value, MAPPINGS):
        value = value.values()
    elif not isinstance(value, SEQUENCES):
        return is_array(value)
    return not set(map(type, value)) <= _SCALARS.keys() and any(map(has_array, value))


def pieces(value: Any, *, binary: bool = False) -> Iterator[tuple[Any, bool]]:
    """A large list, array, mapping or struct as runs of its entries, each with whether it is large.

    One that is holds a single entry. msgspec keeps the interpreter lock for a whole call, so a
    thread that gave it all at once would hold up the event loop as surely as the loop itself.
    """
    if isinstance(value, Struct):
        value = asdict(value)
    keys = list(value) if isinstance(value, MAPPINGS) else None
    start, count = 0, 64
    while start < len(value):
        if keys is None:
            run = value[start : start + count]
        else:
            run = {key: value[key] for key in keys[start : start + count]}
        large = is_large(run, binary=binary)
        if large and len(run) > 1:
            count = max(len(run) // 4, 1)
            continue
        yield run, large
        start, count = start + len(run), count + count // 4 + 1


def has_entries(value: Any) -> bool:
    """Whether `pieces` can divide it."""
    return isinstance(value, (*SEQUENCES, *MAPPINGS, Struct)) or is_array(value)
