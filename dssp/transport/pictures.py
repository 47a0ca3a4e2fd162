"""A camera's pixels go as they are, unless the link is too slow for that. Then they go as JPEG."""

from typing import Any

from ..codec import binary
from ..contracts import Image
from ..core.model.aside import aside
from ..core.model.sizes import is_large
from ..core.model.state import replace

#: The longest that a raw frame may take to cross. Gigabit Ethernet takes 0.05 s for one of 1080p.
_LONGEST_SECONDS = 0.1


async def pack_reply(reply: Any, speed: float | None = None) -> binary.Packed:
    """A reply's frame. `speed` is the asker's `LinkSpeed`, or None if the link needs no sparing."""
    is_picture = type(reply) is Image and binary.is_picture(reply.pixels)
    if is_picture and speed is not None and reply.pixels.nbytes > speed * _LONGEST_SECONDS:
        return await aside(lambda: binary.pack(replace(reply, compressed=True), jpeg=True))
    if is_large(reply, binary=True):
        return await aside(lambda: binary.pack(reply, large=True))
    return binary.pack(reply)
