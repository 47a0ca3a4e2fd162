"""Keeping requests in order when a large one is encoded or decoded off the event loop."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from ..core.model.aside import aside_if

T = TypeVar("T")


class InOrder:
    """Callers of `run` return in the order in which they called."""

    def __init__(self) -> None:
        self._lock = asyncio.Lock()
        self._waiting = 0

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    async def run(self, large: bool, work: Callable[..., T], *arguments: Any) -> T:
        if not large and not self._waiting:
            return work(*arguments)
        self._waiting += 1
        try:
            async with self._lock:
                return await aside_if(large, work, *arguments)
        finally:
            self._waiting -= 1
