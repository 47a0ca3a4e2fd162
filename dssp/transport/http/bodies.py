"""The client's side of a body: a request as JSON or as a binary frame, and a reply as its type."""

import sys
from collections.abc import Callable
from typing import Any

from ...codec import binary, json
from ...core.model.aside import aside
from ...core.model.generic import Get
from ...core.model.plain import plain, sendable
from ...core.model.shapes import Json, holds
from ...core.model.sizes import is_large
from ...core.service.contract import Operation, ServiceType
from ..replies import REPLY_DEPTH, load_reply

JSON = "application/json"
#: A node decodes a frame's MessagePack in one call, so it takes no more than this in a request.
MOST_HEAD_BYTES = 256 * 1024
#: A shorter text or frame holds too few values to be worth sizing.
SURELY_SMALL_BYTES = 8 * 1024


async def write_request(body: Any, *, frames: bool) -> tuple[bytes, str]:
    """A body and its content type. With `frames`, one that holds arrays goes as a frame."""
    frames = frames and "numpy" in sys.modules
    if not is_large(body):
        return _write(body, frames, json.encode)
    return await aside(_write, body, frames, json.encode_large)


def _write(body: Any, frames: bool, encode: Callable[[Any], bytes]) -> tuple[bytes, str]:
    large = frames and encode is not json.encode and is_large(body, binary=True)
    try:
        if frames and binary.pack(body, large=large).arrays:
            # Plain, so that bytes, times and NaN mean in an `Any` field what they do in JSON.
            packed = binary.pack(plain(body, arrays=True), large=large)
            if len(packed.head) <= MOST_HEAD_BYTES:
                return packed.to_bytes(), binary.MEDIA_TYPE
        return encode(body), JSON
    except (TypeError, ValueError, NotImplementedError, RecursionError):
        return encode(sendable(body, check_text=True)), JSON  # which names the field at fault


async def read_reply(
    data: bytes, is_frame: bool, kind: ServiceType | None, operation: Operation | None
) -> Any:
    """A reply as its type, or else as JSON would have given it."""
    if operation is not None and operation.cls is Get:
        shape = kind.state if kind else None  # whose `Any` fields hold only JSON
        is_plain = shape is not None
    else:
        shape = operation.reply if operation else None  # type: ignore[assignment]
        is_plain = shape is not None and not holds(shape, Json)

    def load(value: Any) -> Any:
        if is_frame and not is_plain:
            value = plain(value, arrays=shape is not None)
        return load_reply(kind, operation, value)

    value = await (decoded_frame(data) if is_frame else json.decoded(data, REPLY_DEPTH))
    if len(data) > SURELY_SMALL_BYTES and is_large(value, binary=is_plain):
        return await aside(load, value)
    return load(value)


async def decoded_frame(data: bytes, start: int = 0) -> Any:
    """A frame from a node."""
    if binary.is_slow(data, start):
        return await aside(lambda: binary.decode(data, start, pictures=True))
    return binary.decode(data, start)
