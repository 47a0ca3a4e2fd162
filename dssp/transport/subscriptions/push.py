"""Delivery to a subscriber's URL: one POST at a time, in order."""

import contextlib
from collections.abc import Callable, Sequence

from ...core.model.clock import Clock
from ...core.model.faults import Unreachable
from ...core.model.generic import Subscribe
from ..outbound import Outbound
from .messages import Pending, SubscriptionState
from .outbox import Outbox
from .wire import package

_POST_SECONDS = 10.0
_FIRST_RETRY, _LONGEST_RETRY = 0.25, 30.0
_GIVE_UP_AFTER = 60.0  # of unbroken failure, outside reliable mode
_GONE, _TOO_LARGE = 410, 413
_BATCH_BYTES = 1_000_000  # many servers take no more than 1 MiB


class _Gone(Unreachable):
    """The subscriber has said that it wants no more."""


class _TooLarge(Unreachable):
    """The subscriber takes no body of this size."""


async def post(outbound: Outbound, to: SubscriptionState, batch: Sequence[Pending]) -> None:
    data, content_type = package(batch, to)
    status = await outbound.deliver(to.subscriber, data, content_type, _POST_SECONDS)
    if status == _TOO_LARGE:
        raise _TooLarge(f"{to.subscriber} answered HTTP 413: it does not take {len(data)} bytes")
    if not 200 <= status < 300:
        kind = _Gone if status == _GONE else Unreachable
        raise kind(f"{to.subscriber} answered HTTP {status}")


async def push(
    outbox: Outbox,
    to: SubscriptionState,
    outbound: Outbound,
    clock: Clock,
    report: Callable[[str], None],
) -> str | None:
    """Deliver until the subscription is over, or else return why delivery was given up."""
    request, failing_since, delay = to.request, None, _FIRST_RETRY
    most_bytes = _BATCH_BYTES
    while batch := await _next_batch(outbox, request, clock, most_bytes):
        try:
            await post(outbound, to, list(batch.values()))
        except _Gone:
            return "unsubscribed"
        except Unreachable as fault:
            if isinstance(fault, _TooLarge) and len(batch) > 1:
                most_bytes = sum(len(pending.body) for pending in batch.values()) // 2
                continue
            report(str(fault))
        else:
            outbox.acknowledge(max(batch))
            report("")
            failing_since, delay = None, _FIRST_RETRY
            continue
        if request.retry_for:
            deadline = batch[min(batch)].time + request.retry_for
        else:
            failing_since = failing_since or clock.time()
            deadline = failing_since + _GIVE_UP_AFTER
            outbox.resync()
            if outbox.subscription.ended is not None:
                return None
        if clock.time() >= deadline:
            return "unreachable"
        await clock.sleep(min(delay, deadline - clock.time() + 0.001))
        delay = min(2 * delay, _LONGEST_RETRY)
    return None


async def _next_batch(
    outbox: Outbox, request: Subscribe, clock: Clock, most_bytes: int
) -> dict[int, Pending]:
    await outbox.gather(1, request.batch)
    if request.batch_wait and 0 < len(outbox) < request.batch:
        with contextlib.suppress(TimeoutError):
            async with clock.timeout(request.batch_wait):
                await outbox.gather(request.batch, request.batch)
    return outbox.first(request.batch, most_bytes)
