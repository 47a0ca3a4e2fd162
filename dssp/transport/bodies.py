"""A request's body and its reply as bytes: JSON, or a binary frame where both ends read those."""

from typing import Any

from ..codec import binary, json
from ..core.model.arrays import Array
from ..core.model.faults import InvalidValue
from ..core.model.generic import Get, Named, Request
from ..core.model.plain import plain
from ..core.model.scalars import Bytes
from ..core.model.shapes import Collection, Json, holds
from ..core.model.sizes import has_array
from ..core.service.contract import Operation, ServiceType
from .replies import REPLY_DEPTH, load_reply, name_and_body


def encode_request(
    message: Request, operation: Operation | None, frames: bool, large: bool = False
) -> bytes:
    """A request's body, as a frame if the node takes `frames` and gains by one."""
    name, body = name_and_body(message, operation)
    if body is None:
        return b""
    typed = None if operation is None or isinstance(message, Named) else operation
    try:
        if frames and typed and not typed.generic and not holds(typed.request, Json):
            if holds(typed.request, Collection, Array, Bytes):
                return binary.pack(body, large=large).to_bytes()
        elif frames and has_array(body):  # apart from its arrays, it must mean what its JSON would
            return binary.pack(plain(body, arrays=True), large=large).to_bytes()
        return json.encode_large(body) if large else json.encode(body)
    except (TypeError, ValueError, OverflowError, RuntimeError, KeyError) as error:
        if typed is not None:
            typed.request.load(message)  # raises the fault that names the field
        raise InvalidValue(f"{name} cannot be sent: {error}") from None


def is_slow_to_decode(data: bytes) -> bool:
    return binary.is_slow(data) if data.startswith(binary.MARK) else len(data) > json.LARGE_BYTES


def decode_request(data: bytes, max_depth: int) -> Any:
    if data.startswith(binary.MARK):
        return binary.decode(data, max_depth=max_depth)
    return json.decode(data, max_depth) if data else None


def is_typed(kind: ServiceType | None, operation: Operation | None) -> bool:
    """Whether this process has a type for every part of the reply."""
    if operation is not None and operation.cls is Get:
        return kind is not None  # what a state holds as `Any` is JSON already
    return bool(operation and operation.reply and not holds(operation.reply, Json))


def decode_reply(kind: ServiceType | None, operation: Operation | None, data: bytes) -> Any:
    """A reply as its type. Whatever has none here is as its JSON would be."""
    if not data.startswith(binary.MARK):
        return load_reply(kind, operation, json.decode(data, REPLY_DEPTH))
    value = binary.decode(data, pictures=True)
    return load_reply(kind, operation, value if is_typed(kind, operation) else plain(value))
