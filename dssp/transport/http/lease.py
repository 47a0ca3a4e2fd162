"""A lease that the node renews for a WebSocket's client, for as long as it hears from it."""

import asyncio
import contextlib
import secrets
from collections.abc import Callable
from typing import Any

from ...core.model.call import Call
from ...core.model.control import ReleaseLease, TakeLease
from ...core.model.faults import Fault
from ...core.node.node import Node
from .problems import problem

_SILENCE_SECONDS = 2.0
_RENEWAL_SECONDS = 0.5


class SocketLease:
    """Once `ending` is set it is over for good. A stop ends it too, by the stamp in `call`."""

    def __init__(self, node: Node, call: Call, id: int, service: str, priority: int) -> None:
        assert call.caller is not None
        self.id = id
        self.holder = f"{call.caller.name}-{secrets.token_hex(3)}"
        self.ending: dict[str, Any] | None = None  # the frame that says why it is over
        self._node = node
        self._call = call
        self._service = service
        self._take = TakeLease(holder=self.holder, priority=priority, duration=_SILENCE_SECONDS)
        self._heard = node.clock.now()
        self._over = asyncio.Event()

    def hear(self) -> None:
        """Note a frame from the client. One that comes too late does not revive the lease."""
        self._check_silence()
        self._heard = self._node.clock.now()

    def end(self, reason: str, **details: Any) -> None:
        self.ending = self.ending or {"end": reason, **details}
        self._over.set()

    async def run(self, granted: Callable[[], None]) -> dict[str, Any]:
        """Take the lease, renew it, release it, and return its ending."""
        await self._node.request(self._service, self._take, self._call)
        granted()
        while self.ending is None:
            await self._renew_later()
        with contextlib.suppress(Fault):  # it runs out by itself
            await self._node.request(self._service, ReleaseLease(holder=self.holder), self._call)
        return self.ending

    async def _renew_later(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with self._node.clock.timeout(_RENEWAL_SECONDS):
                await self._over.wait()
        self._check_silence()
        try:
            if self.ending is None:
                await self._node.request(self._service, self._take, self._call)
        except Fault as fault:
            self.end("failed", problem=problem(fault))

    def _check_silence(self) -> None:
        if self._node.clock.now() - self._heard >= _SILENCE_SECONDS:
            self.end("expired")
