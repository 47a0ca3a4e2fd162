"""The requests that reach this node: who asks, and for what."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any

import msgspec
import zenoh

from ...access import Caller
from ...core.host.host import Host
from ...core.model.faults import Fault, Refused, ServiceFailed, Unauthorized, Unreachable
from ...core.node.node import Node
from ..link_speed import PROBE_BYTES
from ..remote_clock import clock_id
from . import frames
from .admission import identify_unsigned
from .dispatch import Dispatcher
from .exchange import Exchange, ReplyQuery, faulted
from .followers import Followers
from .frames import Answer, Greeting, Request
from .keys import certificate_in
from .network import Network
from .proof import Seen

log = logging.getLogger("dssp.fleet")


class Server:
    def __init__(
        self, node: Node, network: Network, is_duplicate: Callable[[str, str], bool]
    ) -> None:
        self.present: dict[str, str] = {}  # the name of every node in sight, by NODE/RUN
        self.expected: set[str] = set()  # the services that this node is about to start
        self.on_estop: Callable[[str, bytes, Caller], Awaitable[None]] | None = None
        self._node, self._network, self._access = node, network, network.access
        self._dispatcher, self._followers = Dispatcher(node), Followers(node, self._host)
        self._is_duplicate = is_duplicate
        self._seen = Seen()
        # By origin and caller. `channel` explains them.
        self._reply_queries: dict[tuple[str, str], tuple[ReplyQuery, Caller]] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def receive(self, message: zenoh.Query | zenoh.Sample) -> None:
        exchange = Exchange(self._network, message)
        try:
            request = exchange.read(self.present)
            if exchange.proof:
                exchange.verify(self._seen)
            if request.action == "hello":  # which every node repeats
                self._network.remainders.expire()
                exchange.reply(Answer(), self._greeting(request, exchange.payload))
                return
            caller = self._identify(exchange, message)
            key = request.origin, caller.name
            if exchange.query is None and (opened := self._reply_queries.get(key)):
                exchange.use(opened[0])
            if exchange.query is not None:  # or else its sender hears that the reply query ended
                self._serve(exchange, exchange.query, caller)
        except Fault as fault:
            if exchange.query is None and isinstance(fault, Unauthorized):
                self._use_revoked_query(exchange)
            exchange.reply(*faulted(fault))

    def _use_revoked_query(self, exchange: Exchange) -> None:
        """Tell a revoked node why its put fails. Otherwise a stranger could fail its calls."""
        for (origin, _), (query, holder) in self._reply_queries.items():
            if origin == exchange.request.origin and holder.credential.revoked:
                exchange.use(query)

    def _serve(self, exchange: Exchange, query: zenoh.Query, caller: Caller) -> None:
        exchange.accept(caller.name)
        request = exchange.request
        if request.action == "send":
            self._spawn(self._send(exchange, self._host(request), caller))
        elif request.action == "estop":
            self._spawn(self._estop(exchange, caller))
        elif request.action == "probe":
            exchange.reply(Answer(), bytes(PROBE_BYTES))
        elif request.action == "rest":
            number = exchange.payload.decode(errors="replace")
            if (
                rest := self._network.remainders.take((caller.name, request.origin, number))
            ) is None:
                raise Unreachable("the rest of the reply is no longer kept", maybe_applied=True)
            exchange.reply(*rest)
        elif request.action != "line":
            self._followers.handle(exchange, caller)
        elif exchange.node:
            exchange.use(opened := ReplyQuery(self._network, exchange.node, query))
            exchange.reply(Answer(), b"")
            self._reply_queries[request.origin, caller.name] = opened, caller
        else:
            raise Refused("only a node has a reply query")

    def _identify(self, exchange: Exchange, message: zenoh.Query | zenoh.Sample) -> Caller:
        access = self._access
        if exchange.secret is not None:
            return access.identify(None, digest=exchange.secret.digest)
        if access.tls is not None and access.tls.mutual:
            name = certificate_in(str(message.key_expr), self._network.run)
            if name is not None:
                return access.identify(None, common_name=name)
        return identify_unsigned(self._network.links, access)

    def _greeting(self, request: Request, zid: bytes) -> bytes:
        node, _, run = request.origin.partition("/")
        network = self._network
        taken = self._is_duplicate(node, run)
        greeting = Greeting(
            frames.VERSION, network.run, network.uptime, taken, clock=clock_id(), binary=True
        )
        if names := self._access.common_names():
            # Only a hint: it is Zenoh's access control that holds a caller to its certificate.
            links = network.sessions["@call"].info.links()
            shown = (link.auth_identifier for link in links if str(link.zid).encode() == zid)
            greeting.certificate = next((name for name in shown if name in names), None)
        return msgspec.json.encode(greeting)

    def _host(self, request: Request) -> Host:
        if self._node.safety.closing or request.service in self.expected:
            doing = "stopping" if self._node.safety.closing else "starting"
            raise Unreachable(f'node "{self._node.name}" is {doing}')
        return self._node.host(request.service)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = self._node.loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _send(self, exchange: Exchange, host: Host, caller: Caller) -> None:
        try:
            outcome = await self._dispatcher.send(host, exchange.request, exchange.payload, caller)
        except Fault as fault:
            outcome = faulted(fault)
        except Exception as error:
            log.exception("a request for %s failed", host.name)
            outcome = faulted(ServiceFailed(f"{type(error).__name__}: {error}", maybe_applied=True))
        exchange.reply(*outcome)

    async def _estop(self, exchange: Exchange, caller: Caller) -> None:
        sender = exchange.request.origin.partition("/")[0]
        try:
            if self.on_estop is not None:
                await self.on_estop(sender, exchange.payload, caller)
            exchange.reply(Answer(), b"")
        except Fault as fault:
            exchange.reply(*faulted(fault))

    def appeared(self, node: str, run: str) -> None:
        self.present[f"{node}/{run}"] = node

    def lost(self, origin: str) -> None:
        self.present.pop(origin, None)
        for key in [key for key in self._reply_queries if key[0] == origin]:
            del self._reply_queries[key]
        self._dispatcher.lost(origin)

    async def close(self) -> None:
        self._followers.close()
        self._reply_queries.clear()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
