"""All that one WebSocket has yet to send. It holds little, however slowly the client reads."""

import asyncio
import math
from collections import deque
from typing import Any

from aiohttp import WSMsgType, web

from ...codec import binary, json
from ...core.model.aside import aside
from ...core.model.sizes import is_large
from ...core.node.node import Node
from ..encoded import EncodedEvents
from .events import ending

#: Frames sent before other tasks get to run.
_BURST = 64
#: For a client that asks, a longer message goes in parts of this size. Each starts with a mark.
_PART_BYTES = 16 * 1024
_MORE, _LAST = b"\x00", b"\x01"


class Outbox:
    """Answers go first, then each subscription in rotation, so a camera delays no reply."""

    def __init__(self, node: Node, socket: web.WebSocketResponse, *, in_parts: bool) -> None:
        self._node = node
        self._socket = socket
        self._in_parts = in_parts
        self._rest = memoryview(b"")  # of the message that is going in parts
        self._answers: deque[dict[str, Any]] = deque()
        self._large_answers: deque[dict[str, Any]] = deque()
        self._encoding: asyncio.Future[bytes] | None = None  # of the first of those
        self._subscriptions: dict[int, EncodedEvents[Any]] = {}
        self._credit: dict[int, float] = {}
        self._ready: dict[int, None] = {}  # an ordered set
        self._work = asyncio.Event()
        self._room = asyncio.Event()

    def __contains__(self, id: int) -> bool:
        return id in self._subscriptions

    def answer(self, frame: dict[str, Any]) -> None:
        # Encoded only when sent: until then a large state is shared with its service.
        large = (result := frame.get("result")) is not None and is_large(result)
        (self._large_answers if large else self._answers).append(frame)
        self._work.set()

    async def room(self) -> None:
        """Wait while too many answers are unsent."""
        while len(self._answers) + len(self._large_answers) >= self._node.limits.queue_length:
            self._room.clear()
            await self._room.wait()

    def add(self, id: int, events: EncodedEvents[Any], window: int | None) -> None:
        self._subscriptions[id], self._credit[id] = events, window or math.inf
        events.call_when_ready(lambda: self._wake(id))
        self._wake(id)

    def acknowledge(self, id: int, count: int) -> None:
        if id in self._credit:
            self._credit[id] += count
            self._wake(id)

    def cancel(self, id: int) -> None:
        if id in self._subscriptions:
            self._subscriptions[id].close()
            self._wake(id)

    def close(self) -> None:
        for events in self._subscriptions.values():
            events.close()

    def _wake(self, id: int) -> None:
        self._ready[id] = None
        self._work.set()

    async def run(self) -> None:
        while True:
            await self._work.wait()
            for _ in range(_BURST):
                frame = self._next()
                if frame is None:
                    self._work.clear()
                    break
                kind = WSMsgType.TEXT if frame.startswith(b"{") else WSMsgType.BINARY
                await self._socket.send_frame(frame, kind)
            else:
                await asyncio.sleep(0)

    def _next(self) -> bytes | None:
        while self._answers:
            self._room.set()
            frame = json.encode(answer := self._answers.popleft())
            if not (self._in_parts and len(frame) > _PART_BYTES):
                return frame
            self._large_answers.append(answer)
        if not self._rest:
            message = self._next_message()
            if not (message and self._in_parts and len(message) > _PART_BYTES):
                return message
            self._rest = memoryview(message)
        # A browser shows nothing of a message until it has all, and would take the link for dead.
        part, rest = self._rest[:_PART_BYTES], self._rest[_PART_BYTES:]
        self._rest = rest or memoryview(b"")
        return (_MORE if rest else _LAST) + part

    def _next_message(self) -> bytes | None:
        if self._large_answers and (frame := self._large_answer()):
            return frame
        while self._ready:
            id = next(iter(self._ready))
            del self._ready[id]
            if id in self._subscriptions and (frame := self._take(id)):
                return frame
        return None

    def _large_answer(self) -> bytes | None:
        """One is encoded at a time, in a thread, and everything else goes ahead of it meanwhile."""
        if self._encoding is None:
            self._encoding = aside(json.encode_large, self._large_answers[0])
            self._encoding.add_done_callback(lambda _: self._work.set())
        if not self._encoding.done():
            return None
        encoding, self._encoding = self._encoding, None
        self._large_answers.popleft()
        self._room.set()
        return encoding.result()

    def _take(self, id: int) -> bytes | None:
        events = self._subscriptions[id]
        if self._credit[id] > 0 and (taken := events.take()):
            self._credit[id] -= 1
            self._ready[id] = None
            event, data = taken
            if isinstance(data, binary.Packed):
                return data.inside("event", id=id, cursor=event.id).to_bytes()
            return b'{"id":%d,"cursor":%b,"event":%b}' % (id, json.encode(event.id), data)
        if not events.finished:
            return None
        del self._subscriptions[id], self._credit[id]
        return json.encode({"id": id, **ending(self._node, events.subscription)})
