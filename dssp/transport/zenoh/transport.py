"""One node on Zenoh: its server, and the other nodes that it knows."""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Collection
from typing import Any

import zenoh

from dssp.access import Access
from dssp.core.model.faults import Fault
from dssp.core.node.node import Node
from dssp.transport.zenoh.channel import Channel
from dssp.transport.zenoh.keys import Keys, Lane, node_and_run
from dssp.transport.zenoh.network import Network, on_loop
from dssp.transport.zenoh.peer import Peer
from dssp.transport.zenoh.server import Server
from dssp.transport.zenoh.settings import Links
from dssp.transport.zenoh.states import States
from dssp.transport.zenoh.stream import Stream

log = logging.getLogger("dssp.fleet")

_DOUBT_SECONDS = 1.0  # how long a namesake that does not answer holds up this node's start


class Transport:
    def __init__(
        self, node: Node, fleet: str, links: Links, access: Access, members: Collection[str]
    ) -> None:
        self.node = node
        self.network = Network(Keys(fleet), node.name, secrets.token_hex(8), links, access)
        self.server = Server(node, self.network)
        self.server.is_twin = self._is_twin
        self.streams: dict[tuple[Peer, str], Stream] = {}
        self._members = members
        self._peers: dict[str, Peer] = {}
        self._twins: dict[str, asyncio.Task[None]] = {}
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
            if twin := self._twins.pop(run, None):
                twin.cancel()
            return
        self.server.present[f"{name}/{run}"] = name
        if peer is not None:
            peer.appeared(run)
        if name == self.node.name and run not in self._twins:
            self._twins[run] = asyncio.create_task(self._meet_twin(run))

    async def _meet_twin(self, run: str) -> None:
        """Of two nodes with one name, the younger gives way. One that has died never answers."""
        self._doubt_ends, timeout = self.network.uptime + _DOUBT_SECONDS, _DOUBT_SECONDS / 4
        with contextlib.closing(Channel(self.network, self.node.name, run)) as channel:
            while True:
                uptime = self.network.uptime
                try:
                    greeting = await channel.greet(timeout)
                except Fault:
                    await asyncio.sleep(timeout)
                    timeout = min(2 * timeout, self.network.links.timeout)
                else:
                    break
        if greeting.uptime > uptime:
            self.network.name_is_taken()
        else:
            log.error('a second node named "%s" tried to join', self.node.name)

    def _is_twin(self, name: str, run: str) -> bool:
        return name in self._peers and self._peers[name].is_twin(run)

    @property
    def name_in_doubt(self) -> bool:
        disputed = any(peer.disputed_since for peer in self._peers.values())
        unanswered = not all(task.done() for task in self._twins.values())
        return disputed or (unanswered and self.network.uptime < self._doubt_ends)

    def peer(self, name: str) -> Peer:
        if name not in self._peers:
            self._peers[name] = Peer(self.network, self.node.safety, name, name in self._members)
            for origin in self.server.present:
                if origin.startswith(f"{name}/"):
                    self._peers[name].appeared(origin.partition("/")[2])
        return self._peers[name]

    def stream(self, peer: Peer, service: str) -> Stream:
        key = peer, service
        if key not in self.streams:
            self.streams[key] = Stream(self.node, peer, service, lambda: self.streams.pop(key))
        return self.streams[key]

    async def close(self) -> None:
        self._closed = True
        for stream in list(self.streams.values()):
            stream.close("closed")
        for task in self._twins.values():
            task.cancel()
        await asyncio.gather(*(peer.close() for peer in self._peers.values()))
        if self._states is not None:
            self._states.close()
        await self.server.close()
        await self.network.close()
        self._declared.clear()
