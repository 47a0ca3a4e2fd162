"""Another node, as it comes, goes and restarts."""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Callable

from msgspec.structs import replace

from ...core.model.faults import Fault, Unreachable
from ...core.safety.safety import Safety
from .channel import REPLY_QUERY_SECONDS, Channel, Lost
from .frames import Reply, Request
from .network import Network

log = logging.getLogger("dssp.fleet")

_RENEW_SECONDS = REPLY_QUERY_SECONDS / 3  # by when drift may have taken 15 ms from a command's time
_GREET_AGAIN_SECONDS = 0.25
_COLLAPSE = 10  # times slower


class Peer:
    """`channel` is set while a run of the node is in sight and has answered a greeting."""

    def __init__(self, network: Network, safety: Safety, name: str, is_member: bool) -> None:
        self.name = name
        self.is_member = is_member  # of this node's manifest
        self.disputed_since: float | None = None  # when it first said that our name is taken
        self.channel: Channel | None = None
        self.listeners: list[Callable[[], None]] = []
        self._network, self._safety = network, safety
        self._runs: list[str] = []  # several while a restart overlaps, or if nodes share a name
        self._task: asyncio.Task[None] | None = None
        self._up = asyncio.Event()
        self._was_lost = False
        self._why_not = "it has not been seen"
        if network.links.connect:
            self._why_not += f" (trying {', '.join(network.links.connect[:4])})"

    @property
    def absence(self) -> str:
        return f'node "{self.name}" is unreachable: {self._why_not}'

    def is_duplicate(self, run: str) -> bool:
        """Whether another run holds the name, which takes answering, and so the token."""
        return self.is_member and self.channel is not None and run != self.channel.run

    def appeared(self, run: str) -> None:
        if run not in self._runs:
            self._runs.append(run)
            if len(self._runs) == 1:
                self._task = asyncio.create_task(self._stay_connected())

    def vanished(self, run: str) -> None:
        if run not in self._runs:
            return
        was_current = run == self._runs[0]
        self._runs.remove(run)
        if not was_current:
            return
        self._why_not = "it stopped, or the link to it failed"
        if self.channel is not None:
            self._was_lost = True
            if not self._safety.closing:  # nodes that stop together need not say so
                log.warning("%s", self.absence)
        self._leave()
        if self._runs:
            self._task = asyncio.create_task(self._stay_connected())

    async def close(self) -> None:
        self._leave()
        if self._task is not None:
            await asyncio.wait([self._task])

    def _leave(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self.disputed_since = None
        self._use(None)

    def _use(self, channel: Channel | None) -> None:
        before, self.channel = self.channel, channel
        if before is not channel:
            (self._up.clear if channel is None else self._up.set)()
            self._tell_listeners()

    def _tell_listeners(self) -> None:
        for listener in self.listeners[:]:
            listener()

    def _explain(self, why_not: str) -> None:
        if self._why_not != why_not and self.channel is None:
            self._why_not = why_not
            log.error("%s", self.absence)
            self._tell_listeners()

    async def _stay_connected(self) -> None:
        # The first greeting can come before the route to a node that has just appeared.
        timeout = _GREET_AGAIN_SECONDS
        while True:
            with contextlib.closing(Channel(self._network, self.name, self._runs[0])) as channel:
                if await self._greet(channel, timeout):
                    if self._was_lost:
                        log.info('node "%s" is back', self.name)
                    self._use(channel)
                    while True:
                        await channel.open_reply_query(self._network.links.timeout)
                        await asyncio.sleep(_RENEW_SECONDS)
                        await self._greet(channel, self._network.links.timeout)
            self._runs.append(self._runs.pop(0))
            timeout = min(timeout * 2, 2 * self._network.links.timeout)

    async def _greet(self, channel: Channel, timeout: float) -> bool:
        try:
            while (await channel.greet(timeout)).name_taken and self.is_member:
                self._dispute()
                await asyncio.sleep(_GREET_AGAIN_SECONDS)
        except Unreachable:
            await asyncio.sleep(0.02)
            return False
        except Fault as fault:
            self._explain(str(fault))
            await asyncio.sleep(self._network.links.timeout)
            return False
        self.disputed_since = None
        return True

    def _dispute(self) -> None:
        """The other holder of our name may be our own last run, whose link has yet to time out."""
        self._explain(f'it knows another node named "{self._network.node}"')
        self.disputed_since = self.disputed_since or time.monotonic()
        if time.monotonic() - self.disputed_since > 1.5 * self._network.links.timeout:
            self._network.name_is_taken()

    async def reachable(self) -> Channel:
        while self.channel is None:
            await self._up.wait()
        return self.channel

    async def call(
        self,
        request: Request,
        body: bytes,
        timeout: float,
        *,
        again: bool,
        patient: bool = False,
        is_safe: bool = False,
        adapts: bool = False,
    ) -> Reply:
        """Make a request. If `patient`, the timeout counts from the reply's last piece.

        One that `is_safe` is made anew, once, if a break in the link has lost part of its reply, or
        if the reply `adapts` to the link's speed and that has collapsed.
        """
        deadline, first = time.monotonic() + timeout, request

        def left() -> float:
            if (seconds := timeout if patient else deadline - time.monotonic()) <= 0:
                detail = f'the reply of node "{self.name}" did not all come within {timeout:.3g} s'
                raise Unreachable(detail, maybe_applied=True)
            return seconds

        answer, payload = await self._call(request, body, timeout, again)
        pieces = [payload]
        while answer.continued:
            if self.channel is None:
                raise Unreachable(self.absence, maybe_applied=True)
            number, request = request.id, Request(action="rest")
            self.channel.allow_large_reply(request, repeatable=False)
            if is_safe and adapts and (request.speed or math.inf) < (first.speed or 0) / _COLLAPSE:
                break
            try:
                answer, payload = await self._call(request, b"%d" % number, left(), is_safe)
            except Unreachable as fault:
                if isinstance(fault, Lost) or not request.attempt:  # the link has not come back
                    raise
                break
            pieces.append(payload)
        if answer.continued:
            anew = replace(first, id=0, attempt=0)
            return await self.call(anew, body, left(), again=again, patient=patient)
        return answer, b"".join(pieces)

    async def _call(self, request: Request, payload: bytes, timeout: float, again: bool) -> Reply:
        """With `again`, retry if the link fails and returns within the timeout.

        Only the same run is asked again, since another would not know that it is a repeat.
        """
        channel = self.channel
        if channel is None:
            raise Unreachable(self.absence)
        deadline, run = time.monotonic() + timeout, channel.run
        while True:
            if request.binary:
                channel.allow_large_reply(request, repeatable=request.shared)
            try:
                return await channel.call(request, payload, timeout)
            except Lost as lost:
                if not again:
                    raise
                try:
                    async with asyncio.timeout(deadline - time.monotonic()):
                        await asyncio.sleep(0.02)  # a query ends before its node is seen to go
                        channel = await self.reachable()
                except TimeoutError:
                    raise lost from None
                if channel.run != run:
                    raise
                timeout = deadline - time.monotonic()
                request.attempt += 1
