"""Large bodies over HTTP: written in pieces, and given time for as long as they keep moving."""

import asyncio
import contextlib
import math
import socket
import struct
import sys
from collections.abc import Callable
from typing import Any, Self

import aiohttp
from aiohttp.abc import AbstractStreamWriter

#: A longer body is written in pieces of this size.
PIECE_BYTES = 512 * 1024
#: Fewer bytes than this are no progress, so a trickle keeps nothing open.
STEP_BYTES = 4096

# What the other end has acknowledged may still wait in a proxy's buffer, and then has to be read.
_BUFFERED_BYTES = 4 * 2**20
_BUFFERED_BYTES_PER_SECOND = 64 * 1024
_TCP_INFO = struct.Struct("=120xQ")  # Linux's struct tcp_info, as far as tcpi_bytes_acked


def delivered(transport: asyncio.WriteTransport) -> int:
    """A count that rises by each byte that the other end takes.

    The transport's own buffer is only the fallback. It stands still while the kernel's buffer
    drains, which can take minutes, and under TLS it leaves out what has been encrypted.
    """
    if sys.platform == "linux" and (raw := transport.get_extra_info("socket")) is not None:
        with contextlib.suppress(OSError, struct.error):
            info = raw.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            return int(_TCP_INFO.unpack(info)[0])
    return -transport.get_write_buffer_size()


class Paced(aiohttp.Payload):
    """A body that lets the event loop run between its pieces. TLS would encrypt it all at once."""

    _autoclose = True

    def __init__(self, data: bytes, on_write: Callable[[Any], None] | None = None) -> None:
        super().__init__(data)
        self._size, self._on_write = len(data), on_write

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        return str(self._value, encoding, errors)

    async def write(self, writer: AbstractStreamWriter) -> None:
        data = memoryview(self._value)
        for start in range(0, len(data), PIECE_BYTES):
            if start:
                await asyncio.sleep(0)
            if self._on_write is not None:
                self._on_write(getattr(writer, "transport", None))
            await writer.write(data[start : start + PIECE_BYTES])


def paced(body: bytes) -> bytes | Paced:
    return body if len(body) <= PIECE_BYTES else Paced(body)


class Patience:
    """The time limit of one request, as an `async with` block that raises TimeoutError.

    If it `extends`, the time counts from when the request or its reply last made progress.
    """

    def __init__(self, seconds: float, *, extends: bool = True) -> None:
        self.seconds = seconds
        self.extends = extends
        #: How many bytes of the reply came after its first ones, and in how many seconds.
        self.arrival = 0, 0.0
        self._poll: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        self._loop = asyncio.get_running_loop()
        self._scope = await asyncio.timeout(self.seconds).__aenter__()
        return self

    async def __aexit__(self, *exception: Any) -> None:
        self._stop_polling()
        self.extends = False
        await self._scope.__aexit__(*exception)

    def body(self, data: bytes) -> bytes | Paced:
        """What to give aiohttp as the request's body."""
        if len(data) <= STEP_BYTES:
            return data
        buffered = min(len(data), _BUFFERED_BYTES) / _BUFFERED_BYTES_PER_SECOND

        def on_write(transport: asyncio.WriteTransport | None) -> None:
            if self.extends and transport is not None:
                self._stop_polling()
                self._watch(transport, None, self.seconds + buffered)

        return Paced(data, on_write)

    async def read(self, response: aiohttp.ClientResponse, most: float = math.inf) -> bytes:
        """The reply's body, cut off once it passes `most` bytes."""
        self._stop_polling()
        content = response.content
        chunks = [await content.readany()]
        size, counted, began = len(chunks[0]), 0, self._loop.time()
        while size <= most and not content.at_eof():
            if size - counted >= STEP_BYTES:
                counted = size
                self._allow(self.seconds)
            chunks.append(await content.readany())
            size += len(chunks[-1])
            self.arrival = size - len(chunks[0]), self._loop.time() - began
        return b"".join(chunks)

    def _watch(self, transport: asyncio.WriteTransport, last: int | None, seconds: float) -> None:
        if transport.is_closing():
            return
        count = delivered(transport)
        if last is None or abs(count - last) >= STEP_BYTES:
            last = count
            self._allow(seconds)
        self._poll = self._loop.call_later(self.seconds / 4, self._watch, transport, last, seconds)

    def _stop_polling(self) -> None:
        if self._poll is not None:
            self._poll.cancel()

    def _allow(self, seconds: float) -> None:
        if self.extends and not self._scope.expired():
            self._scope.reschedule(self._loop.time() + seconds)
