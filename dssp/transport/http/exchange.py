"""One request that has been let in: who sent it, its body, and the ways to answer it."""

import asyncio
import contextlib
import math
import re
import sys
from dataclasses import dataclass
from typing import Any, cast

from aiohttp import HttpVersion11, hdrs, web
from multidict import CIMultiDict

from ...access import Caller
from ...codec import binary, json
from ...core.host.host import Host
from ...core.model.aside import aside
from ...core.model.call import Call
from ...core.model.faults import InvalidValue, TooLarge
from ...core.node.node import Node
from ...core.service.endpoint import Endpoint
from ..bodies import SURELY_SMALL_BYTES
from ..pictures import pack_reply
from ..progress import paced
from ..replies import DIRECTORY, relocate
from ..stamps import STAMP, read_stamp
from . import negotiation
from .connections import GRACE, Connection
from .framing import MOST_HEAD_BYTES
from .origins import cors_headers
from .problems import BadParameter, TooSlow, UnsupportedMediaType

JSON = "application/json"
XML = "application/xml; charset=utf-8"
LINK_SPEED = "DSSP-Link-Speed"

#: On everything but pages. A browser runs none of it, and lets no other site embed it.
_SECURITY_HEADERS = CIMultiDict(
    {
        "Cache-Control": "no-cache",
        "X-Content-Type-Options": "nosniff",
        "Cross-Origin-Resource-Policy": "same-origin",
    }
)
#: A large body gets one more second for each of these that has arrived.
_SLOWEST_BYTES_PER_SECOND = 16 * 1024
_ENTITY_TAG = re.compile(r'(W/)?"?([^\s",]+)')


def headers_for(content_type: str) -> CIMultiDict[str]:
    headers = _SECURITY_HEADERS.copy()
    headers[hdrs.CONTENT_TYPE] = content_type
    return headers


def respond(body: bytes, content_type: str = JSON, status: int = 200) -> web.Response:
    return web.Response(status=status, body=paced(body), headers=headers_for(content_type))


def entity_tags(header: str, *, weak: bool) -> list[str]:
    """The tags of an `If-Match` or `If-None-Match`, without their quotes."""
    return [tag for is_weak, tag in _ENTITY_TAG.findall(header) if weak or not is_weak]


@dataclass(slots=True)
class Exchange:
    node: Node
    request: web.BaseRequest
    connection: Connection
    caller: Caller
    origin: str | None  # of another site, which CORS has let in
    name: str  # of the service

    @property
    def base_url(self) -> str:
        """The node's URL as this client knows it."""
        host = self.request.headers.get(hdrs.HOST)
        return f"{self.request.scheme}://{host}/" if host else self.node.url

    @property
    def relocates(self) -> bool:
        """Whether the service's state has URLs that this client knows by another address."""
        return self.name == DIRECTORY and self.base_url != self.node.url

    @property
    def takes_frames(self) -> bool:
        """Whether to answer in binary. What has to be relocated is text, and stays so."""
        accept = self.request.headers.get(hdrs.ACCEPT, "")
        return (
            binary.MEDIA_TYPE in accept and negotiation.takes_frames(accept) and not self.relocates
        )

    def relocated(self, data: bytes) -> bytes:
        return relocate(data, self.node.url, self.base_url)

    def readable(self) -> Host | Endpoint:
        """The service, once it is known that the caller may read it."""
        self.node.authorize(self.caller, self.name, "GET", "Get")
        return self.node.endpoint(self.name)

    def call(self) -> Call:
        headers = self.request.headers
        call = Call(self.caller, headers.get("DSSP-Lease", ""))
        if key := headers.get("Idempotency-Key"):
            call.key = key.strip('"')
        if hdrs.IF_MATCH in headers:
            tags = entity_tags(",".join(headers.getall(hdrs.IF_MATCH)), weak=False)
            # The tags of all the representations of one revision name that revision.
            call.if_match = None if "*" in tags else [tag.partition(".")[0] for tag in tags]
        if (timeout := headers.get("DSSP-Timeout")) is not None:
            call.timeout = _positive("DSSP-Timeout", timeout, "seconds")
            call.deadline = self.node.clock.now() + call.timeout
        if LINK_SPEED in headers:
            self._link_speed()  # refused now, and not once the request has been applied
        if (stamp := headers.get(STAMP)) is not None:
            call.stamp = read_stamp(stamp)
        return call

    async def json(self) -> Any:
        """The body, which is JSON or a binary frame, or None if there is none."""
        body = await read_body(self.request, self.node)
        if not body:
            return None
        if binary.is_frame(body) and self.request.content_type == binary.MEDIA_TYPE:
            return await _decoded_frame(body, self.node.limits.depth)
        return await json.decoded(body, self.node.limits.depth)

    async def reply(
        self, value: Any, *, as_json: bool = False, relocate: bool = False
    ) -> web.Response:
        """A value of any size, as JSON or as a frame. With `relocate` it has the node's URLs."""
        if self.takes_frames and not (as_json or relocate):
            packed = await pack_reply(value, self._link_speed())
            response = respond(packed.to_bytes(), binary.MEDIA_TYPE)
        else:
            data = await json.encoded(value)
            response = respond(self.relocated(data) if relocate or self.relocates else data)
        if self.request.method != "POST":
            response.headers[hdrs.VARY] = hdrs.ACCEPT
        return response

    def _link_speed(self) -> float | None:
        text = self.request.headers.get(LINK_SPEED)
        return None if text is None else _positive(LINK_SPEED, text, "bytes a second")

    async def begin(self, response: web.StreamResponse) -> None:
        """Send the head of a streamed response."""
        if self.origin is not None:
            response.headers.update(cors_headers(self.origin))
        await response.prepare(self.request)

    def streaming(self) -> contextlib.AbstractContextManager[None]:
        return self.connection.streaming(self.caller)


def _positive(header: str, text: str, unit: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < (number := float(text)) < math.inf:
            return number
    raise BadParameter(header, f"expected a number of {unit} above 0, got {text[:40]!a}")


async def _decoded_frame(body: bytes, depth: int) -> Any:
    if (head := binary.head_size(body)) > MOST_HEAD_BYTES:
        problem = f"a request's frame holds at most {MOST_HEAD_BYTES} bytes besides its arrays"
        raise TooLarge(f"{problem}, not {head}: send it as JSON")
    if head > SURELY_SMALL_BYTES or "numpy" not in sys.modules:
        return await aside(lambda: binary.decode(body, max_depth=depth))
    return binary.decode(body, max_depth=depth)


async def read_body(request: web.BaseRequest, node: Node) -> bytes:
    limits, content = node.limits, request.content
    if (encoding := request.headers.get(hdrs.CONTENT_ENCODING, "identity")) != "identity":
        raise UnsupportedMediaType(f"send the body uncompressed, not as {encoding[:40]!a}")
    try:
        if content.is_eof():  # the usual case, which needs no timer
            body = content.read_nowait()
            _check_size(len(body), limits.body_bytes)
            return body
        _check_size(request.content_length or 0, limits.body_bytes)
        return await _read_slowly(request, limits.body_bytes, limits.slow_seconds)
    except web.RequestPayloadError as error:
        raise InvalidValue(f"the body is broken: {error}") from None
    except TimeoutError:
        # Or aiohttp would wait as long again for the rest, after the fault has gone.
        node.loop.call_later(GRACE, cast(Connection, request.protocol).abort)
        raise TooSlow("the body arrived too slowly (limit slow_seconds)") from None


async def _read_slowly(request: web.BaseRequest, most: int, patience: float) -> bytes:
    expects = request.headers.get(hdrs.EXPECT, "").lower() == "100-continue"
    if expects and request.version == HttpVersion11 and request.transport is not None:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    loop, body = asyncio.get_running_loop(), bytearray()
    due = loop.time() + patience
    async with asyncio.timeout_at(due) as scope:
        while chunk := await request.content.readany():
            body += chunk
            _check_size(len(body), most)
            earned = due + len(body) / _SLOWEST_BYTES_PER_SECOND
            scope.reschedule(min(earned, loop.time() + patience))
    return bytes(body)


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise TooLarge(f"the body is too large: over {most} bytes (limit body_bytes)")
