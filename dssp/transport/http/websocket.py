"""`/:socket`: many subscriptions, requests and leases on one WebSocket."""

import asyncio
import logging
import secrets
from collections.abc import Coroutine
from typing import Annotated, Any

import anyio
from aiohttp import WSCloseCode, WSMsgType, web

from ...access.rights import is_emergency_stop
from ...codec import json
from ...core.model.arrays import Array
from ...core.model.call import Call, Stamp
from ...core.model.clock import instant
from ...core.model.derive import record_of
from ...core.model.faults import Fault, InsufficientResources, InvalidValue, Refused, suggest
from ...core.model.generic import Named
from ...core.model.messages import Stop
from ...core.model.shapes import holds
from ...core.model.state import Field, State, replace
from ...core.service.endpoint import known_operation
from ..encoded import BINARY_FORMS, JSON_FORMS, EncodedEvents, Form
from ..progress import STEP_BYTES
from ..stamps import received
from .connections import Connection
from .events import EventOptions, watch_options
from .exchange import Exchange
from .lease import SocketLease
from .outbox import Outbox
from .problems import problem, unexpected

log = logging.getLogger("dssp.http")

_HEARTBEAT = 20.0
_CLOSE_SECONDS = 0.2
#: The unanswered calls on one socket may hold this many times the largest body.
_PENDING_BODIES = 4

Instant = Annotated[float | None, Field(finite=True, doc="A time that `clock` had reached")]


class Frame(State):
    id: int
    op: str


class ServiceFrame(Frame):
    service: str

    def __post_init__(self) -> None:
        if "://" in self.service:  # which the node would take as an address to connect to
            raise ValueError("service is a name on this node, not a URL")


class CallFrame(ServiceFrame):
    message: str
    if_match: str | None = None
    idempotency_key: str | None = None
    sent: Instant = None
    since: Instant = None


class SocketOptions(EventOptions):
    binary: bool = False


class SubscribeFrame(ServiceFrame):
    options: SocketOptions = SocketOptions()
    after: str | None = None
    window: Annotated[int | None, Field(ge=1)] = None


class LeaseFrame(ServiceFrame):
    priority: int = 0
    sent: Instant = None


class AckFrame(Frame):
    count: Annotated[int, Field(ge=1)] = 1


_FRAMES: dict[str, type[Frame]] = {
    "call": CallFrame,
    "subscribe": SubscribeFrame,
    "lease": LeaseFrame,
    "cancel": Frame,
    "ack": AckFrame,
    "ping": Frame,
    "clock": Frame,
}


async def serve(exchange: Exchange) -> web.StreamResponse:
    socket = web.WebSocketResponse(
        timeout=_CLOSE_SECONDS,
        heartbeat=_HEARTBEAT,
        compress=False,  # it would cost each client its own encoding of every event
        max_msg_size=exchange.node.limits.body_bytes,
    )
    if not socket.can_prepare(exchange.request):
        raise InvalidValue("this URL takes a WebSocket handshake")
    session = _Session(exchange, socket)
    try:
        with exchange.streaming():
            await socket.prepare(exchange.request)
            await session.run()
    finally:
        await session.close()
    return socket


async def _note_reading(connection: Connection) -> None:
    """A client that is taking in a large message is alive, though the ping has yet to reach it."""
    while connection.on_heard is not None:
        before = connection.delivered()
        await asyncio.sleep(_HEARTBEAT / 4)
        if connection.delivered() - before >= STEP_BYTES:
            connection.on_heard()


class _Session:
    """One socket. Each call has a plain asyncio task, as it runs a service's own handler."""

    def __init__(self, exchange: Exchange, socket: web.WebSocketResponse) -> None:
        self._node = exchange.node
        self._caller = exchange.caller
        self._connection = exchange.connection
        self._socket = socket
        self._id = secrets.token_hex(8)
        self._outbox = Outbox(exchange.node, socket, in_parts="parts" in exchange.request.query)
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._pending_bytes = 0
        self._last_write: dict[str, asyncio.Task[None]] = {}  # by service
        self._leases: dict[str, SocketLease] = {}  # by service, until the client cancels

    async def run(self) -> None:
        try:
            async with anyio.create_task_group() as group:
                group.start_soon(self._outbox.run)
                group.start_soon(_note_reading, self._connection)
                await self._read()
                group.cancel_scope.cancel()
        except* ConnectionError:
            pass

    async def close(self) -> None:
        """Release the leases at once. Calls that have begun run to their end."""
        self._outbox.close()
        for lease in self._leases.values():
            lease.end("closed")
        if self._socket.prepared:
            await self._socket.close(code=WSCloseCode.GOING_AWAY, drain=False)
        if self._tasks:
            await asyncio.wait(self._tasks.values())

    async def _read(self) -> None:
        async for message in self._socket:
            if message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                for lease in self._leases.values():
                    lease.hear()
                await self._receive(message.data)  # which keeps the order, even of a large one
                await self._outbox.room()
                await asyncio.sleep(0)  # frames that are already buffered would starve the node

    async def _receive(self, data: str | bytes) -> None:
        id = None
        try:
            # A body sits one level down, and gets the same depth as it does over HTTP.
            fields = await json.decoded(data, self._node.limits.depth + 1)
            if not isinstance(fields, dict):
                raise InvalidValue('a frame is an object with "id" and "op"')
            id = fields["id"] if type(fields.get("id")) is int else None
            kind = _FRAMES.get(op := str(fields.get("op")))
            if kind is None:
                raise InvalidValue(f"unknown operation{suggest(op, _FRAMES)}", path="/op")
            body = fields.pop("body", None) if kind is CallFrame else None
            self._dispatch(record_of(kind).load(fields), body, len(data))
        except Fault as fault:
            self._outbox.answer({"id": id, "problem": problem(fault)})

    def _dispatch(self, frame: Frame, body: Any, size: int) -> None:
        if isinstance(frame, AckFrame):
            self._outbox.acknowledge(frame.id, frame.count)
        elif frame.op == "cancel":
            self._cancel(frame.id)
        elif frame.id in self._tasks or frame.id in self._outbox:
            raise InvalidValue(f"{frame.id} is still in use", path="/id")
        elif isinstance(frame, CallFrame):
            self._call(frame, Named(frame.message, body), size)
        elif isinstance(frame, SubscribeFrame):
            self._subscribe(frame)
        elif isinstance(frame, LeaseFrame):
            self._lease(frame)
        else:
            result = instant() if frame.op == "clock" else None
            self._outbox.answer({"id": frame.id, "result": result})

    def _cancel(self, id: int) -> None:
        self._outbox.cancel(id)
        for service in [name for name, lease in self._leases.items() if lease.id == id]:
            self._leases.pop(service).end("closed")

    def _subscribe(self, frame: SubscribeFrame) -> None:
        options = watch_options(frame.options)
        options = replace(options, since=frame.after) if frame.after else options
        subscription = self._node.subscribe(frame.service, options, Call(self._caller))
        self._outbox.answer({"id": frame.id, "result": None})
        content = frame.options.content
        is_binary = frame.options.binary and holds(subscription.feed.shape, Array)
        form: Form[Any] = BINARY_FORMS[content] if is_binary else JSON_FORMS[content]
        self._outbox.add(frame.id, EncodedEvents(subscription, form), frame.window)

    def _check_room(self) -> None:
        limits = self._node.limits
        if (
            len(self._tasks) >= limits.queue_length
            or self._pending_bytes > _PENDING_BODIES * limits.body_bytes
        ):
            detail = "this connection has too many calls unanswered (limit queue_length)"
            raise InsufficientResources(detail, retry_after=1)

    def _start(self, id: int, work: Coroutine[Any, Any, dict[str, Any]], size: int = 0) -> None:
        self._pending_bytes += size
        self._tasks[id] = asyncio.create_task(self._answer(id, work, size))

    async def _answer(self, id: int, work: Coroutine[Any, Any, dict[str, Any]], size: int) -> None:
        try:
            answer = await work
        except Fault as fault:
            answer = {"problem": problem(fault)}
        except Exception:
            log.exception("a request on a WebSocket failed")
            answer = {"problem": problem(unexpected())}
        finally:
            del self._tasks[id]
            self._pending_bytes -= size
        self._outbox.answer({"id": id, **answer})

    def _call(self, frame: CallFrame, message: Named, size: int) -> None:
        service = self._node.names.get(frame.service)
        operation = known_operation(service.type if service else None, message)
        stops = operation is not None and issubclass(operation.cls, Stop)
        if not (stops or is_emergency_stop(frame.service, message.name)):
            self._check_room()
        lease = self._leases.get(frame.service)
        if lease and lease.ending and not (stops or (operation and operation.verb.safe)):
            # A link that stalled delivers its old commands when it comes back.
            raise Refused(f"the lease on {frame.service} has ended: cancel it, or take another")
        # Writes go straight to the service's queue, where a stop can overtake and cancel them.
        # What runs beside that queue waits here for the writes that were sent before it.
        writes = operation is None or operation.verb.generates_event
        earlier = None if writes else self._last_write.get(frame.service)
        call = Call(
            self._caller,
            lease.holder if lease else "",
            if_match=None if frame.if_match is None else [frame.if_match.strip('"')],
            key=frame.idempotency_key,
            stamp=self._stamp(frame.sent, frame.since),
        )
        self._start(frame.id, self._request(frame.service, message, call, earlier), size)
        if writes:
            self._last_write[frame.service] = self._tasks[frame.id]

    def _stamp(self, sent: float | None, since: float | None = None) -> Stamp:
        """Frames come in order, so this connection's own stops end only what it sent before."""
        if sent is None:
            sent = self._node.safety.earliest_sending(instant())
            return received(sent, since, owner=self._id, from_afar=since is not None)
        return received(sent, since, owner=self._id)

    async def _request(
        self, service: str, message: Named, call: Call, earlier: asyncio.Task[None] | None
    ) -> dict[str, Any]:
        try:
            if earlier is not None:
                await asyncio.wait([earlier])
            return {"result": await self._node.request(service, message, call)}
        finally:
            if self._last_write.get(service) is asyncio.current_task():
                del self._last_write[service]

    def _lease(self, frame: LeaseFrame) -> None:
        self._check_room()
        if (held := self._leases.get(frame.service)) and held.ending is None:
            raise Refused(f"this connection already has a lease on {frame.service}")
        call = Call(self._caller, stamp=self._stamp(frame.sent))
        lease = SocketLease(self._node, call, frame.id, frame.service, frame.priority)
        self._leases[frame.service] = lease
        self._start(frame.id, self._keep_lease(frame.service, lease))

    async def _keep_lease(self, service: str, lease: SocketLease) -> dict[str, Any]:
        try:
            return await lease.run(lambda: self._outbox.answer({"id": lease.id, "result": None}))
        except Fault:  # it was never granted
            if self._leases.get(service) is lease:
                del self._leases[service]
            raise
