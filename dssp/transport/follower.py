"""The reconnect loop behind `watch()` on a service given by URL, over plain HTTP or SOAP."""

import abc
import asyncio
import logging
import random
from typing import Any

import anyio

from ..core.events.feed import Mirror
from ..core.events.subscription import Subscription
from ..core.model.clock import Clock
from ..core.model.faults import Fault, InsufficientResources, ServiceFailed, UnknownService
from ..core.model.generic import WatchOptions
from .replies import NO_EVENT

log = logging.getLogger("dssp")

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
#: A node that restarts listens a moment before it has its services.
_MISSING_SECONDS = 10.0


class Follower(abc.ABC):
    """Feeds one subscription from a mirror of a remote state. A subclass makes the connection.

    Once it has worked, it retries through any outage, and resumes with no gap or with a marked
    resync. It gives up only if it is refused, or if the node keeps saying that it has no such
    service, which must then have been dropped during the outage.
    """

    def __init__(self, url: str, mirror: Mirror, options: WatchOptions) -> None:
        self.subscription = Subscription(mirror, options).start()
        self.opened = asyncio.Event()  # the first attempt to subscribe is over
        self._url, self._mirror = url, mirror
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

    async def follow(self, wait_for_node: bool) -> None:
        """Run until the subscription ends. Only with `wait_for_node` may it begin in an outage."""
        with anyio.CancelScope() as scope:
            self.subscription.on_end.append(scope.cancel)
            while self.subscription.ended is None:
                try:
                    await self._connect()
                except Fault as fault:
                    self._failed(fault, may_retry=self._has_worked or wait_for_node)
                except Exception as error:
                    problem = f"the events of {self._url} cannot be read: {error!r}"
                    self._mirror.close("failed", ServiceFailed(problem))
                self.opened.set()
                await self._clock.sleep(self._pause * random.uniform(0.5, 1))
                self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        self.opened.set()
        await self._disconnect()

    def _failed(self, fault: Fault, may_retry: bool) -> None:
        now = self._clock.now()
        is_missing = isinstance(fault, UnknownService)
        is_outage = is_missing or isinstance(fault, ServiceFailed | InsufficientResources)
        self._missing_since = (self._missing_since or now) if is_missing else None
        if not (is_outage and may_retry):
            self._mirror.close("failed", fault)
        elif self._missing_since and now - self._missing_since > _MISSING_SECONDS:
            self._mirror.close("dropped", None if self._has_worked else fault)
        elif self._lost_at is None:
            self._lost_at = now
            log.warning("cannot watch %s, and will keep trying: %s", self._url, fault)

    def _connected(self) -> None:
        if self._lost_at is not None:
            log.warning("%s is back after %.1f s", self._url, self._clock.now() - self._lost_at)
        self._has_worked, self._pause = True, _FIRST_PAUSE
        self._lost_at = self._missing_since = None

    def _receive(self, event: Any, id: str, filtered: bool) -> bool:
        """Apply an event. False means a gap: subscribe again, which brings the whole state."""
        try:
            fits = self._mirror.receive(event, id.rpartition("-")[0], filtered=filtered)
        except Fault as fault:
            fault.detail += f" (in the state of {self._url})"
            raise
        self._since = id if fits else NO_EVENT
        return fits
