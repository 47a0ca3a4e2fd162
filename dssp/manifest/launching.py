"""Starts a plan's services on a node, and later changes them to match another plan."""

import logging
from collections.abc import Mapping

from dssp.core.model.aside import without_full_collections
from dssp.core.model.faults import Fault
from dssp.core.node.node import Node
from dssp.core.service.registry import installed
from dssp.core.service.spec import Spec
from dssp.manifest.keys import MAIN_NODE
from dssp.manifest.plan import Plan
from dssp.manifest.problems import listing
from dssp.system.estop import EmergencyStop

_log = logging.getLogger("dssp")

_FLEET_RELOAD_SECONDS = 1.5


async def launch(node: Node, plan: Plan, *, in_fleet: bool = False) -> None:
    """Start all of the services, or none. In a fleet, only those that belong on this node."""
    here = _NodePlan(node, plan, in_fleet)
    here.prepare(here.specs)
    with _estop(node).launching(), without_full_collections():
        here.watch_triggers()  # before anything can move
        await node.start(here.specs.values())
    here.watch_triggers()


async def relaunch(node: Node, running: Plan, edited: Plan, *, in_fleet: bool = False) -> None:
    """Restart only what differs. If that fails, go back to the running plan and raise."""
    old, new = _NodePlan(node, running, in_fleet), _NodePlan(node, edited, in_fleet)
    new.prepare({n: spec for n, spec in new.specs.items() if old.specs.get(n) != spec})
    try:
        await _switch(node, old, new)
    except Fault:
        old.prepare({})
        await _switch(node, new, old)
        raise


class _NodePlan:
    """The part of a plan that one node runs."""

    def __init__(self, node: Node, plan: Plan, in_fleet: bool) -> None:
        assert plan.ok, "a plan with errors cannot be launched"
        self._node, self._plan, self.in_fleet = node, plan, in_fleet
        self._services = [s for s in plan.services.values() if self._is_here(s.node)]
        self.specs = {service.name: service.spec for service in self._services if service.spec}
        self.own_triggers = [
            name
            for name in plan.triggers
            if self._is_here(plan.services[name].node if name in plan.services else MAIN_NODE)
        ]

    def watch_triggers(self) -> None:
        plan = self._plan
        _estop(self._node).set_triggers(plan.triggers, self.own_triggers, plan.fleet.link_timeout)

    def _is_here(self, node: str) -> bool:
        return not self.in_fleet or node == self._node.name

    def prepare(self, starting: Mapping[str, Spec]) -> None:
        """Offer the classes to CREATE, and log what the manifest's reader might not expect."""
        for service in self._services:
            if service.type and not service.stand_in and service.type.name not in installed():
                self._node.classes[service.type.contract] = service.type.cls
        self._node.classes.update(self._plan.bound)
        services = [service for service in self._services if service.name in starting]
        for service in services:
            for role in service.automatic:
                partner = service.partners[role]
                _log.info("%s: linked partner %s to %s, the only one", service.name, role, partner)
        if stand_ins := [service.name for service in services if service.stand_in]:
            _log.warning("stand-ins, which do nothing: %s", listing(stand_ins))
        kept = [name for name, spec in starting.items() if spec.persist]
        if kept and self._node.store is None:
            _log.warning("without --store DIR, the state of %s is not kept", listing(kept))


async def _switch(node: Node, old: _NodePlan, new: _NodePlan) -> None:
    hosts = {name: host for name, host in node.hosts.items() if not host.spec.created}
    gone = [name for name in old.specs if name not in new.specs and name in hosts]
    edited = [spec for name, spec in new.specs.items() if old.specs.get(name) != spec]
    added = [spec for spec in edited if spec.name not in hosts]
    changed = [spec for spec in edited if spec.name in hosts and hosts[spec.name].spec != spec]
    new.watch_triggers()  # First, since a trigger that vanishes would engage the stop.
    if old.in_fleet and set(old.own_triggers) & set(gone):
        await node.clock.sleep(_FLEET_RELOAD_SECONDS)  # The other nodes watch them until then.
    # Not DROP, which would also forget their stored state.
    await node.stop_hosts([hosts[name] for name in gone])
    await node.start(added)
    await node.reconfigure(changed)
    started, restarted = [spec.name for spec in added], [spec.name for spec in changed]
    for what, names in (("stopped", gone), ("started", started), ("restarted", restarted)):
        if names:
            _log.info("%s %s", what, listing(names))


def _estop(node: Node) -> EmergencyStop:
    estop = node.hosts["estop"].service
    assert isinstance(estop, EmergencyStop)
    return estop
