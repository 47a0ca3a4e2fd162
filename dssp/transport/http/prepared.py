"""Responses whose headers are encoded ahead of time, for the two busiest kinds of request."""

import time
from collections.abc import Mapping
from email.utils import formatdate
from functools import lru_cache

from aiohttp import HttpVersion11, web
from aiohttp.abc import AbstractStreamWriter

from ..progress import PIECE_BYTES, paced
from ..stamps import STAMP
from .exchange import Exchange


class Head:
    """The headers of a 200 response, but for its date and length. They hold no client's text."""

    __slots__ = ("encoded", "headers")

    def __init__(self, headers: Mapping[str, str]) -> None:
        self.headers = headers
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        self.encoded = f"HTTP/1.1 200 OK\r\n{lines}".encode()


@lru_cache(maxsize=1)
def _date(second: int) -> bytes:
    return formatdate(second, usegmt=True).encode()


class _Prepared(web.StreamResponse):
    """aiohttp would work out and encode every header anew, at a fifth of a small GET's cost."""

    def __init__(self, head: Head, body: bytes) -> None:
        super().__init__()
        self._message = b"%bDate: %b\r\nContent-Length: %d\r\n\r\n%b" % (
            head.encoded,
            _date(int(time.time())),
            len(body),
            body,
        )

    @property
    def keep_alive(self) -> bool:
        return True

    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter:
        await request.writer.write(self._message)
        return request.writer

    async def write_eof(self, data: bytes = b"") -> None:
        """`prepare` has sent it all."""


def respond_ok(exchange: Exchange, head: Head, body: bytes) -> web.StreamResponse:
    """Anything out of the ordinary is left to aiohttp."""
    request = exchange.request
    ordinary = (
        request.version == HttpVersion11
        and len(body) <= PIECE_BYTES
        and request.keep_alive
        and request.method != "HEAD"
        and request.content.is_eof()
        and exchange.origin is None
        and STAMP not in request.headers
    )
    return (
        _Prepared(head, body) if ordinary else web.Response(body=paced(body), headers=head.headers)
    )
