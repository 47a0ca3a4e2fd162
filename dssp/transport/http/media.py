"""Replies that are served as they are, once or on every change: a picture, a video, a CSV file."""

import contextlib
import secrets
from collections.abc import Awaitable, Callable

from aiohttp import web

from ...core.events.subscription import Subscription
from ...core.model.call import Call
from ...core.model.derive import record_of
from ...core.model.faults import Fault, InsufficientResources, Refused, ServiceFailed
from ...core.model.messages import Media
from ...core.service.contract import Operation
from .exchange import Exchange, headers_for, respond
from .query import load_query

#: A service may reply with HTML or SVG, which must not run with the console's rights.
_SANDBOX = "default-src 'none'; img-src 'self'; style-src 'unsafe-inline'; sandbox allow-downloads"


async def serve(exchange: Exchange, operation: Operation) -> web.StreamResponse:
    node, query = exchange.node, exchange.request.query
    message, call = load_query(query, operation.request, ("stream",)), Call(exchange.caller)

    async def fetch() -> Media:
        reply: Media = record_of(Media).load(await node.request(exchange.name, message, call))
        if not (reply.content_type.isascii() and reply.content_type.isprintable()):
            raise ServiceFailed(f"{exchange.name} gave the media type {reply.content_type[:80]!a}")
        return reply

    if "stream" in query:
        with contextlib.closing(node.subscribe(exchange.name, call=call)) as changes:
            return await _stream(exchange, changes, fetch)
    reply = await fetch()
    response = respond(reply.data, reply.content_type)
    response.headers["Content-Security-Policy"] = _SANDBOX
    return response


async def _stream(
    exchange: Exchange, changes: Subscription, fetch: Callable[[], Awaitable[Media]]
) -> web.StreamResponse:
    """Always the latest reply: a slow viewer skips frames, and never falls behind."""
    first, boundary = await fetch(), secrets.token_hex(12)
    headers = headers_for(f"multipart/x-mixed-replace; boundary={boundary}")
    headers["Content-Security-Policy"] = _SANDBOX
    response = web.StreamResponse(headers=headers)
    with exchange.streaming():
        await exchange.begin(response)
        if exchange.request.method == "HEAD":
            return response
        await response.write(f"--{boundary}".encode() + _part(first, boundary))
        shown = first
        with contextlib.suppress(Fault):  # too late for an error status
            async for _ in changes:
                while changes.take():
                    pass
                try:
                    latest = await fetch()
                except (ServiceFailed, Refused, InsufficientResources):
                    continue  # an unplugged camera comes back
                if latest != shown:
                    await response.write(_part(latest, boundary))
                    shown = latest
        await response.write(b"--\r\n")
    return response


def _part(reply: Media, boundary: str) -> bytes:
    """The boundary comes after, since a browser shows a part only once it has seen its end."""
    head = f"\r\nContent-Type: {reply.content_type}\r\nContent-Length: {len(reply.data)}\r\n\r\n"
    return b"%b%b\r\n--%b" % (head.encode(), reply.data, boundary.encode())
