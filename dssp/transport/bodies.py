"""A request's body and its reply as bytes: JSON, or a binary frame where both ends read those."""

from typing import Any

from ..codec import binary, json
from ..core.model.aside import aside
from ..core.model.generic import Get
from ..core.model.plain import plain, sendable
from ..core.model.shapes import Json, holds
from ..core.model.sizes import has_array, is_large
from ..core.service.contract import Operation, ServiceType
from .replies import REPLY_DEPTH, load_reply

#: A shorter text or frame holds too few values to be worth sizing.
SURELY_SMALL_BYTES = 8 * 1024


def encode_request(body: Any, frames: bool, large: bool, is_typed: bool = False) -> bytes:
    """A request's body. With `frames`, one that holds arrays or `is_typed` goes as a frame.

    `is_typed` says that no part of it is `Any`. One that is `large` belongs in a thread.
    """
    if body is None:
        return b""
    encode = json.encode_large if large else json.encode
    try:
        if not (frames and (is_typed or has_array(body))):
            return encode(body)
        # Plain, so that bytes, times and NaN mean in an `Any` field what they do in JSON.
        value = body if is_typed else plain(body, arrays=True)
        return binary.pack(value, large=large and is_large(value, binary=True)).to_bytes()
    except (TypeError, ValueError, NotImplementedError, RecursionError):
        return encode(sendable(body, check_text=True))  # which names the field at fault


def is_slow_to_decode(data: bytes) -> bool:
    """Whether to decode a request in a thread. Its sender's word is not taken for that."""
    if not binary.is_frame(data):
        return len(data) > json.LARGE_BYTES
    return binary.is_slow(data) or binary.head_size(data) > SURELY_SMALL_BYTES


def decode_request(data: bytes, max_depth: int) -> Any:
    if binary.is_frame(data):
        return binary.decode(data, max_depth=max_depth)
    return json.decode(data, max_depth) if data else None


async def read_reply(data: bytes, kind: ServiceType | None, operation: Operation | None) -> Any:
    """A reply as its type. Whatever has none here is as its JSON would be."""
    is_frame = binary.is_frame(data)
    if len(data) <= SURELY_SMALL_BYTES and not is_frame:
        return load_reply(kind, operation, json.decode(data, REPLY_DEPTH))
    if operation is not None and operation.cls is Get:
        has_type = is_typed = kind is not None  # what a state holds as `Any` is JSON already
    else:
        shape = operation.reply if operation else None
        has_type, is_typed = shape is not None, shape is not None and not holds(shape, Json)

    def load(value: Any) -> Any:
        if is_frame and not is_typed:
            value = plain(value, arrays=has_type)
        return load_reply(kind, operation, value)

    value = await (decoded_frame(data) if is_frame else json.decoded(data, REPLY_DEPTH))
    if len(data) > SURELY_SMALL_BYTES and is_large(value, binary=is_typed):
        return await aside(load, value)
    return load(value)


async def decoded_frame(data: bytes, start: int = 0) -> Any:
    """A frame that a node has sent as a reply or an event."""
    if binary.is_slow(data, start):
        return await aside(lambda: binary.decode(data, start, pictures=True))
    return binary.decode(data, start)
