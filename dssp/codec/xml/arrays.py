"""An array in XML: its `Shape`, and its `Values` as one xs:list with the last axis running fastest.

Numbers are converted a run at a time, so that a thread doing it lets the event loop run.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ...core.model.arrays import MOST_AXES, Array, adopt, keys_of_cell
from ...core.model.faults import InvalidValue
from ...core.model.scalars import Boolean, Float
from .. import json
from .spelling import BOOLEANS, READINGS

_RUN_NUMBERS, _RUN_CHARACTERS = 8192, 32 * 1024
_MOST_EMPTY_ROWS = 2**16  # as JSON, each takes memory
_SPACE = re.compile(r"\s|\Z")
_LENGTHS = re.compile(rf"\s*(\+?[0-9]{{1,10}}(\s+|\Z)){{1,{MOST_AXES}}}")
_COMMAS_TO_SPACES = bytes.maketrans(b",", b" ")


def spell_lengths(array: Any) -> str:
    return " ".join(map(str, array.shape))


def spell_values(array: Any) -> Iterator[str]:
    """The text of `Values`, in parts."""
    flat = array.reshape(-1)
    for start in range(0, flat.size, _RUN_NUMBERS):
        listed = json.encode(flat[start : start + _RUN_NUMBERS]).replace(b"Infinity", b"INF")
        yield (" " if start else "") + listed.translate(_COMMAS_TO_SPACES, b'"[]').decode()


def read_array(shape: Array, lengths: str, values: str) -> Any:
    """The array that two texts give. `lengths` may be empty if the declared shape settles it."""
    import numpy as np

    runs, count, wrong = [], 0, None
    for run in _runs(values):
        words = run.split()
        if wrong is None and (numbers := _numbers(shape, run, words)) is not None:
            runs.append(numbers)
        elif wrong is None:
            index, fault = _first_fault(shape, words)
            wrong = count + index, fault
        count += len(words)
    found = _lengths(shape, lengths, count)
    if wrong is not None:
        raise wrong[1].within(*keys_of_cell(wrong[0], found))
    flat = np.concatenate(runs) if runs else np.empty(0, shape.dtype)
    return adopt(shape.check(flat.reshape(found)))


def _runs(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        cut = start + _RUN_CHARACTERS
        space = _SPACE.search(text, cut, cut + _RUN_CHARACTERS)
        end = space.start() if space else len(text)
        if end == cut + _RUN_CHARACTERS:
            raise InvalidValue("expected numbers with spaces between them")
        yield text[start:end]
        start = end


def _numbers(shape: Array, run: str, words: Sequence[str]) -> Any:
    """None if a word is not one of the array's numbers. Its range is checked later."""
    import numpy as np

    if "_" in run or not "".join(words).isascii():  # which Python would take, and XML does not
        return None
    with contextlib.suppress(KeyError, ValueError):
        if isinstance(shape.cell, Boolean):
            return np.array(list(map(BOOLEANS.__getitem__, map(str.lower, words))), bool)
        if isinstance(shape.cell, Float):
            numbers = np.array(list(map(float, words)))
            return numbers if np.isinf(numbers).sum() == run.lower().count("inf") else None
        whole, limits = list(map(int, words)), np.iinfo(shape.dtype)
        if limits.min <= min(whole, default=0) and max(whole, default=0) <= limits.max:
            return np.array(whole, shape.dtype)
    return None


def _first_fault(shape: Array, words: Sequence[str]) -> tuple[int, InvalidValue]:
    cell = shape.cell
    convert = next(read for kind, read in READINGS.items() if isinstance(cell, kind))
    for index, word in enumerate(words):
        try:
            cell.load(convert(word))
        except (KeyError, ValueError):
            return index, cell.mismatch(word)
        except InvalidValue as fault:
            return index, fault
    return 0, InvalidValue(f"expected {shape.expects}")


def _lengths(shape: Array, text: str, count: int) -> tuple[int, ...]:
    if not text.strip():
        return _implied_lengths(shape.lengths or (None,), count)
    if len(text) > 1000 or not _LENGTHS.fullmatch(text):
        raise InvalidValue(f"expected a <Shape> such as 2 3, got {text.strip()[:40]!r}")
    lengths = tuple(map(int, text.split()))
    if (size := math.prod(lengths)) != count:
        raise InvalidValue(f"the shape {lengths} needs {size} values, and there are {count}")
    if not size and (
        math.prod(lengths[: lengths.index(0)]) > _MOST_EMPTY_ROWS
        or math.prod(filter(None, lengths)) >= 2**56  # numpy refuses to make it
    ):
        raise InvalidValue("the array has too many empty rows")
    return lengths


def _implied_lengths(declared: Sequence[int | None], count: int) -> tuple[int, ...]:
    if count and declared.count(None) > 1:
        raise InvalidValue("the array needs a <Shape>, such as 2 3")
    known = math.prod(length for length in declared if length is not None)
    lengths = tuple(count // (known or 1) if length is None else length for length in declared)
    if math.prod(lengths) != count:
        wanted = ", ".join("any" if length is None else str(length) for length in declared)
        raise InvalidValue(f"{count} values do not make the shape ({wanted})")
    return lengths
