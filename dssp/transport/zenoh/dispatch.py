"""Requests from other nodes, handed to this node's services once, and only if still in time."""

from ...access import Caller
from ...codec import json
from ...core.host.host import Host
from ...core.model.call import Call, Stamp
from ...core.model.clock import instant
from ...core.model.faults import Fault, TooLarge
from ...core.model.generic import Named
from ...core.model.generic import Request as Message
from ...core.model.messages import Command, Media
from ...core.node.node import Node
from ..stamps import is_stop, received
from .duplicates import Origins
from .exchange import Outcome, faulted
from .frames import Answer, Request


class Dispatcher:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._origins = Origins()
        self._commands: dict[Host, tuple[str, float | None]] = {}  # from whom, and when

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
        body = json.decode(payload, limits.depth) if payload else None
        message: Message = Named(request.message, body)
        operation = host.type.operations.get(request.message)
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
            if request.timeout is not None and not is_stop(host.name, request.message, operation):
                call.deadline = node.clock.now() + request.sent + request.timeout - instant()
        reply = await node.request(request.service, message, call)
        if is_command and (guard := node.safety.guards.get(host)):
            self._commands[host] = request.origin, guard.commanded_at
        at = host.feed.epoch, host.feed.revision
        if type(reply) is Media:
            return Answer(at=at, content_type=reply.content_type), reply.data
        if reply is host.feed.state:
            return Answer(at=at), json.encode_state(host.feed)
        return Answer(at=at), b"" if reply is None else json.encode(reply)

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


_INTERRUPTED = faulted(Fault("the request was interrupted", maybe_applied=True))


def _stamp_of(request: Request) -> Stamp:
    if (more := request.stamp) is None:
        return received(request.sent)
    names = more.owner, more.sender, more.intent
    return received(more.first_sent, more.since, more.began, *names, void=more.void)
