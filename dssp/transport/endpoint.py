"""What the plain HTTP client and the SOAP client have in common."""

import abc
import asyncio
import contextvars

from yarl import URL

from ..core.events.subscription import Subscription
from ..core.model.generic import WatchOptions
from ..core.service.contract import ServiceType
from ..core.service.endpoint import Endpoint
from .follower import Follower
from .stamps import clock_of


class UrlEndpoint(Endpoint):
    """A service at an http or https URL. Each subscription has a follower, in a task of its own."""

    #: Whether a watch waits for a node that it has never reached. A service's does, since nodes
    #: start in any order. A script's fails at once.
    waits_for_node = False

    def __init__(self, url: str, name: str, kind: ServiceType | None) -> None:
        self._url, self.name, self.type = url, name, kind
        self._clock = clock_of(str(URL(url).origin()))
        self._followers: dict[Follower, asyncio.Task[None]] = {}
        self._reachable = True

    @property
    def url(self) -> str:
        return self._url

    @property
    def reachable(self) -> bool:
        return self._reachable

    @abc.abstractmethod
    def _follower(self, options: WatchOptions) -> Follower: ...

    def subscribe(self, options: WatchOptions) -> Subscription:
        follower = self._follower(options)
        following = follower.follow(self.waits_for_node)
        task = asyncio.create_task(following, context=contextvars.Context())
        self._followers[follower] = task
        task.add_done_callback(lambda _: self._followers.pop(follower))
        return follower.subscription

    async def close(self) -> None:
        for follower in self._followers:
            follower.subscription.end("closed")
        if self._followers:
            await asyncio.wait(self._followers.values())
