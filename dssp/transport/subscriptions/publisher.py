"""Answers SUBSCRIBE for every service of a node."""

import asyncio
import contextlib
import contextvars
import secrets
from datetime import UTC, datetime

from ...access import Access, Caller
from ...codec.soap.envelope import WSA
from ...codec.soap.notifications import SubscriptionCheck
from ...core.events.subscription import Subscription
from ...core.host.host import Host
from ...core.host.transaction import detach
from ...core.model.call import Call
from ...core.model.clock import Clock
from ...core.model.faults import DuplicateSubscriber, InvalidValue, UnknownService, Unreachable
from ...core.model.generic import Subscribe, Subscribed, WatchOptions
from ...core.model.state import State, replace
from ...core.node.node import Node
from ...core.service.service import Service
from ...core.service.spec import Spec
from ..outbound import Outbound, checked_url
from ..replies import NO_EVENT
from .messages import SubscriptionState
from .push import post
from .wire import render_notice

#: The version of WS-Addressing in the SUBSCRIBE that is being answered.
addressing = contextvars.ContextVar("addressing", default=WSA)


def end_time(clock: Clock, expiration: datetime | None, duration: float | None) -> datetime | None:
    """The earlier of a time and a duration from now."""
    ends = []
    if expiration is not None and expiration.year > 1:  # .NET's way to say "none"
        if expiration.timestamp() <= clock.time():
            raise InvalidValue("this time has already passed", path="/expiration")
        ends.append(expiration)
    if duration is not None:
        try:
            ends.append(datetime.fromtimestamp(clock.time() + duration, UTC))
        except (OverflowError, ValueError, OSError):
            raise InvalidValue("this is too long: leave it out", path="/duration") from None
    return min(ends, default=None)


def _options(request: Subscribe) -> WatchOptions:
    """The filters. The manager keeps the time itself, since that can be renewed and stored."""
    shared = set(WatchOptions.__struct_fields__) - {"count", "duration"}
    count = request.notification_count or None  # MRDS sends 0 for no limit
    return WatchOptions(count=count, **{name: getattr(request, name) for name in shared})


class Publisher:
    """Starts a `manager` service for each subscription, which then `claim`s it."""

    def __init__(
        self, node: Node, outbound: Outbound, access: Access | None, manager: type[Service]
    ) -> None:
        self._manager = manager
        self._access = access
        self.outbound = outbound
        self._node = node
        self._subscribers: set[tuple[Host, str]] = set()
        self._starting: dict[str, tuple[Host, Subscription]] = {}
        self._retiring: set[asyncio.Task[None]] = set()

    async def __call__(self, host: Host, request: Subscribe, call: Call) -> Subscribed:
        node = self._node
        request = replace(request, subscriber=request.subscriber.strip())
        expiration = end_time(node.clock, request.expiration, request.duration)
        self._check_subscriber(host, request.subscriber, call)
        name = f"subscriptions/{secrets.token_hex(16)}"  # whoever knows the URL can end it
        subscription = node.subscribe(host.name, _options(request), call)
        self._register(host, request.subscriber, subscription)
        if credential := call.caller.credential if isinstance(call.caller, Caller) else None:
            subscription.on_end.append(credential.on_revoke(lambda: subscription.close("revoked")))
        state = SubscriptionState(
            publisher=host.name,
            subscriber=request.subscriber,
            request=request,
            addressing=addressing.get(),
            maker=credential.fingerprint if credential else "",
            expiration=expiration,
        )
        guard = host.spec.guarded_as or (host.name, "SUBSCRIBE")
        spec = Spec(
            name,
            self._manager,
            state,
            persist=bool(request.retry_for),
            created=True,
            listed=False,
            guarded_as=guard,
        )
        self._starting[name] = host, subscription
        try:
            if request.verify and request.subscriber:
                await self._verify(host, state)
            await node.start([spec])
        except BaseException:
            subscription.close()
            raise
        finally:
            del self._starting[name]
        return Subscribed(subscription_manager=node.url_of(name), subscriber=request.subscriber)

    def _check_subscriber(self, host: Host, subscriber: str, call: Call) -> None:
        if not subscriber:
            return
        try:
            checked_url(subscriber)
        except InvalidValue as fault:
            raise fault.within("subscriber") from None
        if call.caller is not None:
            call.caller.check_url(subscriber)
        if (host, subscriber) in self._subscribers:
            raise DuplicateSubscriber(
                f"{subscriber} already subscribes to {host.name}: DROP its subscription manager"
            )

    def _register(self, host: Host, subscriber: str, subscription: Subscription) -> None:
        if subscriber and subscription.ended is None:
            self._subscribers.add((host, subscriber))
            subscription.on_end.append(lambda: self._subscribers.discard((host, subscriber)))

    async def _verify(self, host: Host, state: SubscriptionState) -> None:
        check = render_notice(SubscriptionCheck(), "SUBMIT", host, state.request)
        try:
            await post(self.outbound, state, [check])
        except Unreachable as fault:
            problem = f"the subscriber failed its check: {fault}"
            raise InvalidValue(problem, path="/subscriber") from None

    def claim(self, name: str, state: SubscriptionState) -> tuple[Host, Subscription]:
        """The publisher and subscription of a manager that is new, or is back from the store."""
        if name in self._starting:
            return self._starting[name]
        host = self._node.hosts.get(state.publisher)
        credential = (self._access or Access()).credential_state_of(state.maker)
        if host is None or credential is None:  # only the backlog remains
            host = Host(self._node.env, Spec(state.publisher, Service), State(), self._node.changed)
            subscription = host.subscribe(WatchOptions())
            subscription.close("dropped" if credential else "revoked")
            return host, subscription
        options = _options(state.request)
        left = None if options.count is None else options.count - state.taken
        subscription = host.subscribe(replace(options, since=NO_EVENT, count=left))
        subscription.on_end.append(credential.on_revoke(lambda: subscription.close("revoked")))
        if left is not None and left <= 0:
            subscription.close("count")
        self._register(host, state.subscriber, subscription)
        return host, subscription

    def retire(self, name: str) -> None:
        """Drop a manager, from a task that its own end does not cancel."""

        async def drop() -> None:
            with contextlib.suppress(UnknownService):
                await self._node.drop(name)

        detach(drop(), self._retiring)
