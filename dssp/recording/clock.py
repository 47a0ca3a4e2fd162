"""The time of a recording, for the services that run against it."""

import asyncio
import time

from ..core.node.virtual_clock import VirtualClock

_PASSES = 25


class ReplayClock(VirtualClock):
    """The player moves it, so a behaviour does the same at any speed, and nothing in a pause."""

    def __init__(self) -> None:
        super().__init__(time.time())

    async def _settle(self) -> None:
        # The loop also serves the console and other clients, so it may never fall quiet.
        for _ in range(_PASSES):
            await asyncio.sleep(0)
