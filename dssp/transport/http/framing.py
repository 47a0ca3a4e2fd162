"""When a request over HTTP goes as a binary frame."""

from typing import Any

from ...codec import binary
from ...core.model.aside import aside_if
from ...core.model.sizes import is_large
from ..bodies import encode_request

JSON = "application/json"
#: A node decodes a frame's MessagePack in one call, so it takes no more than this in a request.
MOST_HEAD_BYTES = 256 * 1024


async def write_request(body: Any, *, frames: bool) -> tuple[bytes, str]:
    """A body and its content type. With `frames`, one that holds arrays goes as a frame."""
    large = is_large(body)
    data = await aside_if(large, encode_request, body, frames, large)
    if binary.is_frame(data) and binary.head_size(data) > MOST_HEAD_BYTES:
        return await write_request(body, frames=False)
    return data, binary.MEDIA_TYPE if binary.is_frame(data) else JSON
