"""JSON bytes, with the non-finite floats spelled as strings."""

from typing import Any

import msgspec

from ..core.events.event import Event
from ..core.events.feed import Feed
from ..core.model.faults import InvalidValue, TooLarge
from ..core.model.plain import encode_extra, plain

_encode = msgspec.json.Encoder(enc_hook=encode_extra).encode
_decode = msgspec.json.Decoder().decode


def encode(value: Any) -> bytes:
    data = _encode(value)
    # msgspec writes NaN and infinity as null, so only then is the slower walk needed.
    return _encode(plain(value)) if b"null" in data else data


def decode(data: bytes | str, max_depth: int = 100) -> Any:
    too_deep = f"the JSON is nested more than {max_depth} deep (limit depth)"
    if isinstance(data, bytes):
        data = data.removeprefix(b"\xef\xbb\xbf")
    try:
        value = _decode(data)
    except RecursionError:
        raise TooLarge(too_deep) from None
    except (msgspec.DecodeError, ValueError) as error:
        reason = str(error).removeprefix("JSON is malformed: ")
        raise InvalidValue(f"malformed JSON: {reason}") from None
    if len(data) > 2 * max_depth and _deeper_than(value, max_depth):
        raise TooLarge(too_deep)
    return value


def _deeper_than(value: Any, depth: int) -> bool:
    level = [value] if type(value) in (dict, list) else []
    for _ in range(depth):
        level = [
            item
            for parent in level
            for item in (parent.values() if type(parent) is dict else parent)
            if type(item) in (dict, list)
        ]
        if not level:
            return False
    return True


def encode_state(feed: Feed) -> bytes:
    """The current state, encoded once per revision."""
    data: bytes | None = feed.cache.get("json")
    if data is None:
        data = feed.cache["json"] = encode(feed.state)
    return data


def encode_event(event: Event[Any]) -> bytes:
    """An event, encoded once however many receive it."""
    data: bytes | None = event.cache.get("json")
    if data is None:
        data = event.cache["json"] = encode(event.document())
    return data
