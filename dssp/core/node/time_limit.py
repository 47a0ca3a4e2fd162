"""Waiting for a service's own code as it stops, which must not hold up the node."""

import asyncio
import math
from collections.abc import Awaitable

from ..host.host import Host


class TimeLimit:
    """Each step gets `stop_seconds`, or less once the whole shutdown has a deadline."""

    _deadline = math.inf

    def finish_within(self, seconds: float) -> None:
        self._deadline = asyncio.get_running_loop().time() + seconds

    async def wait(self, host: Host, what: str, work: Awaitable[object]) -> None:
        # Work that swallows its cancellation is abandoned. A task group would wait for it.
        left = self._deadline - host.env.loop.time()
        seconds = max(0.05, min(host.env.limits.stop_seconds, left))
        task = asyncio.ensure_future(work)
        await asyncio.wait([task], timeout=seconds)
        if not task.done():
            task.cancel()
            host.log.warning("%s: gave up waiting for %s after %.2g s", host.name, what, seconds)
        elif not task.cancelled() and task.exception():
            host.log.error("%s failed in %s", host.name, what, exc_info=task.exception())
