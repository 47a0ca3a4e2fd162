"""A stream of a remote service's events, which this node's subscribers share.

There is one of every event, and one for `latest` readers. The publisher merges that one's events
whenever the link falls behind.
"""

import asyncio
import functools
import itertools
from collections.abc import Callable
from typing import Any

import msgspec

from ...core.events.mirror import Mirror
from ...core.events.subscription import Subscription
from ...core.model.aside import aside
from ...core.model.faults import (
    Fault,
    InsufficientResources,
    ServiceFailed,
    UnknownService,
    Unreachable,
)
from ...core.model.generic import WatchOptions
from ...core.node.node import Node
from ...core.service.contract import ServiceType
from ..replies import mirror_of
from .channel import Channel
from .frames import POLL_SECONDS, Action, Answer, Events, Following, Request
from .inbox import Inbox, Parcel
from .peer import Peer

_AGAIN_SECONDS = 0.1
_POLL_TIMEOUT = POLL_SECONDS + 55  # the largest state over a poor link
_MISREAD = (Fault, ValueError, KeyError, TypeError, AttributeError)
_ids = itertools.count(1)

Position = tuple[str, int]  # an epoch and a revision


class Stream:
    """A new subscriber is held back until the mirror has every revision that replies reported.

    Otherwise a watch begun after a command could start from the state before that command.
    """

    def __init__(
        self, node: Node, peer: Peer, service: str, latest: bool, closed: Callable[[], object]
    ) -> None:
        self._node, self._peer, self._service, self._closed = node, peer, service, closed
        self._latest = latest
        self._mirrors: dict[ServiceType | None, Mirror] = {}
        self._subscriptions: set[Subscription] = set()
        self._following = Following()
        self._at: Position | None = None  # of the last event taken
        self._reported: Position | None = None  # the latest in any reply
        self._held: dict[Subscription, Position | None] = {}  # and what each waits for
        self._task: asyncio.Task[None] | None = None
        self._inbox = Inbox()

    def subscribe(self, name: str, kind: ServiceType | None, options: WatchOptions) -> Subscription:
        mirror = self._mirrors.get(kind) or mirror_of(name, kind, self._node)
        try:
            subscription = Subscription(mirror, options)
        except Fault:
            if not self._subscriptions:
                self._closed()
            raise
        self._subscriptions.add(subscription)
        subscription.on_end.append(lambda: self._unsubscribed(subscription))
        self._held[subscription] = self._reported
        if kind not in self._mirrors:
            self._mirrors[kind] = mirror
            self._restart()
        self._admit()
        return subscription

    @property
    def reported_revision(self) -> int:
        return self._reported[1] if self._reported else 0

    def reached(self, at: Position) -> None:
        if self._reported is None or at[0] != self._reported[0] or at[1] > self._reported[1]:
            self._reported = at

    def _restart(self) -> None:
        """Start from the whole state, as it is before any write that the caller makes next."""
        if self._task is None:
            self._peer.listeners.append(self._link_changed)
        self._stop()
        self._following = Following(str(next(_ids)), catching_up=True, latest=self._latest)
        self._at = None
        self._post("follow")
        self._task = asyncio.create_task(self._collect())

    def _stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            self._inbox.close()
            self._inbox = Inbox()
            self._post("unfollow")

    def _post(self, action: Action) -> None:
        if self._peer.channel is not None:
            request = Request(self._service, action=action, route="quick")
            request.binary = self._peer.channel.is_binary
            self._peer.channel.post(request, msgspec.json.encode(self._following))

    def _link_changed(self) -> None:
        self._following.catching_up = True
        self._hold_until(None)

    async def _collect(self) -> None:
        while self._task is asyncio.current_task():  # which a last reply may have replaced
            channel = await self._peer.reachable()
            try:
                await self._poll(channel)
            except (Unreachable, InsufficientResources):
                self._following.catching_up = True
                await asyncio.sleep(_AGAIN_SECONDS)
            except UnknownService as fault:
                self.close("dropped", None if self._at else fault)
            except Fault as fault:
                self.close("failed", fault)

    async def _poll(self, channel: Channel) -> None:
        inbox = self._inbox
        self._following.since = self._at and f"{self._at[0]}-{self._at[1]}"
        self._following.offset = inbox.offset
        channel.allow_large_reply(
            request := Request(self._service, action="collect", route="events")
        )
        body = msgspec.json.encode(self._following)
        take = functools.partial(self._take, inbox, request.binary)
        try:
            take(*await channel.call(request, body, _POLL_TIMEOUT, take))
        except Fault:
            await inbox.settled()
            raise
        await inbox.settled()  # or the next poll would ask for what has already come

    def _take(self, inbox: Inbox, is_binary: bool, answer: Answer, payload: bytes) -> None:
        if inbox is not self._inbox:
            return
        if self._following.catching_up and answer.at is not None:
            self._following.catching_up = False
            if self._at is not None:
                self._hold_until(answer.at)
        try:
            inbox.add(answer, payload, is_binary)
            while inbox is self._inbox and (parcel := inbox.next_quick(None in self._mirrors)):
                batch = parcel.open()
                for document in batch.events:
                    fits = (
                        mirror.receive(document, batch.epoch, filtered=self._latest)
                        for mirror in self._behind(document, batch.epoch)
                    )
                    if not self._applied(document, batch.epoch, all(fits)):
                        return
                self._end_of(batch)
        except _MISREAD as error:
            self._fail(error)
        if inbox is self._inbox:
            inbox.work_through(self._take_large)
            self._admit()

    async def _take_large(self, parcel: Parcel) -> None:
        """`_take` for a parcel that is opened and applied off the event loop."""
        try:
            batch = await aside(parcel.open)
            for document in batch.events:
                fits = [
                    await mirror.receive_large(document, batch.epoch, filtered=self._latest)
                    for mirror in self._behind(document, batch.epoch)
                ]
                if not self._applied(document, batch.epoch, all(fits)):
                    return
            self._end_of(batch)
            self._admit()
        except _MISREAD as error:
            self._fail(error)

    def _end_of(self, batch: Events) -> None:
        if batch.ended == "dropped":
            self._admit()
            self.close("dropped")

    def _fail(self, error: Exception) -> None:
        detail = f'{self._service} on node "{self._peer.name}" is not what this node expects'
        self.close("failed", ServiceFailed(f"{detail}: {error}"))

    def _hold_until(self, at: Position | None) -> None:
        """Set what held subscribers wait for, since a break voids the revisions before it."""
        self._reported = at
        self._held = dict.fromkeys(self._held, at)

    def _behind(self, document: dict[str, Any], epoch: str) -> list[Mirror]:
        at = epoch, document["revision"]
        return [each for each in self._mirrors.values() if (each.epoch, each.revision) != at]

    def _applied(self, document: dict[str, Any], epoch: str, fits: bool) -> bool:
        """Note that the mirrors have taken an event, or start again if it did not fit them."""
        if not fits:
            self._restart()
            return False
        if self._reported is not None and self._reported[0] != epoch and document["resync"]:
            self._hold_until(None)
        self._at = epoch, document["revision"]
        if self._held:
            self._admit()
        return True

    def _admit(self) -> None:
        at = self._at
        if at is None or self._following.catching_up:
            return
        for subscription, needed in list(self._held.items()):
            if needed is None or (at[0] == needed[0] and at[1] >= needed[1]):
                self._held.pop(subscription, None)
                subscription.start()

    def _unsubscribed(self, subscription: Subscription) -> None:
        self._subscriptions.discard(subscription)
        self._held.pop(subscription, None)
        if not self._subscriptions:
            self.close("closed")

    def close(self, reason: str, fault: Fault | None = None) -> None:
        if self._task is None:
            return
        self._stop()
        self._task = None
        self._mirrors.clear()
        self._peer.listeners.remove(self._link_changed)
        self._closed()
        for subscription in list(self._subscriptions):
            subscription.end(reason, fault)
