"""`watch()` over SOAP: SUBSCRIBE, then long polls of the subscription manager.

With polling, the publisher need not be able to reach this node, and a restart shows at once.
Each watch has a subscription of its own, so its first state is never an old one.
"""

import contextlib
import functools
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlsplit

from ...core.events.feed import Mirror
from ...core.model.call import Call
from ...core.model.faults import Fault, UnknownService
from ...core.model.generic import Drop, Request, Subscribe, WatchOptions
from ...core.model.shapes import JSON
from ...core.model.state import replace
from ...core.node.node import Node
from ...core.service.endpoint import Endpoint
from ..follower import Follower
from ..subscriptions.messages import Collect

_POLL_SECONDS = 5.0

Sender = Callable[[Request, Call, str], Awaitable[Any]]  # the text is the URL to send to


class SoapFollower(Follower):
    def __init__(self, service: Endpoint, options: WatchOptions, node: Node, send: Sender) -> None:
        # Filters run here, on the whole state, but only the publisher has an unknown type's XML.
        if kind := service.type:
            xpath = functools.partial(node.env.xpath, kind)
            mirror = Mirror(service.name, kind.state, node.clock, xpath, kind.typed_body)
            self._xpath = None
        else:
            mirror = Mirror(service.name, JSON, node.clock)
            self._xpath, options = options.xpath, replace(options, xpath=None)
        super().__init__(service.url, mirror, options)
        self._send = send
        self._manager: str | None = None  # kept through an outage, so that polling can go on
        self._cursor = 0

    async def _connect(self) -> None:
        manager = self._manager = self._manager or await self._subscribe()
        self.opened.set()
        with contextlib.suppress(UnknownService):  # the manager is gone, as after a restart
            while await self._collect(manager):
                pass
            await self._disconnect()
        self._manager = None

    async def _subscribe(self) -> str:
        reply = await self._send(Subscribe(xpath=self._xpath, since=self._since), Call(), self._url)
        self._cursor = 0
        # Only the path is taken, so that this node's token goes nowhere but to the partner's node.
        path = urlsplit(reply.subscription_manager).path
        return urlsplit(self._url)._replace(path=path, query="").geturl()

    async def _collect(self, manager: str) -> bool:
        """One long poll. Returns whether this subscription is good for another."""
        request = Collect(after=self._cursor, wait=_POLL_SECONDS)
        reply = await self._send(request, Call(timeout=2 * _POLL_SECONDS), manager)
        self._connected()
        self._cursor = reply.cursor
        if not all(self._receive(each, each["id"], bool(self._xpath)) for each in reply.events):
            return False
        if reply.ended == "dropped":
            self._mirror.close("dropped")
        elif reply.ended == "failed":
            raise Fault(f"{self._url} ended the subscription: {reply.error}")
        return reply.ended is None

    async def _disconnect(self) -> None:
        if self._manager is not None:
            with contextlib.suppress(Fault):  # one that nobody collects from ends by itself
                await self._send(Drop(), Call(timeout=1.0), self._manager)
