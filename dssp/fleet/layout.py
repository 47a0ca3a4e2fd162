"""Works out from a manifest where each node listens, and whom it connects to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dssp.manifest import Plan
from dssp.manifest.keys import MAIN_NODE, FleetSettings, NodeSettings
from dssp.transport.zenoh.settings import Links, dial_address

_MULTICAST_LISTENER = "tcp/0.0.0.0:0"


@dataclass(frozen=True)
class Layout:
    """`members` are the nodes that this manifest runs. Its other nodes are only connected to.

    `assigned` has the loopback endpoints that a parent found for nodes with none of their own.
    """

    fleet: FleetSettings
    nodes: Mapping[str, NodeSettings]
    members: Sequence[str]
    assigned: Mapping[str, str] = field(default_factory=dict)

    def links(self, name: str) -> Links:
        node, timeout = self.nodes[name], self.fleet.link_timeout
        listen = self._listen(name)
        connect = tuple(self._connect(name) if node.connect is None else node.connect)
        if node.router:
            return Links("router", listen, connect, False, timeout)
        if self._is_routed:
            return Links("client", (), connect, False, timeout)
        if self.fleet.multicast and not listen:
            listen = (_MULTICAST_LISTENER,)
        return Links("peer", listen, connect, self.fleet.multicast, timeout)

    def needing_a_listener(self) -> list[str]:
        """The nodes that, all on one machine, could not otherwise reach each other."""
        if self._is_routed or self.fleet.multicast:
            return []
        silent = [name for name in self.members if not self.nodes[name].listen]
        return [name for name in silent if self.nodes[name].connect is None][:-1]

    @property
    def is_shared(self) -> bool:
        """Whether nodes that this run did not start are expected to be there already."""
        return bool(self.fleet.connect) or self.fleet.multicast

    @property
    def _is_routed(self) -> bool:
        return bool(self.fleet.connect) or any(node.router for node in self.nodes.values())

    def _listen(self, name: str) -> tuple[str, ...]:
        return (self.assigned[name],) if name in self.assigned else tuple(self.nodes[name].listen)

    def _connect(self, name: str) -> list[str]:
        return self.fleet.connect + [
            dial_address(endpoint)
            for other in self.nodes
            if other != name and self._dials(name, other)
            for endpoint in self._listen(other)
        ]

    def _dials(self, name: str, other: str) -> bool:
        # Zenoh keeps one link for each pair and would redial the second for ever.
        is_dialled = self._listen(name) and other in self.members and other > name
        return not (is_dialled and self.nodes[other].connect is None)


def layout_of(plan: Plan) -> Layout:
    """A node with no services that partners name by URL belongs to some other manifest."""
    named = {url.split("/")[2] for url in plan.urls() if url.startswith("dssp://")}
    used = {MAIN_NODE, *(service.node for service in plan.services.values())}
    members = [n for n, node in plan.nodes.items() if n in used or node.router or n not in named]
    return Layout(plan.fleet, plan.nodes, members)
