"""Open connections: how many there may be, and how long a silent one may stay."""

import asyncio
import logging
import sys
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, cast

from aiohttp import web

from ...access import Access, Caller
from ...core.model.limits import Limits
from ..progress import delivered

log = logging.getLogger("dssp.http")

#: Connections accepted beyond the limit, since any of them may bring an emergency stop.
SPARE = 32
#: File descriptors left for devices, the store and outgoing connections.
RESERVED_DESCRIPTORS = 128
#: Seconds that requests in progress get to finish when the server closes.
GRACE = 0.5
#: Seconds in which streams whose services have just stopped can say so.
_END_NOTICE_SECONDS = 0.01

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class Connection(web.RequestHandler):
    """aiohttp's protocol, with what the node has to remember about one client.

    Little of this class of aiohttp's is documented: tests/http/test_aiohttp.py pins what we use.
    """

    def __init__(self, pool: "Connections", **options: Any) -> None:
        super().__init__(pool.server, **options)
        self.address = ""
        self.certificate: dict[str, Any] | None = None
        self.spare = True  # see `Connections`
        #: Called when a client that had fallen behind has caught up.
        self.on_drain: Callable[[], object] | None = None
        #: Tells a WebSocket's heartbeat that the client is still there.
        self.on_heard: Callable[[], None] | None = None
        self._pool = pool
        self._silent_since: float | None = time.monotonic()  # until its first request arrives
        self._stream: asyncio.Task[Any] | None = None
        self._stall: tuple[int, float] | None = None
        # aiohttp forgets the transport on closing it, when it may still hold unsent bytes.
        self._socket: asyncio.Transport

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)
        self.address = (transport.get_extra_info("peername") or ("",))[0]
        self.certificate = transport.get_extra_info("peercert")
        super().connection_made(transport)
        self._pool.add(self)

    def connection_lost(self, exc: BaseException | None) -> None:
        self._pool.remove(self)
        super().connection_lost(exc)
        self.end_stream()

    def resume_writing(self) -> None:
        self._stall = None
        super().resume_writing()
        if self.on_drain is not None:
            self.on_drain()

    def set_parser(self, parser: Any, data_received_cb: Callable[[], None] | None = None) -> None:
        self.on_heard = data_received_cb
        super().set_parser(parser, data_received_cb)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status != 400:
            return super().handle_error(request, status, exc, message)
        # aiohttp would log a traceback that quotes the bad line, which may hold a token.
        log.debug("%s sent something that is not HTTP", self.address)
        response = web.Response(status=400, text=f"Not a valid HTTP request: {message}\n")
        response.force_close()
        return response

    def abort(self) -> None:
        self._socket.abort()

    def delivered(self) -> int:
        return delivered(self._socket)

    def promote(self) -> bool:
        """Become a regular connection if there is room, and say whether it is one."""
        self.spare = self.spare and not self._pool.make_regular(self)
        return not self.spare

    def request_arrived(self) -> None:
        self._silent_since = None

    def abort_stream(self) -> None:
        if self._stream is not None:
            self.abort()

    def end_stream(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.cancel()

    @contextmanager
    def streaming(self, caller: Caller) -> Iterator[None]:
        """Cancel the current task if the client leaves, or loses its credentials.

        Other requests run to their end, so that hanging up never interrupts a write.
        """
        if self.transport is None:
            raise ConnectionResetError
        self._stream = asyncio.current_task()
        undo = caller.credential.on_revoke(self.abort)
        try:
            yield
        finally:
            self._stream = None
            undo()

    def overdue(self, now: float, patience: float) -> bool:
        """Whether the client has gone `patience` seconds without sending or reading its part."""
        if self._silent_since is not None:
            return now - self._silent_since >= patience
        if not (self.writing_paused or self._socket.is_closing()):
            return False
        count = self.delivered()
        if self._stall is None or count > self._stall[0]:
            self._stall = (count, now)
        return now - self._stall[1] >= patience


class Connections:
    """The protocol factory of a listening socket.

    A connection starts as a spare, which a newer one may push out. It becomes one of the `limit`
    regular ones only once its client is authenticated, so strangers can keep nobody out.
    """

    def __init__(self, handler: Handler, access: Access, limits: Limits) -> None:
        self.server = web.Server(handler)
        self.limit = min(limits.connections, _descriptors_available())
        self._access = access
        self._limits = limits
        self._loop = asyncio.get_running_loop()
        self._regular: set[Connection] = set()
        self._spare: OrderedDict[Connection, None] = OrderedDict()  # the first gives way first
        self._timer: asyncio.TimerHandle | None = None

    def __call__(self) -> Connection:
        return Connection(
            self,
            loop=self._loop,
            keepalive_timeout=self._limits.idle_seconds,
            access_log=None,
            # A compressed body could be far larger than its length says.
            auto_decompress=False,
        )

    def add(self, connection: Connection) -> None:
        self._spare[connection] = None
        if not self._access.admits(connection.address):
            self._spare.move_to_end(connection, last=False)
        elif not self._access.requires_credentials:
            connection.promote()
        if len(self._regular) + len(self._spare) > self.limit + SPARE:
            self._spare.popitem(last=False)[0].abort()
        self._plan_sweep()

    def make_regular(self, connection: Connection) -> bool:
        if len(self._regular) < self.limit and connection in self._spare:
            del self._spare[connection]
            self._regular.add(connection)
        return connection in self._regular

    def remove(self, connection: Connection) -> None:
        self._regular.discard(connection)
        self._spare.pop(connection, None)

    async def close(self) -> None:
        if self._regular:
            await asyncio.sleep(_END_NOTICE_SECONDS)
        for connection in self._regular:
            connection.end_stream()
        self.server.pre_shutdown()
        await self.server.shutdown(GRACE)
        for connection in (*self._regular, *self._spare):
            connection.abort()
        if self._timer is not None:
            self._timer.cancel()

    def _plan_sweep(self) -> None:
        # One timer for all, and none without connections: requests pay nothing for it.
        if self._timer is None and (self._regular or self._spare):
            self._timer = self._loop.call_later(self._limits.slow_seconds / 4, self._sweep)

    def _sweep(self) -> None:
        now = time.monotonic()
        for connection in (*self._regular, *self._spare):
            if connection.overdue(now, self._limits.slow_seconds):
                log.debug("Closing the stalled connection of %s", connection.address)
                connection.abort()
        self._timer = None
        self._plan_sweep()


def _descriptors_available() -> int:
    """A process that is out of descriptors accepts nothing, not even an emergency stop."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return sys.maxsize
    return max(soft - RESERVED_DESCRIPTORS - SPARE, soft // 2)
