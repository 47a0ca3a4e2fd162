"""What we rely on in aiohttp that its documentation does not promise, with one test for each.

The tests use aiohttp alone, so a failure after an upgrade names what has changed. Each docstring
names the module in `dssp/transport` that depends on it.
"""

import asyncio
import contextlib
import gzip
import socket
import ssl

import aiohttp
import pytest
import trustme
from aiohttp import web

from dssp.access import Access
from dssp.core.model.limits import Limits
from dssp.transport.http.connections import Connections
from tests.support.link import free_port
from tests.support.web import PATIENCE

GET = b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n"
BLANK_LINE = b"\r\n\r\n"
TOO_MUCH = b"x" * 2**25  # for the kernel's buffers


def post(*headers, body=b""):
    return "\r\n".join(["POST / HTTP/1.1", "Host: localhost", *headers, "", ""]).encode() + body


async def ok(request):
    return web.Response(text="ok")


class Protocol(web.RequestHandler):
    def __init__(self, server, **options):
        super().__init__(server, loop=asyncio.get_running_loop(), access_log=None, **options)
        self.lost, self.resumed = asyncio.Event(), asyncio.Event()

    def connection_made(self, transport):
        self.socket = transport
        super().connection_made(transport)

    def connection_lost(self, exc):
        super().connection_lost(exc)
        self.lost.set()

    def resume_writing(self):
        super().resume_writing()
        self.resumed.set()


class Pair:
    """The two ends of one connection."""

    def __init__(self, server, protocol, reader, writer):
        self.server, self.protocol, self.reader, self.writer = server, protocol, reader, writer


@contextlib.asynccontextmanager
async def connected(handler, request=GET, cls=Protocol, **options):
    """Serve one connection with a protocol of our own making, as `Connections` does."""
    server, (near, far) = web.Server(handler), socket.socketpair()
    _, protocol = await asyncio.get_running_loop().connect_accepted_socket(
        lambda: cls(server, tcp_keepalive=False, **options), far
    )
    reader, writer = await asyncio.open_connection(sock=near)
    writer.write(request)
    try:
        async with asyncio.timeout(PATIENCE):
            yield Pair(server, protocol, reader, writer)
    finally:
        writer.transport.abort()
        protocol.socket.abort()
        await server.shutdown(0.01)


def outcome_of(work):
    """A handler that runs `work`, and a future for what that returns or raises."""
    outcome = asyncio.get_running_loop().create_future()

    async def handler(request):
        try:
            outcome.set_result(await work(request))
        except Exception as error:
            outcome.set_exception(error)
        return web.Response()

    return handler, outcome


async def test_a_subclass_of_the_request_handler_serves_and_is_the_requests_protocol():
    """http/connections, http/routes."""

    async def protocol_of(request):
        return request.protocol

    handler, seen = outcome_of(protocol_of)
    async with connected(handler) as pair:
        assert await seen is pair.protocol
        assert b" 200 " in await pair.reader.readline()


async def test_our_subclass_overrides_only_the_names_that_it_means_to():
    """http/connections."""
    ours = Connections(ok, Access(), Limits(connections=1, idle_seconds=1, slow_seconds=1))()
    theirs = web.Server(ok)()
    names = {*vars(ours), *vars(type(ours)), "_socket"} - set(getattr(theirs, "__dict__", ()))
    shared = {name for name in names & set(dir(theirs)) if not name.startswith("__")}
    assert shared == {
        "connection_made",
        "connection_lost",
        "resume_writing",
        "handle_error",
        "set_parser",
    }


async def test_the_handlers_keepalive_timeout_closes_an_idle_connection():
    """http/connections."""
    async with connected(ok, keepalive_timeout=0.2) as pair:
        assert (await pair.reader.read()).endswith(b"ok")


async def test_the_handlers_auto_decompress_option_leaves_a_body_as_it_came():
    """http/connections."""
    body = gzip.compress(b"{}")
    request = post("Content-Encoding: gzip", f"Content-Length: {len(body)}", body=body)
    handler, seen = outcome_of(lambda request: request.content.read())
    async with connected(handler, request, auto_decompress=False):
        assert await seen == body


async def test_what_is_not_http_is_answered_by_handle_error_with_400_and_not_logged(caplog):
    """http/connections."""

    class Quiet(Protocol):
        def handle_error(self, request, status=500, exc=None, message=None):
            response = web.Response(status=status, text=f"ours: {bool(message)}")
            response.force_close()
            return response

    async with connected(ok, b"GET / HTTP/1.1\r\nA: \x00\r\n\r\n", Quiet) as pair:
        answer = await pair.reader.read()
    assert b" 400 " in answer and answer.endswith(b"ours: True")
    assert not caplog.records


async def test_writing_paused_and_resume_writing_follow_a_slow_reader():
    """http/connections, http/events."""
    async with connected(ok, b"") as pair:
        assert not pair.protocol.writing_paused
        pair.protocol.transport.write(TOO_MUCH)
        assert pair.protocol.writing_paused
        await pair.reader.readexactly(len(TOO_MUCH))
        await pair.protocol.resumed.wait()
        assert not pair.protocol.writing_paused


async def test_the_protocols_transport_is_none_once_the_client_has_gone():
    """http/connections, http/events."""
    async with connected(ok, b"") as pair:
        pair.writer.close()
        await pair.protocol.lost.wait()
        assert pair.protocol.transport is None


async def test_a_handler_runs_on_after_its_client_has_gone():
    """http/connections: hanging up must never interrupt a write."""
    began = asyncio.Event()

    async def outlive(request):
        began.set()
        await request.protocol.lost.wait()
        await asyncio.sleep(0)
        return "finished"

    handler, seen = outcome_of(outlive)
    async with connected(handler) as pair:
        await began.wait()
        pair.writer.close()
        assert await seen == "finished"


async def test_cancelling_a_handlers_task_closes_its_connection_quietly(caplog):
    """http/connections."""

    async def handler(request):
        asyncio.current_task().cancel()
        await asyncio.Event().wait()

    async with connected(handler) as pair:
        assert await pair.reader.read() == b""
    assert not caplog.records


async def test_pre_shutdown_and_shutdown_close_an_idle_connection_that_we_made():
    """http/connections."""
    async with connected(ok) as pair:
        await pair.reader.readuntil(b"ok")
        pair.server.pre_shutdown()
        await pair.server.shutdown(2 * PATIENCE)
        assert await pair.reader.read() == b""


@pytest.mark.parametrize("finishes", [True, False])
async def test_shutdown_waits_for_a_request_in_progress_but_only_for_its_timeout(finishes):
    """http/connections."""
    began, go_on = asyncio.Event(), asyncio.Event()

    async def handler(request):
        began.set()
        await go_on.wait()
        return web.Response(text="ok")

    async with connected(handler) as pair:
        await began.wait()
        pair.server.pre_shutdown()
        if finishes:
            asyncio.get_running_loop().call_later(0.01, go_on.set)
        await pair.server.shutdown(PATIENCE if finishes else 0.01)
        assert (await pair.reader.read()).endswith(b"ok") == finishes


async def test_a_response_may_write_itself_raw_and_keep_the_connection_alive():
    """http/prepared: aiohttp adds no byte, and needs only these three members."""
    message = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

    class Raw(web.StreamResponse):
        keep_alive = True

        async def prepare(self, request):
            await request.writer.write(message)
            return request.writer

        async def write_eof(self, data=b""):
            pass

    async def handler(request):
        return Raw()

    async with connected(handler, 3 * GET) as pair:
        assert await pair.reader.readexactly(3 * len(message)) == 3 * message


async def test_output_size_tells_whether_a_response_has_begun():
    """http/routes."""

    async def sizes(request):
        before = request.writer.output_size
        await web.StreamResponse().prepare(request)
        return before, request.writer.output_size

    handler, seen = outcome_of(sizes)
    async with connected(handler):
        before, after = await seen
    assert before == 0 < after


@pytest.mark.parametrize(
    ("version", "ours", "body"),
    [(b"1.1", b"1\r\na\r\n", b"1\r\na\r\n1\r\nb\r\n0\r\n\r\n"), (b"1.0", b"a", b"ab")],
    ids=["chunked", "plain"],
)
async def test_a_streams_head_leaves_at_once_so_we_can_write_to_the_socket(version, ours, body):
    """http/events, which also frames its writes as aiohttp does for each version."""

    async def handler(request):
        response = web.StreamResponse()
        await response.prepare(request)
        request.protocol.transport.write(ours)
        await response.write(b"b")
        return response

    async with connected(handler, GET.replace(b"1.1", version)) as pair:
        head = await pair.reader.readuntil(BLANK_LINE)
        assert head.startswith(b"HTTP/") and (b"chunked" in head) == (version == b"1.1")
        assert await pair.reader.readexactly(len(body)) == body


@pytest.mark.parametrize("body", [b"", b"{}"])
async def test_is_eof_means_that_read_nowait_has_the_whole_body(body):
    """http/exchange, http/prepared, http/routes: it is true before the body has been read."""

    async def read(request):
        return request.content.is_eof(), request.content.read_nowait()

    handler, seen = outcome_of(read)
    async with connected(handler, post(f"Content-Length: {len(body)}", body=body)):
        assert await seen == (True, body)


async def test_a_low_level_server_leaves_100_continue_to_its_handler():
    """http/exchange."""
    async with connected(ok, post("Content-Length: 2", "Expect: 100-continue")) as pair:
        assert b" 200 " in await pair.reader.readline()


async def test_a_body_that_is_cut_short_raises_a_connection_error():
    """http/routes."""
    began = asyncio.Event()

    async def read(request):
        began.set()
        return await request.content.readany()

    handler, seen = outcome_of(read)
    async with connected(handler, post("Content-Length: 2")) as pair:
        await began.wait()
        pair.writer.close()
        with pytest.raises(ConnectionError):
            await seen


async def test_a_body_that_cannot_be_decoded_raises_request_payload_error():
    """http/exchange."""
    began = asyncio.Event()

    async def read(request):
        began.set()
        return await request.content.read()

    handler, seen = outcome_of(read)
    async with connected(handler, post("Content-Encoding: gzip", "Content-Length: 4")) as pair:
        await began.wait()
        pair.writer.write(b"oops")
        with pytest.raises(web.RequestPayloadError):
            await seen


async def test_closing_a_websocket_without_drain_does_not_wait_for_a_stalled_client():
    """http/websocket."""

    async def close(request):
        websocket = web.WebSocketResponse(timeout=0.01)
        assert not websocket.prepared
        await websocket.prepare(request)
        assert websocket.prepared
        request.transport.write(TOO_MUCH)
        return await websocket.close(drain=False)

    handshake = (
        b"\r\nConnection: upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13"
        b"\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ=="
    )
    handler, seen = outcome_of(close)
    async with connected(handler, GET.replace(BLANK_LINE, handshake + BLANK_LINE)):
        assert await seen


async def test_a_refused_connection_keeps_its_own_error_in_os_error():
    """http/client, outbound."""
    with pytest.raises(aiohttp.ClientConnectorError) as caught:
        async with aiohttp.request("GET", f"http://127.0.0.1:{free_port()}/"):
            pass
    assert isinstance(caught.value.os_error, ConnectionRefusedError)


async def test_a_refused_certificate_keeps_its_reason_in_certificate_error():
    """http/client."""
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(tls)
    loop = asyncio.get_running_loop()
    async with await loop.create_server(asyncio.Protocol, "127.0.0.1", 0, ssl=tls) as server:
        url = f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}/"
        with pytest.raises(aiohttp.ClientConnectorCertificateError) as caught:
            async with aiohttp.request("GET", url):
                pass
    assert "issuer" in caught.value.certificate_error.verify_message
