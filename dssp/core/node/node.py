"""A node: the services of one process, and the one door that requests come in by."""

import asyncio
import itertools
import secrets
import threading
import time
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, TypeGuard
from urllib.parse import quote, unquote

from msgspec.structs import replace

from ..events.feed import ALL, Selection
from ..events.subscription import Subscription
from ..host.commit_queue import CommitQueue
from ..host.host import Host
from ..host.requests import serve
from ..host.transaction import Transaction, current
from ..model.call import LOCAL, Call, Caller
from ..model.clock import Clock
from ..model.faults import (
    DuplicateEntry,
    Fault,
    InsufficientResources,
    InvalidValue,
    Refused,
    UnknownService,
    Unreachable,
    suggest,
)
from ..model.generic import Named, Request, Subscribe, Subscribed, WatchOptions
from ..model.limits import Limits
from ..model.plain import fingerprint
from ..model.pointer import Path
from ..safety.safety import Safety
from ..safety.stamping import new_stamp, note_command
from ..safety.tracking import CANCEL, PROGRESS, Tracker
from ..safety.watchdog import Watchdog
from ..service.contract import ServiceType
from ..service.endpoint import Endpoint, known_operation
from ..service.partner import Partner
from ..service.service import Service
from ..service.spec import Spec, check_name
from .idempotency import IdempotencyCache
from .instance import initial_state
from .supervisor import Supervisor

_SHUTDOWN_STEPS = 3  # a shutdown may take this many times `stop_seconds`
_COULD_MOVE = frozenset({"INSERT", "UPDATE", "UPSERT", "REPLACE", "DELETE", "SUBMIT"})


def _no_xpath(kind: ServiceType, expression: str) -> Selection:
    raise InvalidValue("this node has no XPath")


def _is_about_intent(message: Request) -> TypeGuard[Named]:
    return isinstance(message, Named) and message.name in (CANCEL, PROGRESS)


class Node:
    """Make one with `dssp.system.start_node`, which adds the built-in services."""

    def __init__(
        self, name: str = "main", clock: Clock | None = None, limits: Limits | None = None
    ) -> None:
        self.name = name
        self.id = secrets.token_hex(4)
        self.clock = clock or Clock()
        self.limits = limits or Limits()
        self._url = ""
        self.loop = asyncio.get_running_loop()
        self.thread = threading.get_ident()
        self.hosts: dict[str, Host] = {}
        self.names: dict[str, Endpoint] = {}  # hosts, their aliases, and what other nodes serve
        self.classes: dict[str, type[Service[Any]]] = {}  # what manifests loaded, by identifier
        self.permanent: set[str] = set()  # names that cannot be dropped
        self.commits = CommitQueue()
        self.safety = Safety()
        self.intents = Tracker(self)
        self.watchdog: Watchdog | None = None
        self.supervisor = Supervisor(self)
        self.waiting: set[Transaction] = set()
        self.outside_subscriptions = 0
        # Filled in by the layers above.
        self.listeners: list[Callable[[Host], None]] = []  # told when a host's status changes
        self.schemes: dict[str, Callable[[str, ServiceType | None], Endpoint]] = {}
        self.xpath: Callable[[ServiceType, str], Selection] = _no_xpath
        self.subscribe_handler: Callable[[Host, Subscribe, Call], Awaitable[Subscribed]] | None = (
            None
        )
        self._clients: dict[tuple[str, ServiceType | None], Endpoint] = {}
        self._epochs = itertools.count(1)
        self._replies = IdempotencyCache()

    @property
    def url(self) -> str:
        """Where HTTP serves this node, with a final slash; empty if it does not."""
        return self._url

    @url.setter
    def url(self, url: str) -> None:
        self._url = url
        for host in self.hosts.values():
            self.changed(host)

    def new_epoch(self) -> str:
        return f"{self.id}{next(self._epochs):x}"

    def url_of(self, name: str) -> str:
        if "://" in name:
            return name
        found = self.names.get(name)
        if found is not None and not isinstance(found, Host):
            return found.url
        return (self.url or f"dssp://{self.name}/") + quote(name, safe="/@")

    def off_loop(self) -> bool:
        return threading.get_ident() != self.thread

    def at_once(self, action: Callable[[], object]) -> None:
        """Do something on the loop, apart from any handler's transaction."""
        if self.off_loop():
            self.loop.call_soon_threadsafe(self.at_once, action)
            return
        token = current.set(None)
        try:
            action()
        finally:
            current.reset(token)

    def changed(self, host: Host) -> None:
        for listener in self.listeners:
            listener(host)

    async def start(self, specs: Iterable[Spec]) -> list[Host]:
        """Start services: all of them, or none."""
        hosts: list[Host] = []
        try:
            for spec in specs:
                hosts.append(self._add(spec))
        except BaseException:
            for host in hosts:
                host.status = "stopped"
                self.remove(host)
            raise
        await self.supervisor.start(hosts)
        return hosts

    def _add(self, spec: Spec) -> Host:
        if self.safety.closing:
            raise Refused("the node is stopping")
        if len(self.hosts) >= self.limits.services:
            problem = f"this node has {len(self.hosts)} services (limit services)"
            raise InsufficientResources(problem, retry_after=1)
        self._check_names(spec, None)
        try:
            host = Host(self, spec, initial_state(spec))
        except Fault as fault:
            fault.detail += f" (in the initial state of {spec.name})"
            raise
        self.hosts[spec.name] = host
        self.rename(host, spec)
        self.supervisor.adopt(host)
        self.changed(host)
        return host

    def _check_names(self, spec: Spec, owner: Host | None) -> None:
        for name in (spec.name, *spec.aliases):
            if spec.listed:
                check_name(name)
            if self.names.get(name, owner) is not owner:
                raise DuplicateEntry(f'there is already a service named "{name}"')

    def rename(self, host: Host, spec: Spec) -> None:
        for name in host.spec.aliases:
            self.names.pop(name, None)
        host.spec = spec
        self.names.update(dict.fromkeys((spec.name, *spec.aliases), host))

    def remove(self, host: Host) -> None:
        del self.hosts[host.name]
        self.safety.guards.discard(host.guard)
        for name in (host.name, *host.spec.aliases):
            self.names.pop(name, None)
        self.changed(host)

    async def reconfigure(self, specs: Iterable[Spec]) -> None:
        """Restart running services from new specifications; their subscribers get a resync."""
        specs = list(specs)
        for spec in specs:
            self._check_names(spec, self.hosts[spec.name])
        await self.supervisor.replace(specs)

    async def drop(self, name: str) -> None:
        host = self.host(name)
        if host.name in self.permanent:
            raise Refused(f"{host.name} is part of the node, and cannot be dropped")
        await self.supervisor.stop([host], forget=True)

    def make_safe(self) -> None:
        """Put every output in its safe state for good. Safe from any thread."""
        self.safety.closing = True
        self.safety.make_safe()

    async def stop(self) -> None:
        """Halt everything, then stop the services in reverse order, in a bounded time."""
        self.safety.closing = True
        self.safety.halt("the node is stopping")
        within = _SHUTDOWN_STEPS * self.limits.stop_seconds
        # Unlisted ones carry the others' last notifications, and built-in ones report on them.
        first = [h for h in self.hosts.values() if h.spec.listed and h.name not in self.permanent]
        await self.supervisor.stop(first, within)
        await self.supervisor.stop(list(self.hosts.values()))
        self.intents.close()
        await self.commits.settled()
        while self._clients:
            await self._clients.popitem()[1].close()
        if self.watchdog is not None:
            self.watchdog.close()

    def host(self, name: str) -> Host:
        """A service of this process."""
        found = self.names.get(name)
        if not isinstance(found, Host):
            raise self._unknown(name)
        return found

    def _unknown(self, name: str) -> Fault:
        listed = (n for n, e in self.names.items() if not isinstance(e, Host) or e.spec.listed)
        return UnknownService(f"there is no service {name[:100]!a}{suggest(name, listed, 'Here')}")

    def _own_name(self, target: str) -> str:
        """The name in a URL of this node. Anything else is left as it is."""
        if "://" in target and target not in self.names:
            for own in filter(None, (self.url, f"dssp://{self.name}/")):
                if target.startswith(own):
                    return unquote(target.removeprefix(own)).replace("://", "")
        return target

    def endpoint(self, target: str, kind: ServiceType | None = None) -> Endpoint:
        """The service at a name or URL. `kind` is what the caller expects of a remote one."""
        if found := self.names.get(target) or self.names.get(target := self._own_name(target)):
            return found
        scheme, separator, _ = target.partition("://")
        if not separator:
            raise self._unknown(target)
        if scheme not in self.schemes:
            raise InvalidValue(f"this node cannot reach {scheme[:20]}:// addresses")
        if (target, kind) not in self._clients:
            self._clients[target, kind] = self.schemes[scheme](target, kind)
        return self._clients[target, kind]

    def partner(
        self, name: str, kind: ServiceType | None = None, call: Call = LOCAL
    ) -> Partner[Any]:
        return Partner(self, name, kind, None, call)

    def authorize(self, caller: Caller, name: str, verb: str, message: str) -> None:
        """Raise unless the caller may. Servers call this for what they answer from a cache."""
        found = self.names.get(name) or self.names.get(name := self._own_name(name))
        if not isinstance(found, Host):
            if "://" in name and not name.startswith("dssp://"):
                caller.check_url(name)
            caller.check(name, verb, message)
        elif found.spec.guarded_as is not None:
            caller.check(*found.spec.guarded_as, message)
        else:
            caller.check(found.name, verb, message)
            if found.spec.persist and not found.stored and self.commits.store and verb != "DROP":
                raise Unreachable(f"{name} has not read its stored state yet", retry_after=1)
        if found is not None and verb in ("GET", "QUERY", "SUBSCRIBE") and found.sources:
            self._authorize_sources(caller, found, {found.name})

    def _authorize_sources(self, caller: Caller, reader: Endpoint, seen: set[str]) -> None:
        for target in map(self._own_name, reader.sources):
            source = self.names.get(target)
            name = source.name if isinstance(source, Host) else target
            if name not in seen:
                seen.add(name)
                caller.check(name, "GET", "Get")
                if source is not None:
                    self._authorize_sources(caller, source, seen)

    async def request(
        self, name: str, message: Request, call: Call = LOCAL, kind: ServiceType | None = None
    ) -> Any:
        """Send a request to any service, as `call.caller`, and at most once per `call.key`."""
        caller = call.caller
        if call.stamp is not None and call.stamp.intent and _is_about_intent(message):
            return await self.intents.answer(message.name, call.stamp)
        if caller is None and call.key is None:
            return await self._hand_to(self.endpoint(name, kind), message, call)
        found = self.names.get(name) or self.names.get(name := self._own_name(name))
        operation = known_operation(found.type if found else kind, message)
        what = operation.name if operation else message.name  # type: ignore[union-attr]
        verb = operation.verb.name if operation else "UPDATE"
        if caller is not None:
            self.authorize(caller, name, verb, what)
        started, fault = time.perf_counter(), None
        changed: list[Path] = []

        def send() -> Awaitable[Any]:
            if isinstance(found, Host):
                return serve(found, message, call, changed)
            return self._hand_to(self.endpoint(name, kind), message, call)

        try:
            if call.key is None or (operation and operation.verb.safe):
                return await send()
            body = message.body if isinstance(message, Named) else message
            key = caller.name if caller else "", call.key
            return await self._replies.once(key, (name, what, fingerprint(body)), send)
        except Fault as error:
            fault = error
            raise
        finally:
            if caller is not None:
                seconds = time.perf_counter() - started
                caller.record(found.name if found else name, verb, what, fault, seconds, changed)

    async def _hand_to(self, service: Endpoint, message: Request, call: Call) -> Any:
        """A request that leaves the process takes its stamp along."""
        if isinstance(service, Host):
            return await serve(service, message, call)
        operation = known_operation(service.type, message)
        if operation is not None and operation.verb.name not in _COULD_MOVE:
            return await service.request(message, replace(call, stamp=None))
        stamp = call.stamp or new_stamp()
        self.intents.passed_on(stamp, service)
        try:
            reply = await service.request(message, replace(call, stamp=stamp))
        except Refused as fault:
            note_command(message, stamp, fault)
            raise
        note_command(message, stamp)
        return reply

    def subscribe(
        self,
        name: str,
        options: WatchOptions = ALL,
        call: Call = LOCAL,
        kind: ServiceType | None = None,
    ) -> Subscription:
        """Subscribe to any service, as `call.caller`."""
        if call.caller is None:
            return self.endpoint(name, kind).subscribe(options)
        self.authorize(call.caller, name, "SUBSCRIBE", "Subscribe")
        if self.outside_subscriptions >= self.limits.subscriptions:
            problem = (
                f"this node has {self.limits.subscriptions} subscriptions (limit subscriptions)"
            )
            raise InsufficientResources(problem, retry_after=1)
        subscription = self.endpoint(name, kind).subscribe(options)
        self.outside_subscriptions += 1
        subscription.on_end.append(self._unsubscribed)
        return subscription

    def _unsubscribed(self) -> None:
        self.outside_subscriptions -= 1
