"""`watch()` over plain HTTP: a stream of server-sent events."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping

from ...codec import json
from ...core.events.feed import Mirror
from ...core.model.clock import Clock
from ...core.model.faults import Fault
from ...core.model.generic import WatchOptions
from ...core.model.shapes import JSON
from ...core.model.state import replace
from ...core.service.endpoint import Endpoint
from ..follower import Follower
from ..replies import REPLY_DEPTH
from . import sse

#: With this many events unread, the subscriber gets to run before any more are taken in.
_BACKLOG = 64

Opener = Callable[
    [Mapping[str, str], str | None], contextlib.AbstractAsyncContextManager[AsyncIterator[bytes]]
]


class HttpFollower(Follower):
    """Mirrors the whole state and filters here, so `event.state` is as for a local partner."""

    def __init__(self, service: Endpoint, options: WatchOptions, open: Opener) -> None:
        kind = service.type
        self._open = open
        self._unchecked_path = options.path if kind is None else None
        self._query, local = _divide(options)
        shape, parse = (kind.state, kind.typed_body) if kind else (JSON, None)
        super().__init__(service.url, Mirror(service.name, shape, Clock(), parse=parse), local)

    async def _connect(self) -> None:
        if self._unchecked_path:  # only the node knows whether its state has such a field
            async with self._open({"path": self._unchecked_path}, None):
                self._unchecked_path = None
        async with self._open(self._query, self._since) as chunks:
            self._connected()
            decoder = sse.Decoder()
            async for chunk in chunks:
                for frame in decoder.feed(chunk):
                    document = json.decode(frame.data, REPLY_DEPTH)
                    if frame.kind == "end":
                        if "problem" in document:
                            self._mirror.close("failed", Fault.from_json(document["problem"]))
                        elif document["end"] != "stopping":
                            self._mirror.close(str(document["end"]))
                        return
                    if not self._receive(document, frame.id, filtered=bool(self._query)):
                        return
                    if self.subscription.depth >= _BACKLOG:
                        await asyncio.sleep(0)


def _divide(options: WatchOptions) -> tuple[dict[str, str], WatchOptions]:
    """The options that the node applies, and those that are applied here."""
    query, local = {}, replace(options, xpath=None)
    if options.xpath:  # it runs over the XML state, which only the node can make
        query["xpath"] = options.xpath
    if options.min_interval and not (options.messages or options.kinds or options.path):
        query["min_interval"] = str(options.min_interval)  # it saves the link the traffic
        local = replace(local, min_interval=0.0)
    return query, local
