"""Decoding a long JSON text a piece at a time, so that other threads run in between.

The text is cut at commas. Each piece is made a document of its own, by opening again the brackets
that were open where it starts and closing those that are open where it ends.
"""

import re
import secrets
from collections.abc import Iterator
from typing import Any

import msgspec

_PIECE_BYTES = 64 * 1024
# These read a text whose escaped quotes are masked.
_STRING = re.compile(rb'"[^"]*+"')
_OUTSIDE_STRINGS = re.compile(rb'(?:[^"]++|%b)*+' % _STRING.pattern)
_TO_NEXT_COMMA = re.compile(rb'(?:[^",]++|%b)*+' % _STRING.pattern)
_ALL_BUT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_OBJECT = ord("{")

# Text that no document has: the key of what goes on from the last piece, and the mark of an end.
_CONTINUED, _OPEN = secrets.token_hex(16), secrets.token_hex(16)


def decode(data: bytes) -> Any:
    """As `msgspec.json.decode`, which also raises the errors."""
    msgspec.json.decode(data, type=msgspec.Raw)  # checks the syntax, and builds nothing
    root, brackets = None, b""
    unfinished: list[Any] = []  # the containers that those brackets opened, outermost first
    masked = _masked(data)
    for place in _pieces(masked):
        opening = b"".join(_reopened(bracket) for bracket in brackets[:-1]) + brackets[-1:]
        brackets = _still_open(brackets, masked[place])
        closing = b"".join(_closed(bracket) for bracket in reversed(brackets))
        value = msgspec.json.decode(b"".join((opening, data[place], closing)))
        opened = _take_marks(value, len(brackets))
        root = root if unfinished else value
        merged = _merge(unfinished, value)
        unfinished = [merged.get(id(container), container) for container in opened]
    return root


def _masked(data: bytes) -> bytes:
    """A text of the same length in which every quote starts or ends a string."""
    if b"\\" not in data:
        return data
    runs, start = [], 0
    while start < len(data):
        run = data[start : start + _PIECE_BYTES + 1].replace(b"\\\\", b"__").replace(b'\\"', b"__")
        runs.append(run.removesuffix(b"\\"))  # an escape that is cut in two goes to the next run
        start += len(runs[-1])
    return b"".join(runs)


def _pieces(data: bytes) -> Iterator[slice]:
    start = 0
    while start < len(data):
        outside = _OUTSIDE_STRINGS.match(data, start, start + _PIECE_BYTES)
        comma = _TO_NEXT_COMMA.match(data, outside.end() if outside else start)
        end = comma.end() if comma else len(data)
        yield slice(start, end)
        start = end + 1


def _reopened(bracket: int) -> bytes:
    return f'{{"{_CONTINUED}":'.encode() if bracket == _OBJECT else b"["


def _closed(bracket: int) -> bytes:
    return (f',"{_OPEN}":0}}' if bracket == _OBJECT else f',"{_OPEN}"]').encode()


def _still_open(before: bytes, piece: bytes) -> bytes:
    brackets = before + _STRING.sub(b"", piece).translate(None, _ALL_BUT_BRACKETS)
    while len(fewer := brackets.replace(b"[]", b"").replace(b"{}", b"")) < len(brackets):
        brackets = fewer
    return brackets


def _is_marked(value: Any) -> bool:
    return _OPEN in value if type(value) is dict else type(value) is list and value[-1:] == [_OPEN]


def _take_marks(value: Any, count: int) -> list[Any]:
    """The containers that a piece leaves open, outermost first."""
    found: list[Any] = [value] if count else []
    while len(found) < count:  # in an object it is the last value, unless its key came twice
        entries = value.values() if type(value) is dict else value
        found.append(value := next(filter(_is_marked, reversed(entries))))
    for container in found:
        container.pop(_OPEN if type(container) is dict else -1)
    return found


def _merge(unfinished: list[Any], value: Any) -> dict[int, Any]:
    """Add a piece to the containers that it continues. Gives each, by its continuation's id."""
    merged = {}
    for container in unfinished:
        merged[id(more := value)] = container
        if skipped := container is not unfinished[-1]:
            value = more[_CONTINUED] if type(more) is dict else more[0]
        if type(container) is dict:
            container.update(more)
            container.pop(_CONTINUED, None)
        else:
            container += more[skipped:]
    return merged
