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
from ...codec import json
from ...core.events.event import Event
from ...core.events.subscription import Subscription
from ...core.model.call import Call
from ...core.model.faults import InvalidValue
from ...core.model.generic import WatchOptions
from ...core.node.node import Node
from .exchange import Exchange
from .frames import POLL_SECONDS, Answer, Following, Request

_POLL_BYTES = 256 * 1024
_REPLY_BYTES = 32 * 1024
_LINGER_SECONDS = 3 * POLL_SECONDS

_Key = tuple[str, str, str, str]  # credential, origin, service, the follower's own id


def _encode(event: Event[Any]) -> bytes:
    if not event.is_whole:
        return json.encode_event(event)
    if "zenoh" not in event.cache:  # its body would be the whole state a second time
        event.cache["zenoh"] = json.encode({**event.document(), "body": None})
    data: bytes = event.cache["zenoh"]
    return data


class _Follower:
    def __init__(
        self, node: Node, subscription: Subscription, caller: Caller, gone: Callable[[], object]
    ) -> None:
        self._safety = node.safety
        self.last = subscription.options.since  # the id of the last event sent
        self._subscription, self._gone = subscription, gone
        self._loop = node.loop
        self._poll: Exchange | None = None
        self._credit = 0
        self._busy = False  # a reply is due to be made, or on its way
        self._timer = self._loop.call_later(_LINGER_SECONDS, self.close)
        subscription.call_when_ready(self._wake)
        subscription.on_end.append(caller.credential.on_revoke(self.close))

    def collect(self, exchange: Exchange, *, is_new: bool) -> None:
        self._end_poll()
        self._poll, self._credit = exchange, _POLL_BYTES
        self._timer.cancel()
        self._timer = self._loop.call_later(POLL_SECONDS, self._end_poll)
        if is_new:
            self._send(even_if_empty=True)  # so that the follower knows that it is up to date
        else:
            self._wake()

    def _wake(self) -> None:
        if not self._busy and self._poll is not None:
            self._busy = True
            self._loop.call_soon(self._send)  # whatever else changes meanwhile shares the reply

    def _send(self, *, even_if_empty: bool = False) -> None:
        self._busy = False
        if self._poll is None:
            return
        events, size = [], 0
        while size < _REPLY_BYTES and (event := self._subscription.take()) is not None:
            events.append(_encode(event))
            size += len(events[-1])
            self.last = event.id
        self._credit -= size
        if self._subscription.finished:
            # The services of a node that stops are not dropped: they come back with it.
            self._reply(events, None if self._safety.closing else self._subscription.ended)
            self.close()
        elif self._credit <= 0:
            self._end_poll(events)
        elif events or even_if_empty:
            self._busy = True
            self._reply(events, more=True)

    def _reply(self, events: list[bytes], ended: str | None = None, *, more: bool = False) -> None:
        assert self._poll is not None
        feed = self._subscription.feed
        head = json.encode({"epoch": feed.epoch, "ended": ended})[:-1]
        payload = b'%s,"events":[%s]}' % (head, b",".join(events))
        sent = functools.partial(self._loop.call_soon_threadsafe, self._send) if more else None
        self._poll.reply(Answer(at=(feed.epoch, feed.revision), more=more), payload, sent)
        if not more:
            self._poll = None

    def _end_poll(self, events: list[bytes] | None = None) -> None:
        if self._poll is not None:
            self._reply(events or [])
            self._timer.cancel()
            self._timer = self._loop.call_later(_LINGER_SECONDS, self.close)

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
            request.action == "collect" and follower.last != following.since
        ):
            follower.close()
            follower = None
        if request.action == "unfollow":
            self._left.append(key)
        elif follower is None and key not in self._left:
            options = WatchOptions(since=following.since)
            subscription = self._node.subscribe(request.service, options, Call(caller))
            gone = functools.partial(self._followers.pop, key, None)
            follower = self._followers[key] = _Follower(self._node, subscription, caller, gone)
        if follower is not None and request.action == "collect":
            follower.collect(exchange, is_new=following.catching_up)
        else:
            exchange.reply(Answer(), b"")

    def close(self) -> None:
        for follower in list(self._followers.values()):
            follower.close()
