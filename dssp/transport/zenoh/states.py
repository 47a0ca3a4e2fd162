"""Each service's state under a key of its own, for any Zenoh client to get or subscribe to."""

import asyncio
import functools
from collections.abc import Callable
from typing import Any

import zenoh

from ...codec import json
from ...core.events.feed import Feed
from ...core.events.subscription import Subscription
from ...core.host.host import Host
from ...core.model.aside import considerately
from ...core.model.faults import Fault
from ...core.node.node import Node
from .admission import identify_unsigned, is_open_to_all
from .keys import service_in
from .network import Network, on_loop

_JSON = zenoh.Encoding.APPLICATION_JSON


def _encoding(feed: Feed) -> Callable[[], bytes]:
    """Gives the present state as JSON, in the thread that sends it."""
    cache, state = feed.cache, feed.state
    return lambda: cache.get("json") or considerately(json.encode_large, state)


class _Publication:
    """While anyone subscribes, publishes the latest state once the one before has been sent."""

    def __init__(self, host: Host, network: Network, session: zenoh.Session) -> None:
        self._host = host
        self._later = functools.partial(network.send_later, "bulk", "")
        self._loop = asyncio.get_running_loop()
        self._subscription: Subscription | None = None
        self._publisher: zenoh.Publisher | None = None
        self._busy = False
        key, handler = network.keys.state(network.node, host.name), on_loop(self._matching)

        def declare() -> None:
            self._publisher = session.declare_publisher(
                key, encoding=_JSON, priority=zenoh.Priority.BACKGROUND
            )
            self._listener = self._publisher.declare_matching_listener(handler)

        self._later(declare)

    def _matching(self, status: zenoh.MatchingStatus) -> None:
        self._unsubscribe()
        if status.matching and self._host.status != "stopped":
            self._subscription = self._host.subscribe()
            self._subscription.call_when_ready(self._wake)
            self._wake()

    def _wake(self) -> None:
        if not self._busy:
            self._busy = True
            self._loop.call_soon(self._publish)

    def _publish(self) -> None:
        subscription, publisher, feed = self._subscription, self._publisher, self._host.feed
        self._busy = subscription is not None and bool(list(iter(subscription.take, None)))
        if not self._busy or publisher is None:
            return
        state, revision = _encoding(feed), feed.id

        def put() -> None:
            try:
                publisher.put(state(), attachment=revision)
            finally:
                self._loop.call_soon_threadsafe(self._publish)

        self._later(put)

    def _unsubscribe(self) -> None:
        if self._subscription is not None:
            self._subscription.close()
            self._subscription = None

    def close(self) -> None:
        self._unsubscribe()
        self._later(self._undeclare)

    def _undeclare(self) -> None:
        if self._publisher is not None:
            self._listener.undeclare()  # type: ignore[no-untyped-call]
            self._publisher.undeclare()  # type: ignore[no-untyped-call]


class States:
    def __init__(self, node: Node, network: Network, session: zenoh.Session) -> None:
        self._node, self._network, self._session = node, network, session
        self._publications: dict[Host, _Publication] = {}
        everything = network.keys.states(network.node)
        self._declared: list[Any] = [session.declare_queryable(everything, on_loop(self._answer))]
        # A publication reaches whoever asks for it, so a node with credentials makes none.
        if is_open_to_all(network.links, network.access):
            # Until somebody subscribes to something, a service costs nothing here.
            probe = session.declare_publisher(everything)
            self._declared += [probe, probe.declare_matching_listener(on_loop(self._begin))]

    def _begin(self, status: zenoh.MatchingStatus) -> None:
        if status.matching and self._note not in self._node.listeners:
            self._node.listeners.append(self._note)
            for host in self._node.hosts.values():
                self._note(host)

    def _note(self, host: Host) -> None:
        if host.status == "stopped":
            if publication := self._publications.pop(host, None):
                publication.close()
        elif host.spec.listed and host not in self._publications:
            self._publications[host] = _Publication(host, self._network, self._session)

    def _answer(self, query: zenoh.Query) -> None:
        network, wanted = self._network, query.key_expr
        later = functools.partial(network.send_later, "bulk", "")

        def reply(key: str, state: Callable[[], bytes], revision: str) -> None:
            query.reply(key, state(), encoding=_JSON, attachment=revision)

        try:
            caller = identify_unsigned(network.links, network.access)
            for host in self._candidates(str(wanted)):
                key = network.keys.state(network.node, host.name)
                if host.spec.listed and wanted.intersects(key):
                    self._node.authorize(caller, host.name, "GET", "Get")
                    later(functools.partial(reply, key, _encoding(host.feed), host.feed.id))
        except Fault as fault:
            problem = json.encode(fault.to_json())
            later(functools.partial(query.reply_err, problem, encoding=_JSON))
        later(query.drop)

    def _candidates(self, key: str) -> list[Host]:
        if "*" in key:
            return list(self._node.hosts.values())
        host = self._node.hosts.get(service_in(key))
        return [] if host is None else [host]

    def close(self) -> None:
        if self._note in self._node.listeners:
            self._node.listeners.remove(self._note)
        for publication in self._publications.values():
            publication.close()
