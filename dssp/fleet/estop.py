"""One emergency stop for all the nodes of a manifest."""

import asyncio
import logging
from collections.abc import Iterable
from typing import Annotated

import msgspec

from dssp.access import Caller
from dssp.core.host.stamping import new_stamp
from dssp.core.model.call import Call
from dssp.core.model.faults import Fault, Forbidden, InvalidValue, Refused, Unreachable
from dssp.system.estop import Engage, Release
from dssp.transport.zenoh.frames import Request
from dssp.transport.zenoh.peer import Peer
from dssp.transport.zenoh.transport import Transport

log = logging.getLogger("dssp.fleet")

_Count = Annotated[int, msgspec.Meta(ge=0)]
_RETRY_SECONDS = 0.1
_AFTER_REFUSAL_SECONDS = 5.0


class Tally(msgspec.Struct):
    """How often each run of each node has engaged the stop, and how many of those are released.

    Tallies merge by taking the larger counts, in any order and with no clock. A release covers
    only what its node had heard of, so it does not end a stop engaged beyond a broken link.
    """

    engaged: dict[str, _Count] = {}
    released: dict[str, _Count] = {}
    reason: str = ""

    @property
    def holds(self) -> bool:
        return any(count > self.released.get(run, 0) for run, count in self.engaged.items())

    def has_stop_unknown_to(self, other: "Tally") -> bool:
        """A stop counts even if it has been released."""
        return any(count > other.engaged.get(run, 0) for run, count in self.engaged.items())

    def merged(self, other: "Tally") -> "Tally":
        engaged = _larger(self.engaged, other.engaged)
        released = _larger(self.released, other.released)
        return Tally(engaged, released, self.reason if self.holds else other.reason)


def _larger(ours: dict[str, int], theirs: dict[str, int]) -> dict[str, int]:
    return {run: max(ours.get(run, 0), theirs.get(run, 0)) for run in {**ours, **theirs}}


class SharedStop:
    """Keeps this node's emergency stop in step with a `Tally` that the nodes send each other.

    A change here goes into the tally, and one task for each peer sends it until it has arrived.
    A tally that comes in is merged and applied here. `synced` is done after the first one.
    """

    def __init__(self, transport: Transport, members: Iterable[str]) -> None:
        self.synced: asyncio.Future[None] = transport.node.loop.create_future()
        self._node, self._network = transport.node, transport.network
        self._tally = Tally()
        self._applying: Engage | Release | None = None  # being applied for another node
        self._unsent = {name: asyncio.Event() for name in members}
        self._tasks = [asyncio.create_task(self._send(transport.peer(n))) for n in self._unsent]
        self._host = self._node.hosts["estop"]
        self._subscription = self._host.subscribe()
        self._subscription.call_when_ready(self._changed_here)
        self._changed_here()
        transport.server.on_estop = self._receive

    def _changed_here(self) -> None:
        while (event := self._subscription.take()) is not None:
            if self._applying is not None or event.message == "Update":  # of `waiting_for`
                continue
            if event.state.engaged:
                self._engaged_here(event.state.reason)
            else:
                self._adopt(Tally(self._tally.engaged, dict(self._tally.engaged)))

    def _engaged_here(self, reason: str) -> None:
        run, tally = self._network.run, self._tally
        engaged = {**tally.engaged, run: tally.engaged.get(run, 0) + 1}
        where = f'engaged on node "{self._node.name}"'
        reason = tally.reason if tally.holds else f"{reason[:200]} ({where})" if reason else where
        self._adopt(Tally(engaged, tally.released, reason))

    def _adopt(self, tally: Tally) -> None:
        before, self._tally = self._tally, tally
        if (before.engaged, before.released) != (tally.engaged, tally.released):
            for unsent in self._unsent.values():
                unsent.set()

    async def _send(self, peer: Peer) -> None:
        unsent, logged = self._unsent[peer.name], ""
        peer.listeners.append(unsent.set)
        while True:
            await unsent.wait()
            channel = await peer.reachable()
            unsent.clear()
            try:
                request = Request(action="estop", route="stop")
                body = msgspec.json.encode(self._tally)
                await channel.call(request, body, self._network.links.timeout)
            except Unreachable:
                self._node.loop.call_later(_RETRY_SECONDS, unsent.set)
            except Fault as fault:
                if logged != (logged := str(fault)):
                    log.error('node "%s" refuses the emergency stop: %s', peer.name, fault)
                self._node.loop.call_later(_AFTER_REFUSAL_SECONDS, unsent.set)

    async def _receive(self, sender: str, body: bytes, caller: Caller) -> None:
        if sender not in self._unsent:
            raise Forbidden(f'node "{sender[:64]}" is not in the manifest of "{self._node.name}"')
        try:
            theirs = msgspec.json.decode(body, type=Tally)
        except (ValueError, RecursionError) as error:
            raise InvalidValue(f"the body is wrong: {error}") from None
        if not caller.holds("estop", "UPDATE"):
            theirs = Tally(theirs.engaged, {}, theirs.reason)  # it may engage, but not release
        merged = self._tally.merged(theirs)
        # A stop that was released before it got here still ends all that was going on. But those
        # in the first tally that a node hears are history from before it joined.
        is_new = theirs.has_stop_unknown_to(self._tally) and self.synced.done()
        if is_new or (merged.holds and not self._host.head.engaged):
            await self._apply(Engage(reason=merged.reason), caller)
        if not merged.holds and self._host.head.engaged:
            try:
                # A read-only node must not stay stopped for ever.
                await self._apply(Release(), None if self._network.access.read_only else caller)
            except Refused as fault:
                self._adopt(merged)
                self._engaged_here(fault.detail)
        self._adopt(self._tally.merged(theirs))
        if not self.synced.done():
            self.synced.set_result(None)

    async def _apply(self, message: Engage | Release, caller: Caller | None) -> None:
        # With a timeout of 0 it never waits, so no other request's event is mistaken for its own.
        self._applying = message
        try:
            await self._node.request("estop", message, Call(caller, timeout=0, stamp=new_stamp()))
        finally:
            self._applying = None

    def close(self) -> None:
        self._subscription.close()
        for task in self._tasks:
            task.cancel()
