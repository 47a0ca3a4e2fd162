import contextlib

import aiohttp
import pytest

import dssp
from dssp.transport.http.client import HttpEndpoint
from tests.conformance.drivers import PATIENCE, EndpointDriver, Notification
from tests.conformance.suite import Conformance


class TestJsonAndEvents(Conformance):
    @pytest.fixture
    async def driver(self, bench):
        async with contextlib.AsyncExitStack() as stack:

            def endpoint(name):
                made = HttpEndpoint(bench.url + name)
                stack.push_async_callback(made.close)
                return made

            yield EndpointDriver(endpoint)


class SocketDriver:
    """A stock WebSocket client, with a connection for each call and each subscription."""

    def __init__(self, session, url):
        self._session = session
        self._url = url + ":socket"

    async def _receive(self, socket):
        frame = await socket.receive_json(timeout=PATIENCE)
        if "problem" in frame:
            raise dssp.Fault.from_json(frame["problem"])
        if "end" in frame:
            raise StopAsyncIteration
        return frame

    async def call(self, service, operation, body=None):
        async with self._session.ws_connect(self._url) as socket:
            call = {"service": service, "message": operation, "body": body}
            await socket.send_json({"id": 1, "op": "call", **call})
            return (await self._receive(socket))["result"]

    @contextlib.asynccontextmanager
    async def watch(self, service, **filters):
        async with self._session.ws_connect(self._url) as socket:

            async def receive():
                event = (await self._receive(socket))["event"]
                return Notification(
                    event["verb"], event["revision"], event["patch"], event["resync"]
                )

            await socket.send_json(
                {"id": 1, "op": "subscribe", "service": service, "options": filters}
            )
            await self._receive(socket)
            yield receive


class TestWebSocket(Conformance):
    @pytest.fixture
    async def driver(self, bench):
        async with aiohttp.ClientSession() as session:
            yield SocketDriver(session, bench.url)
