"""The list of its own services that a node publishes to the others.

They cannot use its directory: that lists the whole fleet, so each change would be sent n² times.
"""

from collections.abc import Iterable

from dssp.core.host.host import Host
from dssp.manifest.plan import Planned
from dssp.system.directory import DirectoryEntry, ServiceList, entry_of

LISTING = "_listing"


def planned_entry(service: Planned) -> DirectoryEntry:
    assert service.spec is not None
    return entry_of(service.spec, service.node, "", "starting")


class Listing(ServiceList):
    async def on_start(self) -> None:
        self._expected: set[str] = set()
        await super().on_start()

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
        self._expected.difference_update((host.name, *host.spec.aliases))
        # The services of a node that stops stay listed, as unreachable.
        if not self._node.safety.closing:
            super()._note(host)
