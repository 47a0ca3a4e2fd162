"""`watch()` on a partner given by URL.

It collects by long polling, so the publisher need not be able to reach this node, and a restart
shows at once. Each watch has a subscription of its own, so its first state is never an old one.
"""

import asyncio
import contextlib
import functools
import logging
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from ...core.events.feed import Mirror
from ...core.events.subscription import Subscription
from ...core.model.call import Call
from ...core.model.faults import Fault, InsufficientResources, ServiceFailed, UnknownService
from ...core.model.frozen import MISSING
from ...core.model.generic import Drop, Subscribe, WatchOptions
from ...core.model.shapes import JSON
from ...core.model.state import replace
from ...core.node.node import Node
from ..subscriptions.messages import NO_EVENT, Collect

if TYPE_CHECKING:
    from .endpoint import SoapEndpoint

_log = logging.getLogger("dssp")
_POLL_SECONDS = 5.0
_FIRST_RETRY, _LONGEST_RETRY = 0.1, 2.0


class Follower:
    def __init__(self, endpoint: "SoapEndpoint", node: Node, options: WatchOptions) -> None:
        kind = endpoint.type
        self._endpoint = endpoint
        self._mirror = Mirror(
            endpoint.name,
            kind.state if kind else JSON,
            node.clock,
            functools.partial(node.env.xpath, kind) if kind else None,
            kind.typed_body if kind else None,
        )
        # Filters run here, on a whole mirror, but only its owner has an unknown type's XML.
        self._xpath = None if kind else options.xpath
        self._since = NO_EVENT if options.since else None
        self.subscription = Subscription(
            self._mirror, options if kind else replace(options, xpath=None)
        ).start()
        self.opened = asyncio.Event()  # the first attempt to subscribe is over
        self._manager: str | None = None
        self._cursor = 0

    async def follow(self) -> None:
        """Keep the mirror up until its subscription ends, then tell the publisher."""
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None) as scope:
                    if self.subscription.ended is None:
                        self.subscription.on_end.append(stop := lambda: scope.reschedule(0))
                        try:
                            await self._keep_up()
                        finally:
                            with contextlib.suppress(ValueError):
                                self.subscription.on_end.remove(stop)
        except Fault as fault:
            self._mirror.close("failed", fault)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            problem = f"{self._endpoint.url} sent a malformed event: {error!r}"
            self._mirror.close("failed", ServiceFailed(problem))
        finally:
            self.opened.set()
        await self._unsubscribe()

    async def _keep_up(self) -> None:
        delay = 0.0
        while self.subscription.ended is None:
            try:
                if self._manager is None:
                    await self._subscribe()
                await self._collect()
                delay = 0.0
            except (ServiceFailed, InsufficientResources, UnknownService) as fault:
                if isinstance(fault, UnknownService):  # the node has restarted, or is starting
                    self._manager = None
                if not delay:
                    _log.warning("watching %s: %s. Trying again", self._endpoint.url, fault)
                self.opened.set()
                delay = min(max(2 * delay, _FIRST_RETRY), _LONGEST_RETRY)
                await asyncio.sleep(delay)

    async def _subscribe(self) -> None:
        await self._endpoint.check_contract()
        request = Subscribe(xpath=self._xpath, since=self._since)
        reply = await self._endpoint.send(request, Call())
        # Only the path is taken, so that this node's token goes nowhere but to the partner's node.
        path = urlsplit(reply.subscription_manager).path
        self._manager = urlsplit(self._endpoint.url)._replace(path=path, query="").geturl()
        self._cursor = 0
        self.opened.set()

    async def _collect(self) -> None:
        request = Collect(after=self._cursor, wait=_POLL_SECONDS)
        reply = await self._endpoint.send(request, Call(timeout=2 * _POLL_SECONDS), self._manager)
        self._cursor = reply.cursor
        if not all(map(self._receive, reply.events)):
            self._since = NO_EVENT
            await self._unsubscribe()
        elif reply.ended == "dropped":
            self._mirror.close("dropped")
        elif reply.ended == "failed":
            raise Fault(f"{self._endpoint.url} ended the subscription: {reply.error}")
        elif reply.ended is not None:
            raise UnknownService(f"the subscription has ended ({reply.ended})")

    def _receive(self, event: Any) -> bool:
        epoch = event["id"].rpartition("-")[0]
        try:
            received = self._mirror.receive(event, epoch, filtered=self._xpath is not None)
        except Fault as fault:
            fault.detail += f" (in the state of {self._endpoint.url})"
            raise
        if self._mirror.state is not MISSING:
            self._since = self._mirror.id
        return received

    async def _unsubscribe(self) -> None:
        manager, self._manager = self._manager, None
        if manager is not None:
            with contextlib.suppress(Fault):  # one that nobody collects from ends by itself
                await self._endpoint.send(Drop(), Call(timeout=1.0), manager)
