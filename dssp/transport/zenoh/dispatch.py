"""Requests from other nodes, handed to this node's services once, and only if still in time."""

import asyncio
from collections import OrderedDict
from typing import Any

from ...access import Caller
from ...codec import json
from ...core.host.host import Host
from ...core.model.call import Call, Stamp
from ...core.model.clock import instant
from ...core.model.faults import Fault, TooLarge, Unreachable
from ...core.model.generic import Named
from ...core.model.generic import Request as Message
from ...core.model.messages import Command, Media
from ...core.node.node import Node
from ..bodies import decode_request, is_slow_to_decode
from ..in_order import InOrder
from ..pictures import pack_reply
from ..stamps import is_stop, received
from .exchange import faulted
from .frames import SMALL_BYTES, Answer, Outcome, Request
from .payloads import Buffers

_MOST_ORIGINS = 4096
_MOST_OUTCOMES = 2048
_INTERRUPTED = faulted(Fault("the request was interrupted", maybe_applied=True))


def _unknown() -> Outcome:
    detail = "the link failed, and the answer to the first attempt is no longer known"
    return faulted(Unreachable(detail, maybe_applied=True))


class Origin:
    """Recognises the retries of one calling node, so that each request is applied once.

    Request numbers rise, so one that has been forgotten is still never applied again.
    """

    def __init__(self, forgotten: int) -> None:
        self._outcomes: OrderedDict[int, Outcome | list[asyncio.Future[Outcome]]] = OrderedDict()
        self._forgotten = forgotten

    def begin(self, request: Request) -> asyncio.Future[Outcome] | None:
        """None for a new request, which must then `end`. For a repeat, the first one's outcome."""
        known = self._outcomes.get(request.id)
        if known is None and request.id > self._forgotten:
            self._outcomes[request.id] = []
            return None
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        if isinstance(known, list):
            known.append(future)
        else:
            future.set_result(known or _unknown())
        return future

    def end(self, request: Request, outcome: Outcome) -> None:
        waiting = self._outcomes.pop(request.id)
        for future in waiting if isinstance(waiting, list) else ():
            if not future.done():
                future.set_result(outcome)
        self._outcomes[request.id] = outcome if len(outcome[1]) <= SMALL_BYTES else _unknown()
        if len(self._outcomes) > _MOST_OUTCOMES:
            oldest = next(n for n, kept in self._outcomes.items() if not isinstance(kept, list))
            del self._outcomes[oldest]
            self._forgotten = max(self._forgotten, oldest)


class Origins:
    def __init__(self) -> None:
        self._origins: OrderedDict[tuple[str, str], Origin] = OrderedDict()
        self._has_forgotten = False

    def of(self, holder: str, request: Request) -> Origin:
        """Kept apart by credential, so that nobody can ask for another's replies."""
        key = holder, request.origin
        origin = self._origins.get(key)
        if origin is not None:
            self._origins.move_to_end(key)
            return origin
        doubtful = self._has_forgotten and request.attempt
        origin = self._origins[key] = Origin(request.id if doubtful else 0)
        if len(self._origins) > _MOST_ORIGINS:
            self._origins.popitem(last=False)
            self._has_forgotten = True
        return origin


class Dispatcher:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._origins = Origins()
        self._commands: dict[Host, tuple[str, float | None]] = {}  # from whom, and when
        self._decoding: dict[Host, InOrder] = {}

    async def send(self, host: Host, request: Request, payload: bytes, caller: Caller) -> Outcome:
        holder = caller.name
        if request.caller is not None:
            caller = caller.acting_for(*request.caller)
        operation = host.type.operations.get(request.message)
        if not request.origin or operation is None or operation.verb.safe:
            return await self._apply(host, request, payload, caller)
        origin = self._origins.of(holder, request)
        if (first := origin.begin(request)) is not None:
            return await first
        outcome = _INTERRUPTED
        try:
            outcome = await self._apply(host, request, payload, caller)
        except Fault as fault:
            outcome = faulted(fault)
        finally:
            origin.end(request, outcome)
        return outcome

    async def _apply(self, host: Host, request: Request, payload: bytes, caller: Caller) -> Outcome:
        node, limits = self._node, self._node.limits
        if len(payload) > limits.body_bytes:
            raise TooLarge(f"the body is over {limits.body_bytes} bytes (limit body_bytes)")
        operation = host.type.operations.get(request.message)
        stops = is_stop(host.name, request.message, operation)
        large = len(payload) > json.LARGE_BYTES or is_slow_to_decode(payload)
        if large or (host in self._decoding and not stops):
            body = await self._decode_in_order(host, payload, large)
        else:
            body = decode_request(payload, limits.depth)
        message: Message = Named(request.message, body)
        if request.verb is not None and (operation is None or operation.verb.name != request.verb):
            node.authorize(caller, host.name, request.verb, request.message)
            host.type.operation(request.message, request.verb)  # raises the fault that fits
        is_command = operation is not None and issubclass(operation.cls, Command)
        call = Call(
            caller, request.lease, request.if_match, None, request.idempotency_key, request.via
        )
        if request.sent is not None:
            call.stamp = _stamp_of(request)
            # A stop is better late than never.
            if request.timeout is not None and not stops:
                call.deadline = node.clock.now() + request.sent + request.timeout - instant()
        reply = await node.request(request.service, message, call)
        if is_command and (guard := node.safety.guards.get(host)):
            self._commands[host] = request.origin, guard.commanded_at
        at = host.feed.epoch, host.feed.revision
        if type(reply) is Media:
            return Answer(at=at, content_type=reply.content_type), reply.data
        if reply is None:
            return Answer(at=at), b""
        if request.binary:
            return Answer(at=at), Buffers((await pack_reply(reply, request.speed)).parts())
        if reply is host.feed.state:
            return Answer(at=at), await json.encoded_state(host.feed)
        return Answer(at=at), await json.encoded(reply)

    async def _decode_in_order(self, host: Host, payload: bytes, large: bool) -> Any:
        queue = self._decoding.setdefault(host, InOrder())
        try:
            return await queue.run(large, decode_request, payload, self._node.limits.depth)
        finally:
            if queue.is_idle:
                del self._decoding[host]

    def lost(self, origin: str) -> None:
        """Halt what a node that has gone left running, however long its command_timeout."""
        for host, (commander, when) in list(self._commands.items()):
            if commander != origin:
                continue
            del self._commands[host]
            guard = self._node.safety.guards.get(host)
            if guard is not None and when is not None and guard.commanded_at == when:
                reason = f'node "{origin.partition("/")[0]}", which commanded it, is unreachable'
                guard.halt(reason, overtake=False)
                host.log.warning("%s stopped: %s", host.name, reason)


def _stamp_of(request: Request) -> Stamp:
    if (more := request.stamp) is None:
        return received(request.sent)
    names = more.owner, more.sender, more.intent
    return received(more.first_sent, more.since, more.began, *names, void=more.void)
