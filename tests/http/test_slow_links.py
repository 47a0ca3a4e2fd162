"""A large body arrives however slow the link is, and a stalled one is still given up."""

import asyncio
import json
import selectors
import socket

import pytest
from aiohttp import WSMsgType

import dssp
from dssp.core.model.generic import Subscribe
from dssp.transport import progress
from dssp.transport.progress import Patience
from tests.support.link import Link
from tests.support.listener import listening
from tests.support.web import PATIENCE, served

STEP = bytes(progress.STEP_BYTES)


def in_no_time(work):
    """Run a coroutine on a loop that skips every wait. Gives the time at which it timed out."""
    now = 0.0

    class Skipping(selectors.SelectSelector):
        def select(self, timeout=None):
            nonlocal now
            now += timeout
            return []

    loop = asyncio.SelectorEventLoop(Skipping())
    loop.time = lambda: now
    try:
        loop.run_until_complete(work)
    except TimeoutError:
        return now
    finally:
        loop.close()
    return None


class Download:
    """A response with one chunk every 6 s."""

    def __init__(self, chunks):
        self.content, self._chunks = self, list(chunks)

    async def readany(self):
        await asyncio.sleep(6)
        return self._chunks.pop(0)

    def at_eof(self):
        return not self._chunks


@pytest.mark.parametrize(
    ("chunk", "extends", "timed_out"), [(STEP, True, None), (b"x", True, 10), (STEP, False, 10)]
)
def test_a_reply_has_time_for_as_long_as_it_makes_progress(chunk, extends, timed_out):
    async def download():
        async with Patience(10, extends=extends) as patience:
            assert await patience.read(Download([chunk] * 50)) == chunk * 50

    assert in_no_time(download()) == timed_out


@pytest.mark.parametrize(("stalls_at", "timed_out"), [(1000, None), (100, 111)])
def test_a_request_has_time_for_as_long_as_the_other_end_takes_it(
    monkeypatch, stalls_at, timed_out
):
    class Writer:
        transport = property(lambda self: self)

        def is_closing(self):
            return False

        async def write(self, data):
            pass  # into the kernel's buffer, at once

    def delivered(transport):
        return min(asyncio.get_running_loop().time(), stalls_at) * len(STEP)

    async def upload():
        async with Patience(10) as patience:
            await patience.body(bytes(64 * 1024)).write(Writer())
            await asyncio.sleep(300)

    monkeypatch.setattr(progress, "delivered", delivered)
    assert in_no_time(upload()) == timed_out


@pytest.mark.slow
@pytest.mark.parametrize("way", ["client", "soap partner", "soap watch", "webhook"])
async def test_a_state_arrives_over_a_link_that_takes_longer_than_the_timeout(
    site, monkeypatch, way
):
    monkeypatch.setattr("dssp.transport.http.client.DEFAULT_TIMEOUT", 1.0)
    monkeypatch.setattr("dssp.transport.soap.endpoint.DEFAULT_TIMEOUT", 1.0)
    monkeypatch.setattr("dssp.transport.soap.endpoint._POLL_SECONDS", 0.5)
    monkeypatch.setattr("dssp.transport.subscriptions.push._POST_SECONDS", 1.0)
    site.service("doc").change(data=(text := "x" * 400_000))
    async with listening() as listener, served() as near, asyncio.timeout(PATIENCE):
        port = int(listener.url.split(":")[2].split("/")[0]) if way == "webhook" else site.port
        async with Link(port) as link:
            link.up.bytes_per_second = link.down.bytes_per_second = 200_000
            url = f"http://127.0.0.1:{link.port}/doc"
            if way == "client":
                async with dssp.connect(url) as doc:
                    state = await doc.get()
            elif way == "webhook":
                request = Subscribe(subscriber=url, format="json", content="patch")
                await site.node.request("doc", request)
                state = (await listener.next()).json["patch"][0]["value"]
                site.service("doc").change(data=1)
                assert not (await listener.next()).json["resync"]
            else:
                doc = near.node.partner(url)
                state = await (doc.get() if way == "soap partner" else doc.until(bool))
            assert dssp.to_json(state) == {"data": text}
            assert len(link.up.carried + link.down.carried) < 1.1 * len(text)


SUBSCRIBE = b'{"id":1,"op":"subscribe","service":"doc","options":{"content":"patch"}}'
HANDSHAKE = (
    b"GET /:socket HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
) + b"\x81%c\0\0\0\0%b" % (0x80 | len(SUBSCRIBE), SUBSCRIBE)
EVENTS = b"GET /doc:events HTTP/1.1\r\nHost: localhost\r\n\r\n"


@pytest.mark.slow
@pytest.mark.parametrize("opening", [EVENTS, HANDSHAKE], ids=["events", "socket"])
async def test_a_client_that_is_slowly_reading_a_large_event_is_kept(monkeypatch, opening):
    monkeypatch.setattr("dssp.transport.http.websocket._HEARTBEAT", 1.0)
    loop = asyncio.get_running_loop()
    async with served(limits={"slow_seconds": 1}) as site:
        site.service("doc").change(data="x" * 8_000_000)
        with socket.socket() as raw:
            raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * 1024)
            raw.setblocking(False)
            await loop.sock_connect(raw, ("127.0.0.1", site.port))
            await loop.sock_sendall(raw, opening)
            for _ in range(60):
                assert await loop.sock_recv(raw, 8192)
                await asyncio.sleep(0.05)
            assert site.subscribers("doc") == 1


async def test_a_socket_that_asks_gets_a_long_message_in_parts(site):
    site.service("doc").change(data=(text := "é" * 50_000))
    async with site.session.ws_connect(site.url + ":socket?parts") as raw:
        await raw.send_json({"id": 1, "op": "subscribe", "service": "doc"})
        assert await raw.receive_json() == {"id": 1, "result": None}
        await raw.send_json({"id": 2, "op": "call", "service": "doc", "message": "Get"})
        whole, messages = b"", []
        while len(messages) < 2:
            part = await raw.receive(PATIENCE)
            assert part.type is WSMsgType.BINARY
            assert len(part.data) <= 16 * 1024 + 1
            whole += part.data[1:]
            if part.data[0] == 1:
                messages.append(json.loads(whole))
                whole = b""
    event, answer = sorted(messages, key=lambda message: message["id"])
    assert event["event"]["body"] == answer["result"] == {"data": text}
