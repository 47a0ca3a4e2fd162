"""What the plain HTTP client and the SOAP client have in common: watches that reconnect."""

import abc
import asyncio
import logging
import random
from typing import Any

import anyio
from yarl import URL

from ..core.events.subscription import Subscription
from ..core.host.transaction import detach
from ..core.model.clock import Clock
from ..core.model.faults import Fault, InsufficientResources, ServiceFailed, UnknownService
from ..core.model.generic import WatchOptions
from ..core.model.shapes import JSON
from ..core.model.sizes import is_large
from ..core.node.node import Node
from ..core.service.contract import ServiceType
from ..core.service.endpoint import Endpoint
from .replies import NO_EVENT, mirror_of
from .stamps import clock_of

log = logging.getLogger("dssp")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
#: A node that restarts listens a moment before it has its services.
_MISSING_SECONDS = 10.0


class UrlEndpoint(Endpoint):
    """A service at an http or https URL. Each subscription has a follower, in a task of its own."""

    #: Whether it is a service's partner, and not a script's. See `Follower`.
    is_partner = False
    url = ""
    reachable = True

    def __init__(self, url: str, name: str, kind: ServiceType | None) -> None:
        self.url, self.name, self.type = url, name, kind
        self._clock = clock_of(str(URL(url).origin()))
        self._followers: dict[Follower, asyncio.Task[None]] = {}

    @abc.abstractmethod
    def _follower(self, options: WatchOptions) -> "Follower": ...

    def subscribe(self, options: WatchOptions) -> Subscription:
        follower = self._follower(options)
        task = self._followers[follower] = detach(follower.follow())
        task.add_done_callback(lambda _: self._followers.pop(follower))
        return follower.subscription

    async def close(self) -> None:
        for follower in self._followers:
            follower.subscription.end("closed")
        if self._followers:
            await asyncio.wait(self._followers.values())


class Follower(abc.ABC):
    """Feeds one subscription from a mirror of a remote state. A subclass makes the connection.

    It retries through any outage, and resumes with no gap or with a marked resync. A refusal ends
    it. A service's watch never gives up otherwise, since its requests would work again while it
    heard nothing. A script's fails if it cannot begin, and ends if its service stays missing.
    """

    def __init__(self, service: UrlEndpoint, options: WatchOptions, node: Node | None) -> None:
        self._mirror = mirror_of(service.name, service.type, node)
        self.subscription = Subscription(self._mirror, options).start()
        self.opened = asyncio.Event()  # the first attempt to subscribe is over
        self._url, self._is_partner = service.url, service.is_partner
        self._clock = Clock()  # a link keeps real time, even if the node does not
        self._since = NO_EVENT if options.since else None  # the event to resume after
        self._has_worked = False
        self._pause = _FIRST_PAUSE
        self._lost_at: float | None = None
        self._missing_since: float | None = None

    @abc.abstractmethod
    async def _connect(self) -> None:
        """Call `_connected`, then `_receive` for each event. Return to be called again."""

    async def _disconnect(self) -> None:  # noqa: B027
        """Tell the publisher that the subscription is over."""

    async def follow(self) -> None:
        """Run until the subscription ends."""
        with anyio.CancelScope() as scope:
            self.subscription.on_end.append(scope.cancel)
            while self.subscription.ended is None:
                try:
                    await self._connect()
                except Fault as fault:
                    self._failed(fault)
                except Exception as error:
                    problem = f"the events of {self._url} cannot be read: {error!r}"
                    self._mirror.close("failed", ServiceFailed(problem))
                self.opened.set()
                await self._clock.sleep(self._pause * random.uniform(0.5, 1))
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self.opened.set()
        await self._disconnect()

    def _failed(self, fault: Fault) -> None:
        now = self._clock.now()
        is_missing = isinstance(fault, UnknownService)
        is_outage = is_missing or isinstance(fault, ServiceFailed | InsufficientResources)
        self._missing_since = (self._missing_since or now) if is_missing else None
        is_gone = self._missing_since is not None and now - self._missing_since > _MISSING_SECONDS
        if not (is_outage and (self._has_worked or self._is_partner)):
            self._mirror.close("failed", fault)
        elif is_gone and not self._is_partner:
            self._mirror.close("dropped")
        elif self._lost_at is None:
            self._lost_at = now
            log.warning("cannot watch %s, and will keep trying: %s", self._url, fault)

    def _connected(self) -> None:
        if self._lost_at is not None:
            log.warning("%s is back after %.1f s", self._url, self._clock.now() - self._lost_at)
        self._has_worked, self._pause = True, _FIRST_PAUSE
        self._lost_at = self._missing_since = None

    async def _receive(self, event: Any, id: str, filtered: bool, *, small: bool = False) -> bool:
        """Apply an event. False means a gap: subscribe again, which brings the whole state."""
        mirror, epoch = self._mirror, id.rpartition("-")[0]
        try:
            if not small and is_large(event, binary=mirror.shape is not JSON):
                fits = await mirror.receive_large(event, epoch, filtered=filtered)
            else:
                fits = mirror.receive(event, epoch, filtered=filtered)
        except Fault as fault:
            fault.detail += f" (in the state of {self._url})"
            raise
        self._since = id if fits else NO_EVENT
        return fits
