"""A service on another node."""

from typing import Any
from urllib.parse import quote

from ...access import Caller
from ...core.events.catch_up import CatchUp, reach
from ...core.events.subscription import Subscription
from ...core.model.call import DEFAULT_TIMEOUT, Call
from ...core.model.faults import Fault, ServiceFailed, Unreachable
from ...core.model.generic import Lookup, Named, WatchOptions
from ...core.model.generic import Request as Message
from ...core.model.messages import Command, Media
from ...core.model.shapes import Json, holds
from ...core.model.sizes import is_large
from ...core.service.contract import Operation, ServiceType
from ...core.service.endpoint import Endpoint, known_operation
from ..bodies import encode_request, read_reply
from ..in_order import InOrder
from ..replies import name_and_body, publisher_may_merge
from ..stamps import is_stop
from .frames import Request, Route
from .transport import Transport

_QUICK_REPLY_BYTES = 1024  # larger ones stay off the link that stop commands use
_BYTES_PER_SECOND, _MOST_EXTRA_SECONDS = 64 * 1024, 50


class ZenohEndpoint(Endpoint):
    def __init__(
        self, transport: Transport, node: str, service: str, kind: ServiceType | None, name: str
    ) -> None:
        """`name` is what this node calls the service that `node` calls `service`."""
        self.name, self.type, self.service = name, kind, service
        self.peer = transport.peer(node)
        self._transport = transport
        self._small_replies: set[str] = set()  # the operations whose last reply was small
        self._encoding = InOrder()

    @property
    def url(self) -> str:
        return f"dssp://{self.peer.name}/{quote(self.service, safe='/@')}"

    @property
    def reachable(self) -> bool:
        return self.peer.channel is not None

    def subscribe(self, options: WatchOptions) -> Subscription:
        stream = self._transport.stream(self.peer, self.service, publisher_may_merge(options))
        subscription = stream.subscribe(self.name, self.type, options)

        async def catch_up() -> None:
            if self.reachable:
                await self.request(Lookup(), Call())  # every reply reports a revision
                await reach(subscription.feed, stream.reported_revision)

        if options.latest:
            subscription.catch_up = CatchUp(catch_up)
        return subscription

    async def request(self, message: Message, call: Call) -> Any:
        operation = known_operation(self.type, message)
        request, channel = self._header(message, operation, call), self.peer.channel
        timeout = DEFAULT_TIMEOUT if call.timeout is None else call.timeout
        payload = await self._encode(
            message, operation, request.route, bool(channel and channel.is_binary)
        )
        is_safe = operation is not None and operation.verb.safe
        is_picture = request.message == "QueryImage"
        if channel is not None and (
            operation is None or (operation.is_unbounded and operation.reply)
        ):
            if is_picture:
                await channel.probe(timeout)
            channel.allow_large_reply(request, repeatable=is_safe)
        # By the time that a link is back, a command is an old one.
        again = operation is not None and not issubclass(operation.cls, Command)
        # Time to get there, on a slow link.
        if call.timeout is None and len(payload) > _BYTES_PER_SECOND:
            timeout += min(len(payload) // _BYTES_PER_SECOND, _MOST_EXTRA_SECONDS)
        request.timeout = timeout
        if call.stamp is not None and self.peer.channel is not None:
            request.stamp = self.peer.channel.stamped(call.stamp)
        if call.deadline is not None:
            request.timeout = min(timeout, call.deadline - self._transport.node.clock.now())
        how = {"patient": call.timeout is None, "is_safe": is_safe, "adapts": is_picture}
        try:
            answer, payload = await self.peer.call(request, payload, timeout, again=again, **how)
        except Unreachable as fault:
            if type(fault) is Unreachable and not fault.maybe_applied:
                raise
            changes = fault.maybe_applied and not is_safe
            doubt = f"; {request.message} may have been applied to {self.name}" * changes
            raise Unreachable(fault.detail + doubt, maybe_applied=changes) from None
        if len(payload) <= _QUICK_REPLY_BYTES and answer.content_type is None:
            self._small_replies.add(request.message)
        else:
            self._small_replies.discard(request.message)
        for latest in False, True:
            stream = self._transport.streams.get((self.peer, self.service, latest))
            if stream is not None and answer.at is not None:
                stream.reached(answer.at)
        if answer.content_type is not None:
            return Media(content_type=answer.content_type, data=payload)
        return await self._read(operation, payload) if payload else None

    async def _encode(
        self, message: Message, operation: Operation | None, route: Route, frames: bool
    ) -> bytes:
        body, is_typed, large = name_and_body(message, operation)[1], False, False
        if operation is None or operation.is_unbounded or type(message) is Named:
            large = is_large(body, binary=frames)
            is_typed = (
                type(message) is not Named
                and operation is not None
                and not holds(operation.request, Json)
                and not operation.generic
            )
        else:
            frames = False
        if route != "stop" and (large or not self._encoding.is_idle):
            return await self._encoding.run(large, encode_request, body, frames, large, is_typed)
        return encode_request(body, frames, False, is_typed)

    def _header(self, message: Message, operation: Operation | None, call: Call) -> Request:
        if isinstance(message, Named):
            name, verb = message.name, None
        else:
            assert operation is not None
            name, verb = operation.name, operation.verb.name
        request = Request(
            self.service,
            name,
            verb,
            route=self._route(name, operation),
            lease=call.lease,
            if_match=call.if_match,
            idempotency_key=call.key,
            via=call.via,
        )
        if isinstance(call.caller, Caller):
            request.caller = call.caller.name, call.caller.rights()
        return request

    def _route(self, name: str, operation: Operation | None) -> Route:
        if is_stop(self.service, name, operation):
            return "stop"
        if name in self._small_replies:
            return "quick"
        if operation is None:
            return "ordered"
        if not operation.verb.generates_event:  # it runs beside other requests in any case
            return "bulk"
        return "quick" if operation.reply is None else "ordered"

    async def _read(self, operation: Operation | None, payload: bytes) -> Any:
        try:
            return await read_reply(payload, self.type, operation)
        except Fault as fault:
            problem = f"the reply of {self.url} is not what this node expects: {fault}"
            raise ServiceFailed(problem, maybe_applied=True) from None
