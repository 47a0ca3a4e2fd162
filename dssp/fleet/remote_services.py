"""The services of the other nodes: listed in this node's directory, and served under its URL."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from dssp.access.addresses import is_loopback
from dssp.core.events.subscription import ALL
from dssp.core.model.faults import Fault, InvalidValue
from dssp.core.model.state import replace
from dssp.core.service import registry
from dssp.core.service.contract import ServiceType, service_type
from dssp.core.service.endpoint import Endpoint
from dssp.core.service.spec import Spec
from dssp.fleet.listing import LISTING, Listing, planned_entry
from dssp.manifest import Plan
from dssp.system import BUILT_IN
from dssp.system.directory import Directory, DirectoryEntry
from dssp.transport.zenoh.endpoint import ZenohEndpoint
from dssp.transport.zenoh.settings import host_of, name_problem
from dssp.transport.zenoh.transport import Transport

log = logging.getLogger("dssp.fleet")

_SILENT_SECONDS = 2.0  # a shorter wait for a partner is not worth a line in the log


class Place(NamedTuple):
    node: str
    service: str


class RemoteEndpoint(ZenohEndpoint):
    """An endpoint that also knows what its node's directory says of it."""

    def __init__(
        self, services: "RemoteServices", place: Place, kind: ServiceType | None, name: str
    ) -> None:
        super().__init__(services.transport, *place, kind, name)
        self._services, self.place = services, place

    def set_type(self, kind: ServiceType | None) -> None:
        self.type = kind

    @property
    def url(self) -> str:
        return self._services.url_of(self.place) or super().url

    @property
    def reachable(self) -> bool:
        entry = self._services.entry(self.place)
        return super().reachable and entry is not None and entry.status in ("running", "degraded")

    @property
    def sources(self) -> Sequence[str]:
        entry = self._services.entry(self.place)
        if entry is None or self.type is None or not self.type.cls.delegates:
            return ()
        return [target for targets in entry.partners.values() for target in targets]

    async def ready(self, waiting: Callable[[str], None]) -> None:
        loop = asyncio.get_running_loop()
        while obstacle := self._services.obstacle(self.place):
            waiting(message := f"waiting for {self.service}: {obstacle}")
            warning = loop.call_later(_SILENT_SECONDS, log.warning, "%s", message)
            try:
                while self._services.obstacle(self.place) == obstacle:
                    await self._services.change()
            finally:
                warning.cancel()
        if self._services.is_planned(self.place):  # so `dssp check` has checked its contract
            return
        entry, kind = self._services.entry(self.place), self.type
        if entry and kind and kind.contract not in entry.contracts and not entry.stand_in:
            raise InvalidValue(f"{super().url} is a {entry.contract}, not a {kind.contract}")


class RemoteServices:
    """Follows each other node's `Listing`, and mounts its services under local names.

    A node is up to date from its first listing until its link changes or the listing fails. While
    it is not, its last entries stay, shown as unreachable. Planned services are mounted at once.
    """

    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self._node = transport.node
        self._planned: dict[Place, ServiceType | None] = {}
        self._entries: dict[str, dict[str, DirectoryEntry]] = {}  # as each node last listed them
        self._up_to_date: set[str] = set()
        self._errors: dict[str, str] = {}  # why a node's list cannot be read
        self._mounted: dict[Place, RemoteEndpoint] = {}
        self._names: dict[Place, list[str]] = {}  # of each mounted one, with its aliases
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._changed = asyncio.Event()
        links = transport.network.links
        hosts = map(host_of, (*links.listen, *links.connect))
        self._is_one_machine = all(map(is_loopback, hosts)) and not links.multicast

    async def open(self, plan: Plan, members: Iterable[str]) -> None:
        node = self._node
        await node.start([Spec(LISTING, Listing, listed=False, guarded_as=("directory", "GET"))])
        node.permanent.add(LISTING)
        node.schemes["dssp"] = self._by_url
        self.expect(plan)
        for name in members:
            self._track(name)

    def expect(self, plan: Plan) -> None:
        """List and serve what a manifest promises, so that partners can be linked in any order."""
        node, before = self._node, self._planned
        self._planned = {Place(s.node, s.name): s.type for s in plan.services.values()}
        here = []
        for service in plan.services.values():
            place = Place(service.node, service.name)
            if place in self._mounted:
                self._mounted[place].set_type(service.type)
            if place in before:
                continue
            if service.node != node.name:
                self._track(service.node).setdefault(service.name, planned_entry(service))
                self._unmount(place)  # its node may have listed it before the manifest did
                self._show(place)
            elif service.name not in node.hosts:
                here.append(service)
        listing = node.hosts[LISTING].service
        assert isinstance(listing, Listing)
        listing.expect(here, self.transport.server.expected)

    def _by_url(self, url: str, kind: ServiceType | None) -> Endpoint:
        place = place_of(url)
        if name_problem(place.node) or not place.service:
            raise InvalidValue(f"{url[:100]!a} is not of the form dssp://NODE/SERVICE")
        self._track(place.node)
        return RemoteEndpoint(self, place, self._planned.get(place) or kind, place.service)

    def _track(self, node: str) -> dict[str, DirectoryEntry]:
        if node not in self._entries:
            self._entries[node] = {}
            self.transport.peer(node).listeners.append(lambda: self._link_changed(node))
            self._link_changed(node)
        return self._entries[node]

    def _link_changed(self, node: str) -> None:
        if task := self._tasks.pop(node, None):
            task.cancel()
        if self.transport.peer(node).channel is not None:
            self._tasks[node] = asyncio.create_task(self._follow(node))
        self._mark_stale(node)

    def _mark_stale(self, node: str) -> None:
        self._up_to_date.discard(node)
        self._update(node, self._entries[node], self._entries[node])

    async def _follow(self, node: str) -> None:
        listing = ZenohEndpoint(self.transport, node, LISTING, service_type(Listing), LISTING)
        while True:
            try:
                with contextlib.closing(listing.subscribe(ALL)) as events:
                    async for event in events:
                        self._up_to_date.add(node)
                        self._errors.pop(node, None)
                        names = {op.path[1] for op in event.ops if len(op.path) > 1}
                        services = event.state.services
                        self._update(node, services, names or {*services, *self._entries[node]})
            except Fault as fault:
                error = f'node "{node}" does not list its services: {fault}'
                if self._errors.get(node) != error:
                    log.error("%s", error)
                self._errors[node] = error
                self._mark_stale(node)
            await asyncio.sleep(self.transport.network.links.timeout)

    def _update(self, node: str, new: Mapping[str, DirectoryEntry], names: Iterable[str]) -> None:
        entries = self._entries[node]
        for name in list(names):
            if name in new:
                entries[name] = new[name]
            else:
                entries.pop(name, None)
            self._show(Place(node, name))
        self._changed.set()
        self._changed = asyncio.Event()

    def _show(self, place: Place) -> None:
        entry, remote = self.entry(place), self._mounted.get(place)
        if entry is None:
            if place not in self._planned:
                self._unmount(place)
            elif remote is not None:
                self._set_directory_entry(remote.name, None)
            return
        remote = remote or self._mount(place, entry)
        if remote is None:
            return
        if place.node not in self._up_to_date:
            reason = self._why_unreachable(place.node)
            entry = replace(entry, status="unreachable", last_error=reason)
        self._set_directory_entry(remote.name, replace(entry, service=remote.url, node=place.node))

    def _set_directory_entry(self, name: str, entry: DirectoryEntry | None) -> None:
        directory = self._node.hosts.get("directory")
        if directory is not None and isinstance(directory.service, Directory):  # or it is stopping
            directory.service.list_entry(name, entry)

    def _unmount(self, place: Place) -> None:
        if (remote := self._mounted.pop(place, None)) is not None:
            self._set_directory_entry(remote.name, None)
            self._node.remove_names(self._names.pop(place))

    def _mount(self, place: Place, entry: DirectoryEntry) -> RemoteEndpoint | None:
        """A manifest's names are unique in the fleet. Any other goes under its node's name."""
        names, planned = self._node.names, place in self._planned
        name = place.service if planned and place.service not in names else "/".join(place)
        if name in names or name in self.transport.server.expected:
            return None
        kind = self._planned[place] if planned else self._type_of(place.service, entry)
        remote = self._mounted[place] = RemoteEndpoint(self, place, kind, name)
        aliases = [alias for alias in entry.aliases if planned and alias not in names]
        self._names[place] = [name, *aliases]
        self._node.add_remote(remote, self._names[place])
        return remote

    def _type_of(self, name: str, entry: DirectoryEntry) -> ServiceType | None:
        """The service's exact class, if this node has it. Its contract's would drop fields."""
        if name in BUILT_IN:
            return service_type(BUILT_IN[name])
        for kind in self._planned.values():
            if kind is not None and kind.contracts == entry.contracts:
                return kind
        cls = registry.known_class(entry.contracts)
        return service_type(cls) if cls and service_type(cls).contracts == entry.contracts else None

    def is_planned(self, place: Place) -> bool:
        return place in self._planned

    def entry(self, place: Place) -> DirectoryEntry | None:
        entries = self._entries.get(place.node, {})
        if place.service in entries:
            return entries[place.service]
        return next((each for each in entries.values() if place.service in each.aliases), None)

    def url_of(self, place: Place) -> str | None:
        """Its own URL if that works from where ours does, and otherwise one through this node."""
        entry, remote = self.entry(place), self._mounted.get(place)
        if entry is not None and entry.service.startswith("http"):
            host = urlsplit(entry.service).hostname or ""
            if self._is_one_machine or not (is_loopback(host) or host in ("0.0.0.0", "::")):
                return entry.service
        if remote is not None and self._node.url:
            return self._node.url + quote(remote.name, safe="/@")
        return None

    def _why_unreachable(self, node: str) -> str:
        peer = self.transport.peer(node)
        if peer.channel is None:
            return peer.absence
        return self._errors.get(node, f'node "{node}" has not listed its services yet')

    def obstacle(self, place: Place) -> str | None:
        """What a service with this partner has to wait for, if anything."""
        if place.node not in self._up_to_date:
            return self._why_unreachable(place.node)
        entry = self.entry(place)
        if entry is None:
            return f'node "{place.node}" has no such service'
        # Services that are each other's partners cannot both wait for the other.
        if entry.status == "starting" and not self._needs_this_node(place):
            detail = f" ({entry.last_error[:200]})" if entry.last_error else ""
            return f'it is starting on node "{place.node}"{detail}'
        return None

    def _needs_this_node(self, start: Place) -> bool:
        pending, seen = [start], {start}
        while pending:
            place = pending.pop()
            entry = self.entry(place)
            for targets in entry.partners.values() if entry else ():
                found = {self._resolve(target, place.node) for target in targets} - seen
                seen |= found
                pending += found
        return any(node == self._node.name for node, _ in seen)

    def _resolve(self, target: str, asker: str) -> Place:
        if target.startswith("dssp://"):
            return place_of(target)
        if target in self._entries[asker]:
            return Place(asker, target)
        found = self._node.names.get(target)
        if isinstance(found, RemoteEndpoint):
            return found.place
        return Place(asker if found is None else self._node.name, target)

    async def change(self) -> None:
        await self._changed.wait()

    async def started(self, nodes: Sequence[str]) -> None:
        def is_up(node: str) -> bool:
            entries = self._entries[node].values()
            return node in self._up_to_date and all(each.status != "starting" for each in entries)

        while not all(map(is_up, nodes)):
            await self.change()

    def close(self) -> None:
        for task in self._tasks.values():
            task.cancel()


def place_of(url: str) -> Place:
    node, _, service = url.removeprefix("dssp://").partition("/")
    return Place(node, unquote(service))
