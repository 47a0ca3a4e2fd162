"""A client's subscription: an event stream that is reopened and resumed whenever it breaks."""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import AsyncIterator, Callable, Mapping

from ...codec import json
from ...core.events.feed import Mirror
from ...core.events.subscription import Subscription
from ...core.model.call import DEFAULT_TIMEOUT
from ...core.model.clock import Clock
from ...core.model.faults import (
    Fault,
    InsufficientResources,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from ...core.model.generic import WatchOptions
from ...core.model.shapes import JSON
from ...core.model.state import replace
from ...core.service.contract import ServiceType
from ..replies import REPLY_DEPTH
from . import sse

log = logging.getLogger("dssp.http")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
#: Names no event, so the node starts with the whole state and marks it as a resync.
_LOST = "lost"
#: With this many events unread, the subscriber gets a turn before any more are taken in.
_BACKLOG = 64

Opener = Callable[
    [Mapping[str, str], str | None], contextlib.AbstractAsyncContextManager[AsyncIterator[bytes]]
]


class Follower:
    """Keeps a whole mirror and filters here, so `event.state` is as it is for a local partner."""

    def __init__(
        self, name: str, kind: ServiceType | None, options: WatchOptions, open: Opener
    ) -> None:
        self._open = open
        self._path = options.path if kind is None else None
        self._query, local = _divide(options)
        self._last = _LOST if options.since else None
        self._connected = False  # ever
        self._lost_at: float | None = None
        shape, parse = (kind.state, kind.typed_body) if kind else (JSON, None)
        self._mirror = Mirror(name, shape, Clock(), parse=parse)
        self.subscription = Subscription(self._mirror, local).start()
        self.task = asyncio.create_task(self._run())
        self.subscription.on_end.append(self.task.cancel)

    async def close(self) -> None:
        self.subscription.close()
        await asyncio.wait([self.task])

    async def _run(self) -> None:
        try:
            if self._path:  # only the node knows whether its state has such a field
                async with self._open({"path": self._path}, None):
                    pass
            self._mirror.close(await self._follow())
        except Fault as fault:
            self._mirror.close("failed", fault)
        except Exception as error:
            detail = f"the events of {self._mirror.name} cannot be read: {error!r}"
            self._mirror.close("failed", ServiceFailed(detail))

    async def _follow(self) -> str:
        """Returns why the subscription is over."""
        pause, missing_since = _FIRST_PAUSE, None
        while True:
            try:
                async with self._open(self._query, self._last) as chunks:
                    self._found()
                    pause, missing_since = _FIRST_PAUSE, None
                    if reason := await self._read(chunks):
                        return reason
            except (Unreachable, InsufficientResources, UnknownService) as fault:
                if not self._connected:
                    raise
                self._lose(fault)
                # A node that has restarted listens a moment before it has its services.
                if isinstance(fault, UnknownService):
                    missing_since = missing_since or time.monotonic()
                    if time.monotonic() - missing_since > DEFAULT_TIMEOUT:
                        return "dropped"
            await asyncio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _found(self) -> None:
        if self._lost_at is not None:
            seconds = time.monotonic() - self._lost_at
            log.warning("%s is back after %.1f s", self._mirror.name, seconds)
        self._connected, self._lost_at = True, None

    def _lose(self, fault: Fault) -> None:
        if self._lost_at is None:
            self._lost_at = time.monotonic()
            log.warning("lost the events of %s, and will keep trying: %s", self._mirror.name, fault)

    async def _read(self, chunks: AsyncIterator[bytes]) -> str | None:
        """Returns why the subscription is over, or None if it should be reopened."""
        decoder = sse.Decoder()
        async for chunk in chunks:
            for frame in decoder.feed(chunk):
                document = json.decode(frame.data, REPLY_DEPTH)
                if frame.kind == "end":
                    if "problem" in document:
                        raise Fault.from_json(document["problem"])
                    return None if document["end"] == "stopping" else str(document["end"])
                epoch = frame.id.rpartition("-")[0]
                if not self._mirror.receive(document, epoch, filtered=bool(self._query)):
                    self._last = _LOST
                    return None
                self._last = frame.id
                if self.subscription.depth >= _BACKLOG:
                    await asyncio.sleep(0)
        return None


def _divide(options: WatchOptions) -> tuple[dict[str, str], WatchOptions]:
    """The options for the node, and those for here."""
    query, local = {}, replace(options, xpath=None, since=None)
    if options.xpath:  # it runs over the XML state, which only the node can make
        query["xpath"] = options.xpath
    if options.min_interval and not (options.messages or options.kinds or options.path):
        query["min_interval"] = str(options.min_interval)  # it saves the link the traffic
        local = replace(local, min_interval=0.0)
    return query, local
