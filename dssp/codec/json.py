"""JSON bytes, with the non-finite floats spelled as strings.

`encode` and `decode` are for values that are known to be small, or for a thread. On the event loop,
`encoded` and `decoded` take any size.
"""

from collections.abc import Iterator
from typing import Any

import msgspec

from ..core.events.feed import Feed
from ..core.model.aside import aside, shared_aside
from ..core.model.faults import InvalidValue, TooLarge
from ..core.model.frozen import MAPPINGS
from ..core.model.plain import encode_extra, plain
from ..core.model.sizes import has_entries, is_large, pieces
from ..core.model.state import State
from . import json_pieces

#: A longer text is decoded off the event loop.
LARGE_BYTES = 128 * 1024

_encode = msgspec.json.Encoder(enc_hook=encode_extra).encode
_decode = msgspec.json.Decoder().decode


def encode(value: Any) -> bytes:
    data = _encode(value)
    # msgspec writes NaN and infinity as null, so only then is the slower walk needed.
    return _encode(plain(value)) if b"null" in data else data


def encode_large(value: Any) -> bytes:
    """`encode` for a thread, which lets the event loop run between pieces."""
    return b"".join(_parts(value)) if is_large(value) else encode(value)


def _parts(value: Any) -> Iterator[bytes]:
    if not has_entries(value):
        yield encode(value)
        return
    is_object = isinstance(value, (*MAPPINGS, State))
    yield b"{" if is_object else b"["
    for number, (run, large) in enumerate(pieces(value)):
        if number:
            yield b","
        if not large:
            yield encode(run)[1:-1]
        elif is_object:
            ((key, entry),) = run.items()
            yield encode({key: 0})[1:-2]
            yield from _parts(entry)
        else:
            yield from _parts(run[0])
    yield b"}" if is_object else b"]"


async def encoded(value: Any) -> bytes:
    return await aside(encode_large, value) if is_large(value) else encode(value)


def decode(data: bytes | str, max_depth: int = 100) -> Any:
    if isinstance(data, bytes):
        data = data.removeprefix(b"\xef\xbb\xbf")
    try:
        if len(data) <= LARGE_BYTES:
            value = _decode(data)
        else:
            value = json_pieces.decode(data if isinstance(data, bytes) else data.encode())
    except RecursionError:
        raise _too_deep(max_depth) from None
    except (msgspec.DecodeError, ValueError) as error:
        reason = str(error).removeprefix("JSON is malformed: ")
        raise InvalidValue(f"malformed JSON: {reason}") from None
    if len(data) > 2 * max_depth:
        check_depth(value, max_depth)
    return value


async def decoded(data: bytes | str, max_depth: int = 100) -> Any:
    if len(data) <= LARGE_BYTES:
        return decode(data, max_depth)
    return await aside(decode, data, max_depth)


def _too_deep(max_depth: int) -> TooLarge:
    return TooLarge(f"the JSON is nested more than {max_depth} deep (limit depth)")


def check_depth(value: Any, max_depth: int) -> None:
    level = [value] if type(value) in (dict, list) else []
    for _ in range(max_depth):
        level = [
            item
            for parent in level
            for item in (parent.values() if type(parent) is dict else parent)
            if type(item) in (dict, list)
        ]
        if not level:
            return
    raise _too_deep(max_depth)


async def encoded_state(feed: Feed) -> bytes:
    """The state of when it was called, encoded once per revision."""
    cache, state = feed.cache, feed.state
    if "json" not in cache:
        if is_large(state):
            return await shared_aside(cache, "json", encode_large, state)
        cache["json"] = encode(state)
    data: bytes = cache["json"]
    return data
