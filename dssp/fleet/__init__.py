"""One manifest across processes and machines, each running a node, linked by Zenoh.

`membership` joins a node to its fleet, over the links that `layout` works out. Each node publishes
its own services in a `listing`, mirrors the others' in `remote_services`, and shares one `estop`.
On one machine, the main node runs the others as child processes (`supervisor`, `child`).
"""

import asyncio
import contextlib
import importlib.util
from collections.abc import AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING

from dssp.transport.zenoh.settings import FleetError

if TYPE_CHECKING:
    from dssp.access import Access
    from dssp.core.node.node import Node
    from dssp.fleet.membership import Fleet
    from dssp.manifest import Plan

__all__ = ["Fleet", "FleetError", "join"]


@contextlib.asynccontextmanager
async def join(
    node: "Node",
    plan: "Plan",
    *,
    only: str | None,
    access: "Access",
    child_argv: Callable[[str], Sequence[str]] = lambda name: (),
    host: str = "127.0.0.1",
) -> AsyncIterator["Fleet"]:
    """Make `node` part of its fleet. Unless it is the `only` one, run the others as children."""
    if importlib.util.find_spec("zenoh") is None:
        raise FleetError('a fleet needs Zenoh. In the project\'s folder: pip install ".[zenoh]"')
    await asyncio.to_thread(importlib.import_module, "zenoh")  # the node is already serving
    from dssp.fleet.membership import joined

    async with joined(node, plan, access, None if only else child_argv, host) as fleet:
        yield fleet
