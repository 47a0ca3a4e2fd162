"""The directory: every service as one entry of a state, so subscribers see them come and go."""

from collections.abc import Mapping
from typing import Annotated, Literal, cast

from ..core.host.host import Host
from ..core.model.clock import Timer
from ..core.model.faults import DuplicateEntry, InsufficientResources, InvalidValue, UnknownEntry
from ..core.model.messages import Delete, Query, Upsert
from ..core.model.state import Field, State
from ..core.node.node import NodeService
from ..core.service.contract import service_type
from ..core.service.service import on
from ..core.service.spec import Spec, check_name

Status = Literal["starting", "running", "degraded", "restarting", "failed", "unreachable"]


class DirectoryEntry(State):
    service: Annotated[str, Field(doc="Its URL")]
    contract: str
    status: Status = "running"
    restarts: int = 0
    last_error: str | None = None
    node: str = ""
    contracts: Annotated[tuple[str, ...], Field(doc="Every identifier it is found by")] = ()
    aliases: tuple[str, ...] = ()
    partners: Mapping[str, tuple[str, ...]] = {}
    labels: Mapping[str, str] = {}
    stand_in: bool = False


class DirectoryState(State):
    services: Mapping[str, DirectoryEntry] = {}


class Find(Query[DirectoryState]):
    """Asks for the services that meet every condition given."""

    contract: Annotated[str | None, Field(doc="An identifier or a registered name")] = None
    labels: Mapping[str, str] = {}
    node: str | None = None
    status: Status | None = None


class Register(Upsert):
    """Lists a service that runs elsewhere. Repeat it within its lifetime to keep it listed."""

    name: str
    service: Annotated[str, Field(doc="Its URL")]
    contract: str
    labels: Mapping[str, str] = {}
    lifetime: Annotated[float, Field(unit="s", gt=0)] = 60.0


class Unregister(Delete):
    """Removes what Register listed."""

    name: str


def entry_of(
    spec: Spec, node: str, url: str, status: Status, restarts: int = 0, error: str | None = None
) -> DirectoryEntry:
    kind = service_type(spec.cls)
    return DirectoryEntry(
        service=url,
        contract=kind.contract,
        status=status,
        restarts=restarts,
        last_error=error,
        node=node,
        contracts=kind.contracts,
        aliases=tuple(spec.aliases),
        partners={role: tuple(spec.partners_in(role)) for role in spec.partners},
        labels=spec.labels,
        stand_in=kind.stand_in,
    )


class ServiceList(NodeService[DirectoryState]):
    """Keeps an entry for each service of this node, as its status changes."""

    async def on_start(self) -> None:
        self._node.listeners.append(self._note)
        for host in self._node.hosts.values():
            self._note(host)

    async def on_stop(self) -> None:
        self._node.listeners.remove(self._note)

    def _note(self, host: Host) -> None:
        if not host.spec.listed or host.status == "stopping":
            return
        entry = None
        if host.status != "stopped":
            degraded = host.status == "running" and host.problem is not None
            status = "degraded" if degraded else cast(Status, host.status)
            error = host.problem or host.error
            entry = entry_of(host.spec, self._node.name, host.url, status, host.restarts, error)
        self.list_entry(host.name, entry)

    def list_entry(self, name: str, entry: DirectoryEntry | None) -> None:
        """Put or remove one entry, whatever handler is running."""
        if entry is not None:
            self._node.at_once(lambda: self.put_entry(("services", name), entry))
        elif name in self._host.head.services:
            self._node.at_once(lambda: self.remove_entry(("services", name)))


class Directory(ServiceList):
    """Lists the services of this node, of its fleet, and those registered with it."""

    contract = "http://schemas.microsoft.com/xw/2004/10/directory.html"

    async def on_start(self) -> None:
        self._expiries: dict[str, Timer] = {}
        await super().on_start()

    async def on_stop(self) -> None:
        await super().on_stop()
        for timer in self._expiries.values():
            timer.cancel()

    def list_entry(self, name: str, entry: DirectoryEntry | None) -> None:
        if timer := self._expiries.pop(name, None):
            timer.cancel()
        super().list_entry(name, entry)

    @on
    async def _find(self, request: Find) -> DirectoryState:
        wanted = {request.contract, f"urn:dssp:{request.contract}"}
        return DirectoryState(
            services={
                name: entry
                for name, entry in self.state.services.items()
                if (request.contract is None or wanted & {entry.contract, *entry.contracts})
                and request.labels.items() <= entry.labels.items()
                and request.node in (None, entry.node)
                and request.status in (None, entry.status)
            }
        )

    @on
    async def _register(self, request: Register) -> None:
        name, services = request.name, self.state.services
        check_name(name)
        if name in self._node.names or (name in services and name not in self._expiries):
            raise DuplicateEntry(f'"{name}" is a service of this fleet', path="/name")
        if not request.service.startswith(("http://", "https://", "dssp://")):
            raise InvalidValue("expected an http, https or dssp URL", path="/service")
        if name not in services and len(services) >= self._node.limits.services:
            raise InsufficientResources("the directory is full (limit services)", retry_after=1)
        entry = DirectoryEntry(
            service=request.service,
            contract=request.contract,
            contracts=(request.contract,),
            labels=request.labels,
        )
        self.put_entry(("services", name), entry)
        if timer := self._expiries.get(name):
            timer.cancel()
        self._expiries[name] = self.clock.call_later(
            request.lifetime, lambda: self.list_entry(name, None)
        )

    @on
    async def _unregister(self, request: Unregister) -> None:
        if request.name not in self._expiries:
            raise UnknownEntry(f'"{request.name}" was not registered here', path="/name")
        self._expiries.pop(request.name).cancel()
        self.remove_entry(("services", request.name))
