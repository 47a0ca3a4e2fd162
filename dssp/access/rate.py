"""A token bucket."""

from time import monotonic


class Bucket:
    """Allows `rate` events a second, and a burst of one second's worth."""

    def __init__(self, rate: float) -> None:
        self.rate = rate
        self._level = rate
        self._filled = monotonic()

    def take(self) -> bool:
        now = monotonic()
        level = min(self.rate, self._level + (now - self._filled) * self.rate)
        self._filled = now
        allowed = level >= 1
        self._level = level - 1 if allowed else level
        return allowed
