"""The bytes of one stored value: JSON, or a binary frame if it holds an array.

A large value is handled in pieces, so that the store's thread lets the event loop run.
"""

from typing import Any

import msgspec

from dssp.codec import binary, json, json_pieces
from dssp.core.model.sizes import is_large

_RUN = 256


def encode(value: Any) -> bytes:
    """`value` is as `plain(value, arrays=True)` gives it."""
    if is_large(value, binary=True):
        frame = binary.pack(value, large=True)
        return frame.to_bytes() if frame.arrays else json.encode_large(value)
    try:
        return msgspec.json.encode(value)
    except TypeError:  # an array
        return binary.pack(value).to_bytes()


def decode(data: bytes) -> Any:
    if binary.is_frame(data):
        return binary.decode(data, own=True)
    return json_pieces.decode(data) if len(data) > json.LARGE_BYTES else msgspec.json.decode(data)


def discard(value: Any) -> None:
    """Empty a value that nobody else holds. Freed all at once, a large one would keep the lock."""
    while type(value) in (list, dict) and value:
        if type(value) is dict:
            run = [value.popitem()[1] for _ in range(min(len(value), _RUN))]
        else:
            run, value[-_RUN:] = value[-_RUN:], ()
        for each in run if is_large(run, binary=True) else ():
            discard(each)
