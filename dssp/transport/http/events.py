"""`GET /NAME:events`: a subscription as server-sent events, or as binary frames."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple

from aiohttp import HttpVersion11, web

from ...codec import binary, json
from ...core.events.event import Content, Event
from ...core.events.subscription import Subscription
from ...core.model.call import Call
from ...core.model.derive import record_of
from ...core.model.faults import InvalidValue
from ...core.model.generic import WatchOptions
from ...core.model.pointer import parse_pointer
from ...core.model.state import Field, replace
from ...core.node.node import Node
from ..encoded import BINARY_FORMS, JSON_FORMS, EncodedEvents, Form
from . import sse
from .exchange import Exchange, headers_for
from .problems import BadParameter, problem
from .query import load_query

#: The most to take from a subscription for one write. The rest waits where it is bounded.
_WRITE_BYTES = 64 * 1024


class EventOptions(WatchOptions):
    """The query parameters of `:events`."""

    content: Annotated[Literal["request", "patch"], Field(doc="patch leaves out body")] = "request"


def _text_form(content: Content) -> Form[bytes]:
    def encode(event: Event[Any], large: bool) -> bytes:
        return sse.encode(JSON_FORMS[content].encode(event, large), id=event.id)

    return Form(("sse", content), encode, content)


def _frame_form(content: Content) -> Form[bytes]:
    def encode(event: Event[Any], large: bool) -> bytes:
        return BINARY_FORMS[content].encode(event, large).to_bytes()

    return Form(("frame", content), encode, content, is_binary=True)


class _Framing(NamedTuple):
    """One of the two ways to send the stream."""

    content_type: str
    forms: dict[Content, Form[bytes]]
    default: Content
    heartbeat: bytes
    end: Callable[[dict[str, Any]], bytes]


_TEXT = _Framing(
    sse.CONTENT_TYPE,
    {content: _text_form(content) for content in JSON_FORMS},
    "request",
    sse.HEARTBEAT,
    lambda notice: sse.encode(json.encode(notice), kind="end"),
)
_FRAMES = _Framing(
    binary.MEDIA_TYPE,
    {content: _frame_form(content) for content in BINARY_FORMS},
    "mirror",
    binary.encode(None),
    binary.encode,
)


async def serve(exchange: Exchange) -> web.StreamResponse:
    request = exchange.request
    options: EventOptions = load_query(request.query, record_of(EventOptions))
    framing = _FRAMES if exchange.takes_frames else _TEXT
    form = framing.forms[options.content if "content" in request.query else framing.default]
    headers = headers_for(framing.content_type)
    headers["X-Accel-Buffering"] = "no"  # or nginx would hold events back
    response = web.StreamResponse(headers=headers)
    with contextlib.closing(_subscribe(exchange, options)) as subscription, exchange.streaming():
        await exchange.begin(response)
        if request.method == "GET":
            await _Stream(EncodedEvents(subscription, form), exchange).run(framing.heartbeat)
            await response.write(framing.end(ending(exchange.node, subscription)))
    return response


def watch_options(options: EventOptions) -> WatchOptions:
    """Those that choose the events, without those that choose their form."""
    return WatchOptions(**{name: getattr(options, name) for name in WatchOptions.__struct_fields__})


def _subscribe(exchange: Exchange, given: EventOptions) -> Subscription:
    request, options = exchange.request, watch_options(given)
    if last := request.headers.get("Last-Event-ID"):
        options = replace(options, since=last)
    try:
        parse_pointer(options.path or "")
    except InvalidValue as fault:
        raise BadParameter("path", fault.detail) from None
    try:
        return exchange.node.subscribe(exchange.name, options, Call(exchange.caller))
    except InvalidValue as fault:
        raise BadParameter("path" if fault.path else "xpath", str(fault)) from None


def ending(node: Node, subscription: Subscription) -> dict[str, Any]:
    """Why a subscription is over. After "stopping" it is worth subscribing again."""
    stopping = node.safety.closing and subscription.ended == "dropped"
    notice: dict[str, Any] = {"end": "stopping" if stopping else subscription.ended}
    if subscription.fault is not None:
        notice["problem"] = problem(subscription.fault)
    return notice


class _Stream:
    """Writes events from callbacks, since waking a task would cost as much as the write."""

    def __init__(self, events: EncodedEvents[bytes], exchange: Exchange) -> None:
        self._events = events
        self._connection = exchange.connection
        self._relocate = exchange.relocated if exchange.relocates else None
        self._chunked = exchange.request.version >= HttpVersion11
        self._loop = asyncio.get_running_loop()
        self._finished: asyncio.Future[None] = self._loop.create_future()
        self._scheduled = False

    async def run(self, heartbeat: bytes) -> None:
        """Until the subscription has ended and all of it has been written."""
        self._events.call_when_ready(self._schedule)
        self._connection.on_drain = self._schedule
        self._schedule()
        try:
            while not (await asyncio.wait([self._finished], timeout=sse.HEARTBEAT_PERIOD))[0]:
                if not self._connection.writing_paused:
                    self._write(heartbeat)
            self._finished.result()
        finally:
            self._events.call_when_ready(None)
            self._connection.on_drain = None
            self._finished.cancel()

    def _schedule(self) -> None:
        # Not at once: the publisher is still at work, and what it adds goes in the same write.
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        self._scheduled = False
        if self._connection.writing_paused or self._finished.done():
            return
        events, frames, size = self._events, [], 0
        try:
            while size < _WRITE_BYTES and (taken := events.take()):
                frames.append(taken[1])
                size += len(frames[-1])
        except Exception as error:
            self._finished.set_exception(error)
            return
        if frames:
            data = b"".join(frames)
            self._write(self._relocate(data) if self._relocate else data)
        if size >= _WRITE_BYTES:
            self._schedule()
        elif events.finished:
            self._finished.set_result(None)

    def _write(self, data: bytes) -> None:
        transport = self._connection.transport
        if transport is not None and not transport.is_closing():
            transport.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)
