"""The events that have come from another node, on their way to being decoded in order."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import msgspec

from ...codec import binary, json
from ..replies import REPLY_DEPTH
from .frames import Answer, Events


class Parcel(NamedTuple):
    """One frame, or a JSON payload, or with no data the end of the events."""

    data: bytes
    start: int | None = None  # of the frame
    ended: str | None = None

    def is_large(self, as_lists: bool) -> bool:
        """`as_lists` says that its arrays will have to be turned into lists."""
        if self.start is None:
            return len(self.data) > json.LARGE_BYTES
        size = binary.frame_size(self.data, self.start) or 0
        return binary.is_slow(self.data, self.start) or (as_lists and size > json.LARGE_BYTES)

    def open(self) -> Events:
        if not self.data:
            return Events("", [], self.ended)
        if self.start is None:
            return msgspec.convert(json.decode(self.data, REPLY_DEPTH), Events)
        document = binary.decode(self.data, self.start)
        return Events(document["epoch"], [document])


class Inbox:
    """Small parcels are taken as they come. From a large one on, a task works through them."""

    def __init__(self) -> None:
        self._parcels: deque[Parcel] = deque()
        self._splitter = binary.Splitter()
        self._task: asyncio.Task[None] | None = None

    @property
    def offset(self) -> int:
        """How much has come of the next frame."""
        return self._splitter.held

    def add(self, answer: Answer, payload: bytes, is_binary: bool) -> None:
        if not is_binary:
            self._splitter = binary.Splitter()
            self._parcels.append(Parcel(payload))
            return
        if answer.offset != self.offset:  # the publisher has had to start again
            self._splitter = binary.Splitter()
        if payload:
            self._parcels += [Parcel(*frame) for frame in self._splitter.feed(payload)]
        if answer.ended:
            self._parcels.append(Parcel(b"", ended=answer.ended))

    def next_quick(self, as_lists: bool) -> Parcel | None:
        """The next parcel, if it is its turn and it can be opened on the event loop."""
        if self._task is None and self._parcels and not self._parcels[0].is_large(as_lists):
            return self._parcels.popleft()
        return None

    def work_through(self, take: Callable[[Parcel], Awaitable[None]]) -> None:
        async def work() -> None:
            while self._parcels:
                await take(self._parcels.popleft())
            self._task = None

        if self._task is None and self._parcels:
            self._task = asyncio.create_task(work())

    async def settled(self) -> None:
        if self._task is not None:
            await asyncio.wait([self._task])

    def close(self) -> None:
        self._parcels.clear()
        if self._task is not None:
            self._task.cancel()
