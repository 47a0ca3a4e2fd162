"""The subscription manager (DSSP 5.10): one unlisted service for each subscription."""

import asyncio
import contextlib
from collections.abc import Sequence
from datetime import datetime
from typing import Any, cast

from ...codec import json
from ...codec.soap.notifications import SubscriptionEnded
from ...core.model.aside import aside_if
from ...core.model.faults import Fault, InvalidValue, Refused
from ...core.node.node import NodeService
from ...core.service.service import on
from .messages import Collect, Collected, Pending, Renew, Renewed, SubscriptionState
from .outbox import Outbox
from .publisher import Publisher, end_time
from .push import post, push
from .wire import render_notice

_IDLE_SECONDS = 300.0
_SHORTEST_SLEEP = 1.0
_EVENT_DEPTH = 110


def _decode(texts: Sequence[str]) -> tuple[Any, ...]:
    return tuple(json.decode(text, _EVENT_DEPTH) for text in texts)


class SubscriptionManager(NodeService[SubscriptionState]):
    """One subscription. GET shows it, Renew extends it, and DROP ends it."""

    contract = "urn:dssp:subscription"

    async def on_start(self) -> None:
        self._publisher = cast(Publisher, self._node.subscribe_handler)
        self._request = request = self.state.request
        self._source, subscription = self._publisher.claim(self.name, self.state)
        self._outbox = Outbox(subscription, self._source, self.state, self._record)
        self._last_cursor = 0  # in a reply to Collect
        self._collecting = 0
        self._collected_at = self.clock.now()
        self._end_announced = not (request.end_notice and request.subscriber)
        self._quiet = asyncio.Event()  # nothing more is about to be sent
        self._source.on_closing.append(self._flush)
        self._expire_at(self.state.expiration)

    async def run(self) -> None:
        request = self._request
        if request.retry_for:
            self.spawn(self._fill_backlog())
        if request.subscriber:
            outbound = self._publisher.outbound
            gave_up = await push(self._outbox, self.state, outbound, self.clock, self._report)
        else:
            gave_up = await self._until_abandoned()
        self._outbox.close()
        if gave_up == "unreachable":
            self.log.warning(
                "gave up on a subscriber of %s: %s", self._source.name, self.state.error
            )
        await self._announce_end(gave_up or self._end_reason())
        self._quiet.set()
        if not self._node.safety.closing:
            self._publisher.retire(self.name)

    async def on_stop(self) -> None:
        if hasattr(self, "_outbox"):
            reason = "shutdown" if self._node.safety.closing else "unsubscribed"
            self._outbox.close(reason)
            self._source.on_closing.remove(self._flush)
            await self._announce_end(self._end_reason())
            self._quiet.set()

    @on
    async def _renew(self, request: Renew) -> Renewed:
        if self._outbox.subscription.ended is not None:
            raise Refused(f"the subscription has ended ({self._end_reason()}): subscribe again")
        expiration = end_time(self.clock, request.expiration, request.duration)
        self.change(expiration=expiration)
        self._expire_at(expiration)
        return Renewed(expiration=expiration)

    @on
    async def _collect(self, request: Collect) -> Collected:
        outbox = self._outbox
        if self._request.subscriber:
            raise Refused("this subscription posts to its subscriber; give none, to collect")
        after = self._last_cursor if request.after is None else request.after
        if after > outbox.taken:
            raise InvalidValue(f"no cursor past {outbox.taken} has been given out", path="/after")
        outbox.acknowledge(after)
        self._collecting += 1
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(request.wait):  # the connection's time, not the node's
                    await outbox.gather(1, request.limit)
        finally:
            self._collecting -= 1
            self._collected_at = self.clock.now()
        batch = outbox.first(request.limit)
        over = outbox.finished and len(batch) == len(outbox)
        self._last_cursor = cursor = max(batch, default=after)
        if self._host.revisions.stored:
            await self._node.env.commits.settled()  # or a crash could give the cursor out again
        fault, texts = outbox.subscription.fault, [pending.body for pending in batch.values()]
        large = sum(map(len, texts)) > json.LARGE_BYTES
        return Collected(
            cursor=cursor,
            events=await aside_if(large, _decode, texts),
            ended=self._end_reason() if over else None,
            error=str(fault) if over and fault else None,
        )

    def _expire_at(self, expiration: datetime | None) -> None:
        left = None if expiration is None else max(expiration.timestamp() - self.clock.time(), 0)
        self._outbox.subscription.renew(left)

    def _record(self, number: int, pending: Pending | None) -> None:
        def write() -> None:
            if pending is not None:
                self.change(taken=number)
                if self._request.retry_for:
                    self.put_entry(("backlog", number), pending)
            elif self._request.retry_for:
                self.remove_entry(("backlog", number))

        self._node.at_once(write)  # also during Collect, which as a QUERY has no changes of its own

    def _report(self, error: str) -> None:
        if error != self.state.error:
            self.change(error=error)
        if error and self._outbox.subscription.ended is not None:
            self._quiet.set()

    async def _fill_backlog(self) -> None:
        while True:
            self._outbox.fill(self._node.limits.queue_length)
            await self._outbox.changed()

    async def _until_abandoned(self) -> str:
        patience = self._request.retry_for or _IDLE_SECONDS
        while True:
            left = self._collected_at + patience - self.clock.now()
            lasting = self.state.expiration is not None and not self._outbox.subscription.ended
            if left <= 0 and not (self._collecting or lasting):
                return "abandoned"
            await self.clock.sleep(max(left if left > 0 else patience, _SHORTEST_SLEEP))

    async def _flush(self) -> None:
        """The publisher is stopping, and its DROP response must be its last message (DSSP 3.2)."""
        if self._request.retry_for:
            await self._outbox.fill_fully(self._node.limits.queue_length)
        if not self._request.subscriber:
            return
        try:
            if not self.state.error:
                await self._quiet.wait()
        finally:
            if not (self._request.retry_for or self._quiet.is_set()):
                self._end_announced = True
                self._outbox.close()
                self._publisher.retire(self.name)

    def _end_reason(self) -> str:
        reason = self._outbox.subscription.ended or ""
        return "shutdown" if reason == "dropped" and self._node.safety.closing else reason

    async def _announce_end(self, reason: str) -> None:
        resumes = reason == "shutdown" and self._host.revisions.stored
        if self._end_announced or resumes:
            return
        self._end_announced = True
        notice = SubscriptionEnded(subscription_manager=self._host.url, reason=reason)
        pending = render_notice(notice, "DROP", self._source, self._request)
        with contextlib.suppress(Fault):  # best effort: the subscriber may be gone
            await post(self._publisher.outbound, self.state, [pending])
