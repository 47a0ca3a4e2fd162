"""One node on Zenoh: its server, and the other nodes that it knows."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Collection
from typing import Any

import zenoh

from ...access import Access
from ...core.model.faults import Fault
from ...core.node.node import Node
from .channel import Channel
from .keys import Keys, Lane, node_and_run
from .network import Network, on_loop
from .peer import Peer
from .server import Server
from .settings import Links
from .states import States
from .stream import Stream

log = logging.getLogger("dssp.fleet")

_DOUBT_SECONDS = 1.0  # how long a namesake that does not answer holds up this node's start


class Transport:
    def __init__(
        self, node: Node, fleet: str, links: Links, access: Access, members: Collection[str]
    ) -> None:
        self.node = node
        self.network = Network(Keys(fleet), node.name, secrets.token_hex(8), links, access)
        self.server = Server(node, self.network, self._is_duplicate)
        self.streams: dict[tuple[Peer, str, bool], Stream] = {}
        self._members = members
        self._peers: dict[str, Peer] = {}
        self._namesakes: dict[str, asyncio.Task[None]] = {}  # other runs with our name
        self._doubt_ends = 0.0
        self._states: States | None = None
        self._declared: list[Any] = []
        self._closed = False

    async def open(self) -> None:
        await self.network.open(self._declare)

    def _declare(self, lane: Lane, session: zenoh.Session) -> None:
        keys, name, run = self.network.keys, self.node.name, self.network.run
        requests = f"{keys.requests(name, lane, run)}/**"
        self._declared.append(session.declare_queryable(requests, on_loop(self._receive)))
        # Behind a router even plain clients share our link, so their states take the second one.
        if lane == ("@bulk" if self.network.links.mode == "client" else "@call"):
            self._states = States(self.node, self.network, session)
        if lane == "@call":
            liveliness, everyone = session.liveliness(), keys.presence("*", "*")
            self._declared += [
                session.declare_subscriber(requests, on_loop(self._receive)),
                liveliness.declare_subscriber(everyone, on_loop(self._presence), history=True),
                liveliness.declare_token(keys.presence(name, run)),
            ]

    def _receive(self, message: zenoh.Query | zenoh.Sample) -> None:
        if not self._closed:
            self.server.receive(message)

    def _presence(self, sample: zenoh.Sample) -> None:
        key = str(sample.key_expr)
        name, run = node_and_run(key)
        if self._closed or run == self.network.run or "*" in key:
            return
        peer = self._peers.get(name)
        if sample.kind == zenoh.SampleKind.DELETE:
            self.server.lost(f"{name}/{run}")
            if peer is not None:
                peer.vanished(run)
            if settling := self._namesakes.pop(run, None):
                settling.cancel()
            return
        self.server.appeared(name, run)
        if peer is not None:
            peer.appeared(run)
        if name == self.node.name and run not in self._namesakes:
            self._namesakes[run] = asyncio.create_task(self._settle_name(run))

    async def _settle_name(self, run: str) -> None:
        """Of two nodes with one name, the younger gives way. One that has died never answers."""
        self._doubt_ends, timeout = self.network.uptime + _DOUBT_SECONDS, _DOUBT_SECONDS / 4
        with contextlib.closing(Channel(self.network, self.node.name, run)) as channel:
            while True:
                uptime = self.network.uptime
                try:
                    greeting = await channel.greet(timeout)
                    break
                except Fault:
                    await asyncio.sleep(timeout)
                    timeout = min(2 * timeout, self.network.links.timeout)
        if greeting.uptime > uptime:
            self.network.name_is_taken()
        else:
            log.error('a second node named "%s" tried to join', self.node.name)

    def _is_duplicate(self, name: str, run: str) -> bool:
        return name in self._peers and self._peers[name].is_duplicate(run)

    @property
    def name_in_doubt(self) -> bool:
        disputed = any(peer.disputed_since for peer in self._peers.values())
        unanswered = not all(task.done() for task in self._namesakes.values())
        return disputed or (unanswered and self.network.uptime < self._doubt_ends)

    def peer(self, name: str) -> Peer:
        if name not in self._peers:
            self._peers[name] = Peer(self.network, self.node.safety, name, name in self._members)
            for origin in self.server.present:
                if origin.startswith(f"{name}/"):
                    self._peers[name].appeared(origin.partition("/")[2])
        return self._peers[name]

    def stream(self, peer: Peer, service: str, latest: bool) -> Stream:
        key = peer, service, latest
        if key not in self.streams:
            self.streams[key] = Stream(self.node, *key, lambda: self.streams.pop(key))
        return self.streams[key]

    async def close(self) -> None:
        self._closed = True
        for stream in list(self.streams.values()):
            stream.close("closed")
        for task in self._namesakes.values():
            task.cancel()
        await asyncio.gather(*(peer.close() for peer in self._peers.values()))
        if self._states is not None:
            self._states.close()
        await self.server.close()
        await self.network.close()
        self._declared.clear()
