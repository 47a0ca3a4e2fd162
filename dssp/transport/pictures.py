"""A camera's pixels go as they are, unless the link is too slow for that. Then they go as JPEG."""

import time
from typing import Any

from ..codec import binary
from ..contracts import Image
from ..core.model.aside import aside
from ..core.model.sizes import is_large
from ..core.model.state import replace

#: The longest that a raw frame may take to cross. Gigabit Ethernet takes 0.05 s for one of 1080p.
_LONGEST_SECONDS = 0.1
_FEWEST_BYTES = 16 * 1024  # less says more of the link's delay than of its speed
_SURE_SECONDS = 0.5
_FRESH_SECONDS = 2.0


class LinkSpeed:
    """How fast large replies come from one node, in bytes a second. None until one has."""

    def __init__(self) -> None:
        self.estimate: float | None = None
        self._measured_at = 0.0

    def is_worth_probing(self, size: int) -> bool:
        """Whether to spend so many bytes on measuring it: a twentieth of its time, at most."""
        if self.estimate is None:
            return True
        return time.monotonic() - self._measured_at > max(20 * size / self.estimate, _FRESH_SECONDS)

    def observe(self, size: int, seconds: float) -> None:
        if size < _FEWEST_BYTES:
            return
        self._measured_at = time.monotonic()
        speed = size / max(seconds, 1e-5)
        # A brief delay may be our own event loop's, so it takes several to bring the estimate down.
        is_sure = self.estimate is None or seconds > _SURE_SECONDS
        self.estimate = speed if is_sure else max(speed, (self.estimate or 0) / 2)


async def pack_reply(reply: Any, speed: float | None = None) -> binary.Packed:
    """A reply's frame. `speed` is the asker's `LinkSpeed`, or None if the link needs no sparing."""
    is_picture = type(reply) is Image and binary.is_picture(reply.pixels)
    if is_picture and speed is not None and reply.pixels.nbytes > speed * _LONGEST_SECONDS:
        return await aside(lambda: binary.pack(replace(reply, compressed=True), jpeg=True))
    if is_large(reply, binary=True):
        return await aside(lambda: binary.pack(reply, large=True))
    return binary.pack(reply)
