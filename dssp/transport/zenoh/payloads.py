"""Bytes that are still in several buffers, and the pieces in which a large reply crosses a link.

Zenoh closes a link on which one message waits too long, and sends nothing else of that priority
meanwhile. So a large payload goes as several messages, each of which crosses quickly.
"""

import time
from collections.abc import Sequence
from typing import Any

SMALLEST_PIECE, _LARGEST_PIECE = 32 * 1024, 2 * 2**20
_PIECE_SECONDS = 0.1
#: The most in one message, so that it crosses in time even if the link has suddenly slowed.
MESSAGE_BYTES = 256 * 1024
_KEPT_SECONDS = 30.0
#: The longest that one reply is sent for, before its asker has to ask for the rest.
TURN_SECONDS = 1.0


class Buffers:
    """A payload that is copied only once, as it is sent."""

    __slots__ = ("parts", "size")

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = parts
        self.size = sum(map(len, parts))

    def __len__(self) -> int:
        return self.size

    def __bytes__(self) -> bytes:
        return b"".join(self.parts)

    def cut(self, start: int, end: int) -> "Buffers":
        if start == 0 and end >= self.size:
            return self
        parts = []
        for part in self.parts:
            if end > 0 and start < len(part):
                parts.append(memoryview(part)[max(start, 0) : end])
            start, end = start - len(part), end - len(part)
        return Buffers(parts)


Payload = bytes | Buffers


def piece_bytes(speed: float | None) -> int:
    """The most to send at a time, on a link that carries so many bytes a second."""
    return int(min(max((speed or 0) * _PIECE_SECONDS, SMALLEST_PIECE), _LARGEST_PIECE))


class Remainders:
    """What is left of the replies that have had their turn on a slow link, until it is asked for.

    So other replies get between, and no more is sent of one whose asker has given up.
    """

    def __init__(self) -> None:
        self._kept: dict[Any, tuple[float, Any, Buffers]] = {}

    def keep(self, key: Any, answer: Any, payload: Buffers) -> None:
        self._kept[key] = time.monotonic(), answer, payload

    def take(self, key: Any) -> tuple[Any, Buffers] | None:
        kept = self._kept.pop(key, None)
        return kept and kept[1:]

    def expire(self) -> None:
        for key, (when, *_) in list(self._kept.items()):
            if time.monotonic() - when > _KEPT_SECONDS:
                self._kept.pop(key, None)
