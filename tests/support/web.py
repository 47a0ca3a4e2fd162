"""A node served on a free loopback port, and a stock HTTP client for it."""

import asyncio
import contextlib
import dataclasses
import json
from collections.abc import Mapping

import aiohttp
from yarl import URL

import dssp
from dssp.core.model.limits import Limits
from dssp.core.service.contract import service_type
from dssp.core.service.spec import Spec
from dssp.services.document import Document
from dssp.system import start_node
from dssp.transport.http.client import HttpEndpoint
from dssp.transport.http.server import serve
from tests.support.probe import Counter, CounterState, RecordingMotor, Shelf

PATIENCE = 30
SAMPLES = {"counter": Counter, "doc": Document, "shelf": Shelf, "motor": RecordingMotor}


@dataclasses.dataclass
class Reply:
    status: int
    headers: Mapping[str, str]
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    def problem(self, status):
        assert self.status == status, self.body
        assert self.headers["Content-Type"] == "application/problem+json"
        assert self.json["status"] == status
        return self.json


class EventStream:
    """Reads server-sent events with none of the runtime's code."""

    def __init__(self, response):
        self.response = response

    async def frame(self):
        """The fields of the next event, or None at the end of the stream."""
        fields = {}
        async with asyncio.timeout(PATIENCE):
            while line := await self.response.content.readline():
                name, _, value = line.decode().rstrip("\n").partition(": ")
                if value:
                    fields[name] = json.loads(value) if name == "data" else value
                elif "data" in fields:
                    return fields
        return None

    async def event(self):
        return (await self.frame())["data"]


class Wait(dssp.Update):
    pass


class Slow(dssp.Service[CounterState]):
    """Its handler waits until the test opens `gate`."""

    async def on_start(self):
        self.entered, self.gate = asyncio.Event(), asyncio.Event()

    @dssp.on
    async def wait(self, request: Wait) -> None:
        self.entered.set()
        await self.gate.wait()
        self.change(count=self.state.count + 1)


class Site:
    def __init__(self, node, server, session):
        self.node = node
        self.server = server
        self.session = session
        self.url = server.url
        self.port = URL(server.url).port

    async def request(self, method, path, **options):
        async with self.session.request(method, self.url + path, **options) as response:
            return Reply(response.status, response.headers, await response.read())

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def post(self, path, body=None, **options):
        return self.request("POST", path, json=body, **options)

    def patch(self, path, body, headers=()):
        kind = "json" if isinstance(body, list) else "merge"
        headers = {"Content-Type": f"application/{kind}-patch+json", **dict(headers)}
        return self.request("PATCH", path, data=json.dumps(body), headers=headers)

    async def state(self, name):
        reply = await self.get(name)
        assert reply.status == 200, reply.body
        return reply.json

    @contextlib.asynccontextmanager
    async def events(self, path, **options):
        async with self.session.get(self.url + path, **options) as response:
            assert response.status == 200, await response.text()
            assert response.content_type == "text/event-stream"
            yield EventStream(response)

    @contextlib.asynccontextmanager
    async def connection(self, request=b""):
        """A bare TCP connection, on which `request` has been sent."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
        try:
            writer.write(request)
            async with asyncio.timeout(PATIENCE):
                yield reader, writer
        finally:
            writer.transport.abort()

    def service(self, name):
        return self.node.hosts[name].service

    def subscribers(self, name):
        return len(self.node.hosts[name].feed.subscriptions)


@contextlib.asynccontextmanager
async def served(services=None, *, limits=None, clock=None, client_tls=True, port=0, **options):
    """`limits` is a dict, and `options` go to `serve`. With no `services`, the samples run."""
    async with contextlib.AsyncExitStack() as stack:
        node = await start_node(clock=clock, limits=Limits(block_seconds=600, **(limits or {})))
        try:
            server = await serve(node, port=port, **options)
            stack.push_async_callback(server.close)
        finally:
            stack.push_async_callback(node.stop)
        await node.start(Spec(name, cls) for name, cls in (services or SAMPLES).items())
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=client_tls),
            cookie_jar=aiohttp.DummyCookieJar(),
            read_bufsize=2**20,
        )
        yield Site(node, server, await stack.enter_async_context(session))


@contextlib.asynccontextmanager
async def client_of(url, cls=None):
    """The runtime's own client."""
    endpoint = HttpEndpoint(url, cls and service_type(cls))
    try:
        yield endpoint
    finally:
        await endpoint.close()


async def eventually(condition):
    """For what happens in a server after a socket closes, where there is no event to wait on."""
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.01)
