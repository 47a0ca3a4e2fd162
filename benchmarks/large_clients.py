"""The clients of `benchmarks.large`: each way to send a request, and each kind of subscriber.

While a request is timed they only move bytes. Bodies are made before it, and checked after it.
"""

import asyncio
import contextlib
import dataclasses
import io
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import aiohttp
import jsonpatch
from aiohttp import web
from msgspec.json import decode, encode

from benchmarks.large_contents import Content, mark
from dssp.core.model.verbs import VERBS
from tests.support.link import free_port

JSON = "application/json"
SOAP = f'application/soap+xml; charset=utf-8; action="{VERBS["REPLACE"].request_action}"'
ENVELOPE = (
    '<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"><s:Body>'
    '<Held xmlns="urn:example:holder"><Data>{}</Data></Held></s:Body></s:Envelope>'
)


class Failed(Exception):
    """A valid request was refused, or gave the wrong result."""


@dataclasses.dataclass
class Client:
    http: aiohttp.ClientSession
    url: str

    async def fetch(self, method: str, path: str, body: bytes = b"", kind: str = JSON) -> bytes:
        data, headers = io.BytesIO(body) if body else None, {"Content-Type": kind}
        async with self.http.request(method, self.url + path, data=data, headers=headers) as reply:
            answer = await reply.read()
        if not reply.ok:
            raise Failed(f"{method} /{path}: {reply.status} {answer[:600].decode()}")
        return answer

    async def call(self, path: str, **fields: Any) -> Any:
        return decode(await self.fetch("POST", path, encode(fields)) or b"null")

    def socket(self) -> Any:
        return self.http.ws_connect(self.url + ":socket", max_msg_size=0)


@dataclasses.dataclass(frozen=True)
class Way:
    """`body` encodes a content. `send` takes the node, the other node if any, and that body."""

    words: str
    body: Callable[[Content, Any], bytes]
    send: Callable[[Client, Client, bytes], Awaitable[bytes | None]]
    reads: bool = False


def _state(content: Content, data: Any) -> bytes:
    return encode({"data": data})


def _patch(content: Content, data: Any) -> bytes:
    return encode([{"op": "replace", "path": "/data", "value": data}])


def _batch(content: Content, data: Any) -> bytes:
    return encode({"requests": [{"service": "held", "message": "Update", "body": {"data": data}}]})


def _envelope(content: Content, data: Any) -> bytes:
    return ENVELOPE.format(content.xml(data)).encode()


def _frame(content: Content, data: Any) -> bytes:
    call = {"id": 1, "op": "call", "service": "held", "message": "Replace"}
    return encode({**call, "body": {"data": data}})


def _http(method: str, path: str, kind: str = JSON) -> Any:
    return lambda node, other, body: node.fetch(method, path, body, kind)


def _get(form: str) -> Any:
    return lambda node, other, body: node.fetch("GET", f"held?format={form}")


async def _over_socket(node: Client, other: Client, body: bytes) -> None:
    async with node.socket() as socket:
        await socket.send_frame(body, aiohttp.WSMsgType.TEXT)
        if "result" not in (answer := await socket.receive_json()):
            raise Failed(str(answer))


WAYS = {
    "put": Way("PUT", _state, _http("PUT", "held")),
    "patch": Way("JSON Patch", _patch, _http("PATCH", "held", "application/json-patch+json")),
    "merge": Way("Merge patch", _state, _http("PATCH", "held", "application/merge-patch+json")),
    "message": Way("A service's own message", _state, _http("POST", "held:Load")),
    "batch": Way("A batch", _batch, _http("POST", "batch:Apply")),
    "soap": Way("SOAP Replace", _envelope, _http("POST", "held", SOAP)),
    "websocket": Way("Replace over the WebSocket", _frame, _over_socket),
    "zenoh": Way(
        "A message from another node", _state, lambda node, other, _: other.call("relay:Forward")
    ),
    "get-json": Way("GET as JSON", _state, _get("json"), reads=True),
    "get-xml": Way("GET as XML", _state, _get("xml"), reads=True),
    "get-page": Way("GET as a page", _state, _get("html"), reads=True),
}


@dataclasses.dataclass(frozen=True)
class Subscriber:
    """`receive` waits for one event. `has` says whether that brought this write's content."""

    receive: Callable[[], Awaitable[Any]]
    has: Callable[[Any, int, Any], Awaitable[bool]]


async def _patching(receive: Callable[[], Awaitable[Any]], event: Callable) -> Subscriber:
    state = event(await receive())["patch"][0]["value"]

    async def has(received: Any, write: int, data: Any) -> bool:
        nonlocal state
        state = jsonpatch.apply_patch(state, event(received)["patch"], in_place=True)
        return state == {"data": data}

    return Subscriber(receive, has)


@contextlib.asynccontextmanager
async def _event_stream(node: Client, other: Client) -> AsyncIterator[Subscriber]:
    async with node.http.get(node.url + "held:events") as stream:

        async def receive() -> bytearray:
            text = bytearray()
            while not (text.endswith(b"\n\n") and b"data: " in text):
                if not (chunk := await stream.content.readany()):
                    raise Failed("the event stream ended")
                text += chunk
            return text

        yield await _patching(
            receive, lambda text: decode(text.split(b"data: ")[1].split(b"\n")[0])
        )


@contextlib.asynccontextmanager
async def _socket(node: Client, other: Client) -> AsyncIterator[Subscriber]:
    async with node.socket() as socket:
        await socket.send_json({"id": 1, "op": "subscribe", "service": "held"})
        await socket.receive()
        yield await _patching(socket.receive_str, lambda text: decode(text)["event"])


@contextlib.asynccontextmanager
async def _notifications(node: Client, other: Client) -> AsyncIterator[Subscriber]:
    inbox: asyncio.Queue[bytes] = asyncio.Queue()

    async def take(request: web.BaseRequest) -> web.Response:
        inbox.put_nowait(await request.content.read())
        return web.Response(status=202)

    async def has(envelope: bytes, write: int, data: Any) -> bool:
        return str(mark(write)).encode() in envelope

    runner, port = web.ServerRunner(web.Server(take)), free_port()
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", port).start()
        await node.call("held:Subscribe", subscriber=f"http://127.0.0.1:{port}/")
        await inbox.get()
        yield Subscriber(inbox.get, has)
    finally:
        await runner.cleanup()


@contextlib.asynccontextmanager
async def _other_node(node: Client, other: Client) -> AsyncIterator[Subscriber]:
    await other.call("relay:Follow")
    yield Subscriber(lambda: other.call("relay:Receive"), lambda *_: other.call("relay:Compare"))


SUBSCRIBERS = {
    "sse": _event_stream,
    "websocket": _socket,
    "soap": _notifications,
    "zenoh": _other_node,
}
