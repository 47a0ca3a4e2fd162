"""The first half of a request's path: from a name to a host, or to another process."""

import time
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any, Protocol, cast
from urllib.parse import quote, unquote

from msgspec.structs import replace

from ..events.subscription import ALL, Subscription
from ..host.commit_queue import Change
from ..host.environment import Environment
from ..host.host import Host
from ..host.requests import serve
from ..host.stamping import new_stamp, note_command
from ..host.transaction import Transaction, at_once
from ..model.call import LOCAL, Call, Caller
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
from ..model.generic import Named, Request, WatchOptions
from ..model.limits import Limits
from ..model.pointer import Path
from ..safety.safety import Safety
from ..safety.tracking import Tracker
from ..service.contract import ServiceType
from ..service.endpoint import Endpoint, known_operation
from ..service.service import Service
from ..service.spec import Spec, check_name
from .idempotency import IdempotencyCache

_COULD_MOVE = frozenset({"INSERT", "UPDATE", "UPSERT", "REPLACE", "DELETE", "SUBMIT"})


class Store(Protocol):
    async def restore(self, host: Host, node: "Router") -> Any:
        """The state that a persisted service starts with. `host.head` is its initial one."""

    async def write(self, changes: Sequence[Change]) -> None:
        """Return once all are on disk, in one transaction. One write is in flight at a time."""

    async def forget(self, host: Host) -> None:
        """A persisted service was dropped."""


class Router:
    """Finds services by name or URL. Transports, partners and batches all call `request`."""

    def __init__(self, name: str, env: Environment, safety: Safety, store: Store | None) -> None:
        self.name = name
        self.env = env
        self.id, self.clock, self.loop = env.id, env.clock, env.loop
        self.safety = safety
        self.store = store
        self.intents = Tracker(safety, self.request)
        self.url = ""  # where HTTP serves this node, with a final slash, if it does
        self.hosts: dict[str, Host] = {}
        self.names: dict[str, Host | Endpoint] = {}  # also aliases, and other nodes' services
        self.outside_subscriptions = 0
        # The layers above add to these.
        self.classes: dict[str, type[Service[Any]]] = {}  # what manifests loaded, by identifier
        self.listeners: list[Callable[[Host], None]] = []  # told when a host's status changes
        self.schemes: dict[str, Callable[[str, ServiceType | None], Endpoint]] = {}
        self._clients: dict[tuple[str, ServiceType | None], Endpoint] = {}
        self._replies = IdempotencyCache()

    def request(
        self,
        name: str,
        message: Request,
        call: Call = LOCAL,
        kind: ServiceType | None = None,
        within: Transaction | None = None,
    ) -> Coroutine[Any, Any, Any]:
        """Send a request to any service. `kind` is what the caller expects of a remote one."""
        if within is not None:  # a batch has locked its host, whose name may be another's by now
            return serve(cast(Host, within.host), message, call, within)
        host = self.hosts.get(name)
        if host is not None and call is LOCAL:  # `_route` would do no more than this
            return serve(host, message, call)
        return self._route(name, message, call, kind)

    async def _route(
        self, name: str, message: Request, call: Call, kind: ServiceType | None
    ) -> Any:
        # 1. Another node may be following or canceling an intent, which is no service's business.
        caller, stamp = call.caller, call.stamp
        if stamp is not None and stamp.intent and (answer := self.intents.answer(message, stamp)):
            return await answer
        changed: list[Path] = []

        def deliver() -> Awaitable[Any]:
            """Hand it to its host, or to a transport."""
            service = self.endpoint(name, kind)
            if isinstance(service, Host):
                return serve(service, message, call, changed=changed if caller else None)
            return self._forward(service, message, call)

        if caller is None and call.key is None:
            return await deliver()

        # 2. Check the caller's rights.
        found = self.names.get(name) or self.names.get(name := self._own_name(name))
        operation = known_operation(found.type if found else kind, message)
        what = operation.name if operation else message.name  # type: ignore[union-attr]
        verb = operation.verb.name if operation else "UPDATE"
        if caller is not None:
            self.authorize(caller, name, verb, what)

        # 3. Deliver it, at most once for each idempotency key.
        started, fault = time.perf_counter(), None
        try:
            if call.key is None or (operation and operation.verb.safe):
                return await deliver()
            body = message.body if isinstance(message, Named) else message
            key = caller.name if caller else "", call.key
            return await self._replies.once(key, (name, what), body, deliver)
        except Fault as error:
            fault = error
            raise
        finally:  # 4. Tell the metrics and the audit log.
            if caller is not None:
                seconds = time.perf_counter() - started
                caller.record(found.name if found else name, verb, what, fault, seconds, changed)

    async def _forward(self, service: Endpoint, message: Request, call: Call) -> Any:
        """A request that leaves the process takes its stamp along."""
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
        if self.outside_subscriptions >= (most := self.limits.subscriptions):
            problem = f"this node has {most} subscriptions (limit subscriptions)"
            raise InsufficientResources(problem, retry_after=1)
        subscription = self.endpoint(name, kind).subscribe(options)
        self.outside_subscriptions += 1
        subscription.on_end.append(self._unsubscribed)
        return subscription

    def _unsubscribed(self) -> None:
        self.outside_subscriptions -= 1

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
            if found.spec.persist and not found.revisions.stored and self.store and verb != "DROP":
                raise Unreachable(f"{name} has not read its stored state yet", retry_after=1)
        if found is not None and verb in ("GET", "QUERY", "SUBSCRIBE") and found.sources:
            self._authorize_sources(caller, found, {found.name})

    def _authorize_sources(self, caller: Caller, reader: Host | Endpoint, seen: set[str]) -> None:
        for target in map(self._own_name, reader.sources):
            source = self.names.get(target)
            name = source.name if isinstance(source, Host) else target
            if name not in seen:
                seen.add(name)
                caller.check(name, "GET", "Get")
                if source is not None:
                    self._authorize_sources(caller, source, seen)

    # Names.

    def endpoint(self, target: str, kind: ServiceType | None = None) -> Host | Endpoint:
        """The service at a name or URL."""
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

    def url_of(self, name: str) -> str:
        if "://" in name:
            return name
        found = self.names.get(name)
        if found is not None and not isinstance(found, Host):
            return found.url
        return (self.url or f"dssp://{self.name}/") + quote(name, safe="/@")

    def check_names(self, spec: Spec, owner: Host | None) -> None:
        for name in (spec.name, *spec.aliases):
            if spec.listed:
                check_name(name)
            if self.names.get(name, owner) is not owner:
                raise DuplicateEntry(f'there is already a service named "{name}"')

    def add_host(self, host: Host) -> None:
        self.hosts[host.name] = host
        self.names.update(dict.fromkeys((host.name, *host.spec.aliases), host))

    def add_remote(self, service: Endpoint, names: Sequence[str]) -> None:
        """Serve another node's service under these names."""
        self.names.update(dict.fromkeys(names, service))

    def remove_names(self, names: Sequence[str]) -> None:
        for name in names:
            self.names.pop(name, None)

    def remove(self, host: Host) -> None:
        self.remove_names((host.name, *host.spec.aliases))
        del self.hosts[host.name]
        self.safety.remove(host)
        self.changed(host)

    def changed(self, host: Host) -> None:
        for listener in self.listeners:
            listener(host)

    @property
    def limits(self) -> Limits:
        return self.env.limits

    def at_once(self, action: Callable[[], object]) -> None:
        at_once(self.env, action)
