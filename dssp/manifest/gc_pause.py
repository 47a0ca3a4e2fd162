"""Pauses full garbage collections, so that a large manifest loads in linear time."""

import contextlib
import gc
from collections.abc import Iterator

_NEVER = 2**31 - 1


@contextlib.contextmanager
def without_full_collections() -> Iterator[None]:
    """What the block builds is long-lived, so a full collection would scan it for nothing."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    try:
        yield
    finally:
        if old != _NEVER:  # Of two blocks that overlap, the first restores it.
            gc.set_threshold(young, middle, old)
