"""The events of this node's services, on their way to the nodes that follow them.

A follower long-polls: the events are the replies to its query, so they reach only the node that
was allowed to ask. Each poll carries a bounded amount. Between two, events wait in an ordinary
subscription, whose queue overflows into a resync: a stalled follower holds up nothing.
"""

import functools
from collections import deque
from collections.abc import Callable
from typing import Any

import msgspec

from ...access import Caller
from ...core.model.call import Call
from ...core.model.faults import InvalidValue
from ...core.model.generic import WatchOptions
from ...core.node.node import Node
from .batches import BATCH_BYTES, FrameBatches, JsonBatches
from .exchange import Exchange
from .frames import POLL_SECONDS, Answer, Following, Request
from .shared_memory import FEWEST_BYTES

_POLL_BYTES, _FAST_POLL_BYTES = 256 * 1024, 2**20
_LINGER_SECONDS = 3 * POLL_SECONDS
_LINGER_PARTWAY_SECONDS = 60.0  # through a large event, which would have to start again

_Key = tuple[str, str, str, str]  # credential, origin, service, the follower's own id


class _Follower:
    def __init__(
        self,
        node: Node,
        batches: JsonBatches | FrameBatches,
        caller: Caller,
        gone: Callable[[], object],
    ) -> None:
        self._safety = node.safety
        self.batches, self._gone = batches, gone
        self._subscription = batches.events.subscription
        self._loop = node.loop
        self._poll: Exchange | None = None
        self._credit = 0
        # The sending thread uses these two as well.
        self._busy = False  # a reply is due to be made, or on its way
        self._has_more = False  # to be sent after that one
        self._timer = self._loop.call_later(_LINGER_SECONDS, self.close)
        batches.events.call_when_ready(self._wake)
        self._subscription.on_end.append(caller.credential.on_revoke(self.close))

    def collect(self, exchange: Exchange, *, is_new: bool) -> None:
        self._end_poll()
        # What has been sent can no longer be merged, so little may wait in the link's buffers.
        least = 0 if self._subscription.options.latest else _POLL_BYTES
        self._poll, self._credit = exchange, max(least, min(exchange.piece_bytes, _FAST_POLL_BYTES))
        self._timer.cancel()
        self._timer = self._loop.call_later(POLL_SECONDS, self._end_poll)
        if is_new:
            self._send(even_if_empty=True)  # so that the follower knows that it is up to date
        else:
            self._wake()

    def _wake(self) -> None:
        self._has_more = True
        if not self._busy and self._poll is not None:
            self._busy = True
            self._loop.call_soon(self._send)  # whatever else changes meanwhile shares the reply

    def _sent(self) -> None:
        """In the sending thread. Waking the loop for nothing would cost as much as the event."""
        self._busy = False
        if self._has_more:
            self._loop.call_soon_threadsafe(self._wake)

    def _send(self, *, even_if_empty: bool = False) -> None:
        self._busy = self._has_more = False
        if self._poll is None:
            return
        batches = self.batches
        taken = batches.take(self._poll.piece_bytes)
        size = sum(map(len, taken))
        self._credit -= size
        if batches.finished:
            # The services of a node that stops are not dropped: they come back with it.
            self._reply(taken, None if self._safety.closing else self._subscription.ended)
            self.close()
        elif self._credit <= 0 or (self._poll.request.shared and size >= FEWEST_BYTES):
            self._end_poll(taken)  # which also shows at once if shared memory has lost the reply
        elif taken or even_if_empty:
            self._busy = True
            self._has_more = self._has_more or size >= BATCH_BYTES
            self._reply(taken, more=True)

    def _reply(self, taken: list[Any], ended: str | None = None, *, more: bool = False) -> None:
        assert self._poll is not None
        feed = self._subscription.feed
        answer = Answer(at=(feed.epoch, feed.revision), more=more)
        payload = self.batches.payload(taken, answer, ended)
        self._poll.reply(answer, payload, self._sent if more else None)
        if not more:
            self._poll = None

    def _end_poll(self, taken: list[Any] | None = None) -> None:
        if self._poll is not None:
            self._reply(taken or [])
            self._timer.cancel()
            linger = _LINGER_PARTWAY_SECONDS if self.batches.is_partway else _LINGER_SECONDS
            self._timer = self._loop.call_later(linger, self.close)

    def close(self) -> None:
        self._end_poll()
        self._timer.cancel()
        self._subscription.close()
        self._gone()


class Followers:
    """`check` raises if the service that a request names is not being served."""

    def __init__(self, node: Node, check: Callable[[Request], object]) -> None:
        self._node, self._check = node, check
        self._followers: dict[_Key, _Follower] = {}
        # A query travels on another link than the `unfollow` sent after it, and can arrive later.
        self._left: deque[_Key] = deque(maxlen=256)

    def handle(self, exchange: Exchange, caller: Caller) -> None:
        try:
            following = msgspec.json.decode(exchange.payload or b"{}", type=Following)
        except (ValueError, RecursionError) as error:
            raise InvalidValue(f"the body is wrong: {error}") from None
        request = exchange.request
        key = caller.name, request.origin, request.service, following.id
        follower = self._followers.get(key)
        if follower is None:  # or else it may have last events to take, from a service that is gone
            self._check(request)
        elif request.action == "unfollow" or (
            request.action == "collect" and not follower.batches.resume(request, following)
        ):
            follower.close()
            follower = None
        if request.action == "unfollow":
            self._left.append(key)
        elif follower is None and key not in self._left:
            options = WatchOptions(since=following.since, latest=following.latest)
            subscription = self._node.subscribe(request.service, options, Call(caller))
            gone = functools.partial(self._followers.pop, key, None)
            batches = (FrameBatches if request.binary else JsonBatches)(subscription)
            follower = self._followers[key] = _Follower(self._node, batches, caller, gone)
            if following.offset:  # It must first drop that part, or may later resume from it.
                exchange.reply(Answer(), b"")
                return
        if follower is not None and request.action == "collect":
            follower.collect(exchange, is_new=following.catching_up)
        else:
            exchange.reply(Answer(), b"")

    def close(self) -> None:
        for follower in list(self._followers.values()):
            follower.close()
