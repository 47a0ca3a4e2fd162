"""`GET /NAME:events`: a subscription as server-sent events."""

import asyncio
import contextlib
from typing import Any

from aiohttp import HttpVersion11, web

from ...codec import json
from ...core.events.event import Event
from ...core.events.subscription import Subscription
from ...core.model.call import Call
from ...core.model.derive import record_of
from ...core.model.faults import InvalidValue
from ...core.model.generic import WatchOptions
from ...core.model.pointer import parse_pointer
from ...core.model.state import replace
from ...core.node.node import Node
from . import sse
from .exchange import Exchange, headers_for
from .problems import BadParameter, problem
from .query import load_query

#: The most to take from a subscription for one write. The rest waits where it is bounded.
_WRITE_BYTES = 64 * 1024


async def serve(exchange: Exchange) -> web.StreamResponse:
    request = exchange.request
    headers = headers_for(sse.CONTENT_TYPE)
    headers["X-Accel-Buffering"] = "no"  # or nginx would hold events back
    response = web.StreamResponse(headers=headers)
    with contextlib.closing(_subscribe(exchange)) as subscription, exchange.streaming():
        await exchange.begin(response)
        if request.method == "GET":
            chunked = request.version >= HttpVersion11
            await _Stream(subscription, exchange, chunked).run()
            notice = json.encode(ending(exchange.node, subscription))
            await response.write(sse.encode(notice, kind="end"))
    return response


def _subscribe(exchange: Exchange) -> Subscription:
    request = exchange.request
    options: WatchOptions = load_query(request.query, record_of(WatchOptions))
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


def _frame(event: Event[Any]) -> bytes:
    frame = event.cache["sse"] = sse.encode(json.encode_event(event), id=event.id)
    return frame


class _Stream:
    """Writes events from callbacks, since waking a task would cost as much as the write."""

    def __init__(self, subscription: Subscription, exchange: Exchange, chunked: bool) -> None:
        self._subscription = subscription
        self._connection = exchange.connection
        self._relocate = exchange.relocated if exchange.relocates else None
        self._chunked = chunked
        self._loop = asyncio.get_running_loop()
        self._finished: asyncio.Future[None] = self._loop.create_future()
        self._scheduled = False

    async def run(self) -> None:
        """Until the subscription has ended and all of it has been written."""
        self._subscription.call_when_ready(self._schedule)
        self._connection.on_drain = self._schedule
        self._schedule()
        try:
            while not (await asyncio.wait([self._finished], timeout=sse.HEARTBEAT_PERIOD))[0]:
                if not self._connection.writing_paused:
                    self._write(sse.HEARTBEAT)
            self._finished.result()
        finally:
            self._subscription.call_when_ready(None)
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
        subscription, frames, size = self._subscription, [], 0
        try:
            while size < _WRITE_BYTES and (event := subscription.take()):
                frames.append(event.cache.get("sse") or _frame(event))
                size += len(frames[-1])
        except Exception as error:
            self._finished.set_exception(error)
            return
        if frames:
            data = b"".join(frames)
            self._write(self._relocate(data) if self._relocate else data)
        if size >= _WRITE_BYTES:
            self._schedule()
        elif subscription.ended is not None:
            self._finished.set_result(None)

    def _write(self, data: bytes) -> None:
        transport = self._connection.transport
        if transport is not None and not transport.is_closing():
            transport.write(b"%x\r\n%b\r\n" % (len(data), data) if self._chunked else data)
