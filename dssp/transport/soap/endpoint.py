"""A service's partner given by URL, which is spoken to in SOAP."""

import asyncio
import contextlib
import logging
import uuid
from collections.abc import Callable
from typing import Any, Literal
from urllib.parse import unquote, urlsplit

import anyio
from msgspec.structs import replace

from ...access import Access
from ...codec.soap import envelope
from ...codec.soap.bodies import ANY_CALL, ANY_REPLY, CALL_ACTION, AnyCall, Form, form_of
from ...codec.soap.faults import read_fault
from ...codec.xml.parser import Element, consume
from ...codec.xml.reader import read_reply
from ...codec.xml.spelling import escape
from ...core.events.catch_up import CatchUp
from ...core.model import generic
from ...core.model.aside import aside, aside_if
from ...core.model.call import DEFAULT_TIMEOUT, Call
from ...core.model.clock import instant
from ...core.model.faults import (
    Fault,
    InvalidValue,
    ServiceFailed,
    TooLarge,
    UnknownService,
    Unreachable,
)
from ...core.model.generic import Named, Request, WatchOptions
from ...core.model.plain import plain, sendable
from ...core.model.shapes import JSON
from ...core.model.sizes import is_large
from ...core.node.node import Node
from ...core.service.contract import Operation, ServiceType, operation_of, service_type
from ...core.service.endpoint import known_operation
from ...core.service.service import Service
from ..endpoint import Follower, UrlEndpoint
from ..outbound import Outbound, checked_url
from ..progress import Patience
from ..replies import LARGE_XML_BYTES, REPLY_DEPTH, load_reply, name_and_body, publisher_may_merge
from ..stamps import STAMP, is_stop
from ..subscriptions.messages import Collect, Collected

_log = logging.getLogger("dssp")
_START_WAIT = 3.0
_POLL_SECONDS = 5.0
_XML_OVERHEAD = 8  # about how much larger a state can be as XML than as JSON


def _write(message: Request, operation: Operation | None, form: Form | None) -> tuple[str, str]:
    """The action and the body of a request."""
    if not isinstance(message, Named) and operation is not None:
        message = operation.validate(message)
    if form is not None:
        return form.operation.verb.request_action, form.write_request(message)
    name, fields = name_and_body(message, operation)
    # Checked here, since what XML cannot carry would never arrive to be refused.
    asked = AnyCall(message=JSON.load(name), body=JSON.load(plain(sendable(fields))))
    return CALL_ACTION, ANY_CALL.write(asked)


class SoapEndpoint(UrlEndpoint):
    is_partner = True

    def __init__(
        self, node: Node, url: str, kind: ServiceType | None, access: Access | None = None
    ) -> None:
        super().__init__(checked_url(url), unquote(urlsplit(url).path).strip("/"), kind)
        self._node = node
        self._access = access
        self._outbound = Outbound(access)
        self._forms: dict[type, Form] = {}
        self._contract_checked = kind is None or not vars(kind.cls).get("contract")

    async def ready(self, waiting: Callable[[str], None]) -> None:
        """Wait a little for a node that may be starting too, then start without it."""
        problem = f"{self.url} does not answer"
        with anyio.move_on_after(_START_WAIT):
            while True:
                try:
                    await self._look_up(DEFAULT_TIMEOUT)
                    return
                except Fault as fault:
                    problem = str(fault)
                waiting(f"waiting for {self.url}")
                await asyncio.sleep(0.2)
        _log.warning("starting without the partner %s for now: %s", self.url, problem)

    async def request(self, message: Request, call: Call) -> Any:
        timeout = DEFAULT_TIMEOUT if call.timeout is None else call.timeout
        # A watch that began before this request must see what the request does.
        opening = [f.opened for f in self._followers if not f.opened.is_set()]
        if opening or not self._contract_checked:
            started = self._node.loop.time()
            try:
                async with asyncio.timeout(timeout):
                    for opened in opening:
                        await opened.wait()
                    await self.check_contract()
            except TimeoutError:
                self.reachable = False
                raise Unreachable(f"{self.url} did not answer within {timeout:g} s") from None
            timeout = round(max(timeout - (self._node.loop.time() - started), 0.001), 3)
        extends = call.timeout is None
        call, operation = replace(call, timeout=timeout), known_operation(self.type, message)
        name = message.name if isinstance(message, Named) else type(message).__name__
        if not is_stop(self.name, name, operation):
            call.timeout = await self._clock.prepare(call, self._look_up)
        return await self.send(message, call, extends=extends)

    async def _look_up(self, timeout: float) -> None:
        await self.send(generic.Lookup(), Call(timeout=timeout))

    async def check_contract(self) -> None:
        """Replies are read leniently, so the wrong service would seem to hold only defaults."""
        if self._contract_checked or self.type is None:
            return
        info = await self.send(generic.Lookup(), Call())
        if self.type.contract not in info.contracts and not info.stand_in:
            raise InvalidValue(f"{self.url} is a {info.contract}, not a {self.type.contract}")
        self._contract_checked = True

    async def send(
        self, message: Request, call: Call, url: str | None = None, *, extends: bool = False
    ) -> Any:
        """One exchange with this service or, given `url`, with its subscription manager.

        With `extends`, the timeout counts from the last progress.
        """
        operation = known_operation(self.type, message)
        form = None if isinstance(message, Named) else self._form(type(message))
        safe = operation is not None and operation.verb.safe
        action, body = await aside_if(is_large(message), _write, message, operation, form)
        seconds = DEFAULT_TIMEOUT if call.timeout is None else call.timeout
        patience = Patience(seconds, extends=extends or call.timeout is None)
        element, large = await self._exchange(url or self.url, action, body, call, patience, safe)
        try:
            if large:
                return await aside(consume, self._read, element, operation, form)
            return self._read(element, operation, form)
        except Fault as fault:
            problem = f"the reply from {self.url} does not fit its type: {fault}"
            raise ServiceFailed(problem, maybe_applied=not safe) from None

    def _read(self, element: Element, operation: Operation | None, form: Form | None) -> Any:
        if form is not None:
            return form.read_response(element)
        return load_reply(self.type, operation, read_reply(element, ANY_REPLY.shape).get("result"))

    def _form(self, cls: type[Any]) -> Form | None:
        """None where this process does not know the XML that the other side expects."""
        if cls not in self._forms:
            kind, operation = self.type, operation_of(cls)
            if cls in (generic.UpdateFields, generic.ReplaceState):
                return None  # their fields may be an implementation's own
            if cls is generic.Get and kind is None:
                return None
            if not operation.request.namespace and not (kind and kind.cls.contract):
                return None
            self._forms[cls] = form_of(operation, kind or service_type(Service))
        return self._forms[cls]

    async def _exchange(
        self, url: str, action: str, body: str, call: Call, patience: Patience, safe: bool
    ) -> tuple[Element, bool]:
        """The element in the reply's body, and whether it is large."""
        headers = {"Content-Type": envelope.media_type(action), **self._clock.headers(call.stamp)}
        if token := self._access.token_for(self.url) if self._access else None:
            headers["Authorization"] = f"Bearer {token}"
        data = envelope.write(action, body, self._blocks(url, call, patience.seconds))
        most = _XML_OVERHEAD * self._node.limits.state_bytes
        asked = instant()
        try:
            status, reply, told = await self._outbound.post(url, data, headers, patience, most)
        except Unreachable as fault:
            self.reachable = False
            fault.maybe_applied &= not safe
            raise
        if STAMP in headers:
            self._clock.observe(status, told, asked)
        if len(reply) > most:
            raise TooLarge(f"the reply from {url} is over {most} bytes", maybe_applied=not safe)
        response, large = envelope.Envelope(), len(reply) > LARGE_XML_BYTES
        try:
            element = await aside_if(large, response.read, reply, REPLY_DEPTH)
        except Fault as fault:
            self.reachable = False
            why = "redirects are not followed" if 300 <= status < 400 else fault
            problem = f"{url} answered HTTP {status} with no SOAP 1.2 message: {why}"
            raise Unreachable(problem, maybe_applied=not safe) from None
        refusal = read_fault(element) if response.is_fault else None
        self.reachable = not (url == self.url and isinstance(refusal, UnknownService))
        if refusal is not None:
            raise refusal
        return element, large

    def _blocks(self, url: str, call: Call, timeout: float) -> str:
        if call.deadline is not None:
            timeout = min(timeout, call.deadline - self._node.clock.now())
        ours = {
            "Timeout": float(timeout),
            "Lease": call.lease or None,
            "IfMatch": None if call.if_match is None else " ".join(call.if_match),
            "Via": "\n".join(call.via) or None,
        }
        identity = escape(call.key) if call.key else uuid.uuid4().urn
        addressing = f"<a:MessageID>{identity}</a:MessageID><a:To>{escape(url)}</a:To>"
        return addressing + envelope.runtime_blocks(ours)

    def _follower(self, options: WatchOptions) -> Follower:
        return _Follower(self, options, self._node)

    async def close(self) -> None:
        await super().close()
        await self._outbound.close()


class _Follower(Follower):
    """`watch()` as a SUBSCRIBE, then long polls of the subscription manager.

    With polling, the publisher need not be able to reach this node, and a restart shows at once.
    Each watch has a subscription of its own, so its first state is never an old one.
    """

    def __init__(self, service: SoapEndpoint, options: WatchOptions, node: Node) -> None:
        self._xpath = None
        if service.type is None:  # filters run here, but only the publisher has this state's XML
            self._xpath, options = options.xpath, replace(options, xpath=None)
        super().__init__(service, options, node)
        self._service = service
        self._manager: str | None = None  # kept through an outage, so that polling can go on
        self._cursor = 0
        self._taking = asyncio.Lock()
        self._content: Literal["mirror", "request"] = "mirror"
        self._latest = publisher_may_merge(options)
        if options.latest:
            self.subscription.catch_up = CatchUp(self._catch_up)

    async def _connect(self) -> None:
        manager = self._manager = self._manager or await self._subscribe()
        self.opened.set()
        try:
            while await self._collect(manager):
                pass
        except UnknownService:  # the manager is gone, as after a restart
            self._manager = None
            raise
        await self._disconnect()

    async def _subscribe(self) -> str:
        await self._service.check_contract()
        request = generic.Subscribe(
            xpath=self._xpath, since=self._since, latest=self._latest or None, content=self._content
        )
        try:
            reply = await self._service.send(request, Call())
        except Fault as fault:
            if self._latest and "<Latest>" in str(fault):
                self._latest = False  # an older node, so the merging is all done here
            elif self._content == "mirror" and fault.path == "/content":
                self._content = "request"  # an older node, which sends every body
            else:
                raise
            return await self._subscribe()
        self._cursor = 0
        # Only the path is taken, so that this node's token goes nowhere but to the partner's node.
        path = urlsplit(reply.subscription_manager).path
        return urlsplit(self._url)._replace(path=path, query="").geturl()

    async def _collect(self, manager: str) -> bool:
        """One long poll. Returns whether this subscription is good for another."""
        reply = await self._poll(manager)
        self._connected()
        if not await self._take(manager, reply):
            return False
        if reply.ended == "dropped":
            self._mirror.close("dropped")
        elif reply.ended == "failed":
            raise Fault(f"{self._url} ended the subscription: {reply.error}")
        return reply.ended is None

    async def _poll(self, manager: str) -> Collected:
        seconds = 2 * _POLL_SECONDS
        while True:
            request, asked = Collect(after=self._cursor, wait=_POLL_SECONDS), self._clock.now()
            try:
                call = Call(timeout=seconds)
                reply: Collected = await self._service.send(request, call, manager, extends=True)
                return reply
            except Unreachable:
                if self._clock.now() - asked < 0.9 * seconds:
                    raise
            # If the publisher answers this, it only needs longer to prepare a very large state.
            await self._service.send(generic.Lookup(), Call(timeout=_POLL_SECONDS / 5))
            seconds *= 2

    async def _take(self, manager: str, reply: Collected) -> bool:
        """Apply the events that another poll has not brought. False means a gap."""
        filtered, first = bool(self._xpath or self._latest), reply.cursor - len(reply.events) + 1
        async with self._taking:
            for cursor, event in enumerate(reply.events, first):
                if manager != self._manager:
                    return False
                if cursor > self._cursor:
                    if not await self._receive(event, event["id"], filtered):
                        return False
                    self._cursor = cursor
        return True

    async def _catch_up(self) -> None:
        """Poll with no wait, beside the long poll, which finds any gap or end for itself."""
        while (manager := self._manager) is not None:
            request = Collect(after=self._cursor, wait=0)
            reply = await self._service.send(request, Call(), manager)
            is_over = not await self._take(manager, reply)
            if is_over or len(reply.events) < request.limit:
                return

    async def _disconnect(self) -> None:
        manager, self._manager = self._manager, None
        if manager is not None:
            with contextlib.suppress(Fault):  # one that nobody collects from ends by itself
                await self._service.send(generic.Drop(), Call(timeout=1.0), manager)
