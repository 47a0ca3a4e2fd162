"""The list of its own services that a node publishes to the others.

They cannot use its directory: that lists the whole fleet, so each change would be sent n² times.
"""

from collections.abc import Iterable

from dssp.core.host.host import Host
from dssp.core.node.node import NodeService
from dssp.manifest.plan import Planned
from dssp.system.directory import DirectoryEntry, DirectoryState, entry_of

LISTING = "_listing"


def planned_entry(service: Planned) -> DirectoryEntry:
    spec, kind = service.spec, service.type
    assert spec is not None and kind is not None
    partners = {r: (to,) if isinstance(to, str) else tuple(to) for r, to in spec.partners.items()}
    return DirectoryEntry(
        service="",
        contract=kind.contract,
        status="starting",
        node=service.node,
        contracts=kind.contracts,
        aliases=tuple(spec.aliases),
        partners=partners,
        labels=spec.labels,
        stand_in=service.stand_in,
    )


class Listing(NodeService[DirectoryState]):
    async def on_start(self) -> None:
        self._expected: set[str] = set()
        self._node.listeners.append(self._note)
        for host in self._node.hosts.values():
            self._note(host)

    async def on_stop(self) -> None:
        self._node.listeners.remove(self._note)

    def expect(self, services: Iterable[Planned], expected: set[str]) -> None:
        """List the services that are about to start, and keep their names in `expected`."""
        for name in self._expected & self.state.services.keys():
            self.remove_entry(("services", name))
        self._expected = expected
        expected.clear()
        for service in services:
            entry = planned_entry(service)
            expected.update((service.name, *entry.aliases))
            self.put_entry(("services", service.name), entry)

    def _note(self, host: Host) -> None:
        node, path = self._node, ("services", host.name)
        self._expected.difference_update((host.name, *host.spec.aliases))
        # The services of a node that stops stay listed, as unreachable.
        if not host.spec.listed or host.status == "stopping" or node.safety.closing:
            return
        if host.status != "stopped":
            node.at_once(lambda: self.put_entry(path, entry_of(host, node.name)))
        elif host.name in self._host.head.services:
            node.at_once(lambda: self.remove_entry(path))
