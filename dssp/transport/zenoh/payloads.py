"""Bytes that are still in several buffers, and the pieces in which a large reply crosses a link.

Zenoh closes a link on which one message waits too long, and sends nothing else of that priority
meanwhile. So a large payload goes as several messages, each of which crosses quickly.
"""

from collections.abc import Sequence
from typing import Any

_SMALLEST_PIECE, _LARGEST_PIECE = 32 * 1024, 2 * 2**20
_PIECE_SECONDS = 0.1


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
    """The most to send as one message, on a link that carries so many bytes a second."""
    return int(min(max((speed or 0) * _PIECE_SECONDS, _SMALLEST_PIECE), _LARGEST_PIECE))
