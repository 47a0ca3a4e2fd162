"""The node as a `Partner` sees it."""

import asyncio
import copy
import hashlib
import secrets
from collections.abc import Awaitable, Mapping
from typing import Any

from msgspec.structs import replace

from ..events.subscription import Subscription
from ..host.host import Host
from ..host.stamping import new_stamp
from ..host.transaction import current
from ..model.call import LOCAL, Call, Stamp
from ..model.clock import instant
from ..model.faults import UnknownService, Unreachable
from ..model.generic import Request, WatchOptions
from ..safety.tracking import Trail
from ..service.contract import ServiceType
from .router import Router

# A call in the process need not suspend, so a tight loop of them would starve every other task.
_CALLS_BETWEEN_YIELDS = 64


class Route:
    """The way from an `owner` to one service. It fills in each request's `Call` for the router.

    A lease, a repeat and an intent each use a copy, whose stamps have some fields fixed.
    """

    _intent: Stamp
    _trail: Trail  # which the tracker keeps for as long as this does

    def __init__(
        self,
        router: Router,
        name: str,
        kind: ServiceType | None,
        owner: Host | None = None,
        call: Call = LOCAL,
    ) -> None:
        self.name = name
        self.clock = (owner or router).clock
        self._router = router
        self._kind = kind
        self._delegate = owner if owner is not None and owner.type.cls.delegates else None
        self._call = call
        self._fixed: Mapping[str, Any] = {}
        self._fixed_at = 0.0
        self._calls = 0

    @property
    def reachable(self) -> bool:
        try:
            return self._router.endpoint(self.name, self._kind).reachable
        except UnknownService:
            return False

    @property
    def local(self) -> Any:
        service = getattr(self._router.names.get(self.name), "service", None)
        return service if self._kind is None or isinstance(service, self._kind.cls) else None

    def request(self, message: Request, timeout: float | None = None) -> Awaitable[Any]:
        router, call = self._router, self._call_now() if self._delegate else self._call
        self._calls += 1
        yields = not self._calls % _CALLS_BETWEEN_YIELDS
        if yields or self._fixed:
            call = replace(call, stamp=self._stamp())  # now, since a stop may come while it yields
        if self.name not in router.hosts:
            handler = current.get()
            call = replace(call, timeout=timeout, via=handler.via() if handler else ())
            # A transport keeps its own time, and knows whether the request had left.
            if timeout is not None and not isinstance(router.endpoint(self.name, self._kind), Host):
                timeout = None
        if yields or timeout is not None:
            return self._request_within(timeout, yields, message, call)
        return router.request(self.name, message, call, self._kind)

    async def _request_within(
        self, timeout: float | None, yields: bool, message: Request, call: Call
    ) -> Any:
        if yields:
            await asyncio.sleep(0)
        request = self._router.request(self.name, message, call, self._kind)
        if timeout is None:
            return await request
        try:
            async with self.clock.timeout(timeout):
                return await request
        except TimeoutError:
            problem = f"{self.name} did not answer within {timeout:g} s"
            raise Unreachable(problem, maybe_applied=True) from None

    def subscribe(self, options: WatchOptions) -> Subscription:
        return self._router.subscribe(self.name, options, self._call_now(), self._kind)

    def _call_now(self) -> Call:
        """A delegating service acts for whoever it is answering."""
        handler = current.get()
        if handler is None or handler.host is not self._delegate or handler.call.caller is None:
            return self._call
        lease = self._call.lease or handler.call.lease
        return replace(self._call, caller=handler.call.caller, lease=lease)

    def _stamp(self) -> Stamp:
        stamp = replace(new_stamp(), **self._fixed)
        froze = self._fixed and self._router.safety.froze_since(self._fixed_at)
        return replace(stamp, void=True) if froze else stamp

    def _with_fixed(self, **fields: Any) -> "Route":
        other = copy.copy(self)
        other._fixed, other._fixed_at = {**self._fixed, **fields}, self._fixed_at or instant()
        return other

    def from_now_on(self) -> "Route":
        """A route whose requests all count as given at this moment, so any later halt ends them."""
        stamp = self._stamp()
        return self._with_fixed(began=stamp.began, since=stamp.since)

    def for_lease(self, holder: str) -> "tuple[Route, Route]":
        """Routes for a lease's renewals, and for its commands, which an ordinary halt leaves."""
        renewals = self.from_now_on()
        commands = self._with_fixed(began=renewals._fixed["began"])
        commands._call = replace(self._call, lease=holder)
        return renewals, commands

    def for_intent(self, sequence: str) -> "Route":
        """A route whose requests are tracked, for `progress` and `cancel`."""
        stamp, key = new_stamp(), secrets.token_hex(8)
        owner = hashlib.sha256(f"{self._router.id}/{sequence or key}".encode()).hexdigest()[:16]
        times = {"began": stamp.began, "since": stamp.since, "from_afar": stamp.from_afar}
        route = self._with_fixed(**times, owner=owner, sender="", intent=key)
        route._intent = replace(stamp, **route._fixed)
        route._trail = self._router.intents.trail(route._intent)
        return route

    async def progress(self) -> float | None:
        return await self._router.intents.progress(self._intent)

    async def cancel(self) -> None:
        await self._router.intents.cancel(self._intent)
