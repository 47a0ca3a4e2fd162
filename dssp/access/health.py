"""The summary at `/health`. It names no service, because anyone may ask."""

from typing import Any

from dssp.core.node.node import Node
from dssp.core.service.device import Device


def health(node: Node) -> tuple[bool, dict[str, Any]]:
    """Whether every service runs and has its device, and every trigger has reported."""
    ok, notes = True, dict[str, Any]()
    if awaited := node.safety.awaited:
        ok, notes = False, {"waiting_for_triggers": len(awaited)}
    for host in node.hosts.values():
        if host.spec.listed:
            ok &= host.status == "running" and host.problem is None
        if isinstance(host.service, Device):
            healthy, details = host.service._dssp_health()
            ok &= healthy
            notes |= details
    return ok, {"status": "ok" if ok else "degraded", **notes}
