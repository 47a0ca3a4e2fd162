"""Answers SOAP requests. The HTTP server hands it a body, and sends back what it returns."""

import asyncio
import contextlib
import logging
import math
from typing import Any
from urllib.parse import quote

from ...access import Access
from ...codec.soap import envelope
from ...codec.soap.bodies import ANY_CALL, ANY_REPLY, CALL_ACTION, AnyReply, Form, forms_of
from ...codec.soap.envelope import MEDIA_TYPE, NOBODY, Destination, Envelope
from ...codec.soap.faults import status_of, write_fault
from ...codec.xml.parser import Element, consume
from ...codec.xml.reader import read
from ...core.host.host import Host
from ...core.host.transaction import detach
from ...core.model.aside import aside, aside_if, shared_aside
from ...core.model.call import DEFAULT_TIMEOUT, Call
from ...core.model.faults import (
    ActionNotSupported,
    Fault,
    InsufficientResources,
    InvalidValue,
    MessageNotSupported,
    ServiceFailed,
)
from ...core.model.generic import Get, Named, Subscribe
from ...core.model.sizes import is_large
from ...core.model.verbs import NOTIFY
from ...core.node.node import Node
from ...core.service.contract import ServiceType
from ..outbound import Outbound, checked_url
from ..replies import DIRECTORY, LARGE_XML_BYTES, relocate
from ..subscriptions.publisher import Publisher, addressing
from ..subscriptions.service import SubscriptionManager
from .endpoint import SoapEndpoint

Answer = tuple[int, bytes, Fault | None]  # the HTTP status and body, and the fault in that body

_log = logging.getLogger("dssp")
_ACCEPTED = 202, b"", None
_NAMES_SERVICES = ("LOOKUP", "CREATE", "SUBSCRIBE")


class SoapServer:
    """Making one also lets the node take SUBSCRIBE, and reach partners by URL."""

    def __init__(self, node: Node, access: Access | None = None) -> None:
        self._node = node
        self._outbound = Outbound(access)
        self._replies: set[asyncio.Task[None]] = set()
        node.serve_subscriptions(Publisher(node, self._outbound, access, SubscriptionManager))
        for scheme in ("http", "https"):
            node.schemes[scheme] = lambda url, kind: SoapEndpoint(node, url, kind, access)

    async def handle(
        self, name: str, body: bytes, content_type: str, call: Call, base_url: str
    ) -> Answer:
        """Even a one-way message is answered only once it is applied, which keeps the order."""
        request, routed = Envelope(), False
        depth, large = self._node.limits.depth, len(body) > LARGE_XML_BYTES
        try:
            if large:
                element = await aside(request.read, body, depth, content_type)
            else:
                element = request.read(body, depth, content_type)
            action = request.action(content_type)
            if request.is_fault or action == NOTIFY:
                return _ACCEPTED
            if request.reply_to or request.fault_to:
                self._check_destinations(request, call)
            routed = True
            if request.headers:
                call = self._with_headers(call, request.headers)
            if action == CALL_ACTION:
                reply = await self._any_call(name, element, request, call, large)
            else:
                reply = await self._operation(name, action, element, request, call, base_url, large)
            if request.reply_to is None:
                return 200, reply, None
            return self._send(request.reply_to, reply)
        except Fault as error:
            fault = error
        except Exception as error:
            _log.exception("a SOAP request to %r failed", name)
            fault = ServiceFailed(f"the request failed: {type(error).__name__}", maybe_applied=True)
        if routed and request.fault_to is not None:
            return self._send(request.fault_to, write_fault(fault, request))
        return _refuse(fault, request, content_type)

    def fault(self, fault: Fault) -> Answer:
        """The answer to a request that the HTTP server has itself refused."""
        return _refuse(fault, Envelope(), "")

    def wsdl(self, name: str, base_url: str) -> bytes:
        from ...codec import wsdl

        return wsdl.write(self._type_of(name), base_url + quote(name, safe="/@"))

    async def close(self) -> None:
        if self._replies:
            await asyncio.wait(self._replies, timeout=self._node.limits.stop_seconds)
        for task in self._replies:
            task.cancel()
        await self._outbound.close()

    def _type_of(self, name: str) -> ServiceType:
        found = self._node.names.get(name) or self._node.host(name)
        if found.type is None:
            raise ActionNotSupported(f"{name} runs on another node: send SOAP to {found.url}")
        return found.type

    def _check_destinations(self, request: Envelope, call: Call) -> None:
        addresses = {to.address for to in (request.reply_to, request.fault_to) if to} - {NOBODY}
        for address in addresses:
            if call.caller is not None:
                call.caller.check_url(address)
            checked_url(address)
        if addresses and len(self._replies) >= self._node.limits.queue_length:
            problem = f"{len(self._replies)} replies are on their way (limit queue_length)"
            raise InsufficientResources(problem, retry_after=1)

    def _with_headers(self, call: Call, headers: dict[str, str]) -> Call:
        if_match, via, timeout = headers.get("IfMatch"), headers.get("Via"), headers.get("Timeout")
        return Call(
            caller=call.caller,
            lease=headers.get("Lease") or call.lease,
            if_match=call.if_match if if_match is None else if_match.split(),
            deadline=self._node.clock.now() + _seconds(timeout) if timeout else call.deadline,
            key=_key(headers.get("MessageID")) or call.key,
            via=via.split("\n") if via else call.via,
            timeout=max(_seconds(timeout), 0.001) if timeout else call.timeout,
            stamp=call.stamp,
        )

    async def _operation(
        self,
        name: str,
        action: str,
        element: Element,
        request: Envelope,
        call: Call,
        base_url: str,
        large: bool,
    ) -> bytes:
        node = self._node
        try:
            kind = self._type_of(name)
            form = forms_of(kind).find(action, element)
            if large:
                message = await aside(consume, form.read_request, element, node.limits.depth)
            else:
                message = form.read_request(element, node.limits.depth)
        except Fault:
            if call.caller is not None and not call.caller.may(name, "GET", "Get"):
                node.authorize(call.caller, name, "GET", "Get")  # the fault would reveal the type
            raise
        chosen = addressing.set(request.addressing) if form.operation.cls is Subscribe else None
        try:
            reply = await node.request(name, message, call, kind)
        finally:
            if chosen:
                addressing.reset(chosen)
        verb, host = form.operation.verb, node.names.get(name)
        if form.operation.cls is Get and isinstance(host, Host) and host.feed.state is reply:
            body, blocks = host.feed.cache.get("soap") or await _current_state(host, form)
        elif reply is not None and is_large(reply):
            body, blocks = await aside(lambda: form.write_response(_typed(form, reply, host))), ""
        else:
            body, blocks = form.write_response(_typed(form, reply, host)), ""
        if verb.name in _NAMES_SERVICES or name == DIRECTORY:
            body = relocate(body.encode(), node.url, base_url).decode()
        if len(body) > envelope.LONG_BODY:
            return await aside(request.answer, form.response_action, body, request.reply_to, blocks)
        return request.answer(form.response_action, body, request.reply_to, blocks)

    async def _any_call(
        self, name: str, element: Element, request: Envelope, call: Call, large: bool
    ) -> bytes:
        if element.tag != f"{{{ANY_CALL.namespace}}}{ANY_CALL.name}":
            raise MessageNotSupported(f"the body of {CALL_ACTION} is x:Call")
        depth = self._node.limits.depth
        if large:
            asked = await aside(consume, _read_call, element, depth)
        else:
            asked = _read_call(element, depth)
        if name not in self._node.names:
            self._node.host(name)  # raises, and keeps a name that is a URL from being connected to
        reply = await self._node.request(name, Named(asked.message, asked.body), call)
        body = await aside_if(is_large(reply), ANY_REPLY.write, AnyReply(result=reply))
        return request.answer(f"{CALL_ACTION}response", body, request.reply_to)

    def _send(self, to: Destination, message: bytes) -> Answer:
        if to.address != NOBODY:
            detach(self._post(to.address, message), self._replies)
        return _ACCEPTED

    async def _post(self, url: str, message: bytes) -> None:
        try:
            status = await self._outbound.deliver(url, message, MEDIA_TYPE, DEFAULT_TIMEOUT)
            if status >= 300:
                _log.warning("a reply was lost: %s answered HTTP %d", url, status)
        except Fault as fault:
            _log.warning("a reply was lost: %s", fault)


def _refuse(fault: Fault, request: Envelope, content_type: str) -> Answer:
    """A fault in the HTTP response, unless DSSP 4.2 says that none is sent."""
    unwanted = request.fault_to is not None and request.fault_to.address == NOBODY
    if unwanted or request.is_fault or request.action(content_type) == NOTIFY:
        return _ACCEPTED
    request.fault_to = None
    return status_of(fault), write_fault(fault, request), fault


def _read_call(element: Element, depth: int) -> Any:
    return ANY_CALL.shape.load(read(element, ANY_CALL.shape, depth))


async def _current_state(host: Host, form: Form) -> tuple[str, str]:
    """The body and header blocks of this revision, made once for all who ask."""
    feed = host.feed
    blocks = envelope.runtime_blocks({"Revision": feed.revision, "EventId": feed.id})

    def write(state: Any) -> tuple[str, str]:
        return form.write_response(state), blocks

    if is_large(feed.state):
        return await shared_aside(feed.cache, "soap", write, feed.state)
    parts = feed.cache["soap"] = write(feed.state)
    return parts


def _typed(form: Form, reply: Any, source: object) -> Any:
    """A service on another node may answer in JSON."""
    shape = form.response.shape if form.operation.cls is Get else form.operation.reply
    return reply if shape is None or isinstance(source, Host) else shape.load(reply, True)


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(seconds := float(text)):
            return seconds
    raise InvalidValue(f"x:Timeout is a number of seconds, not {text[:40]!r}")


def _key(message_id: str | None) -> str | None:
    if message_id and len(message_id) > 256:  # the node remembers thousands of them
        raise InvalidValue("wsa:MessageID is longer than 256 characters")
    return message_id
