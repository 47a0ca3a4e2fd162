"""An asker's estimate of a link, by which `pictures` chooses between raw pixels and JPEG."""

import time

#: The size of a reply that is sent only to time the link.
PROBE_BYTES = 128 * 1024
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
