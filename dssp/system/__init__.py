"""The services that every node has: the directory, constructor, batch and emergency stop."""

from typing import Any

from ..core.events.feed import Selection
from ..core.model.clock import Clock
from ..core.model.limits import Limits
from ..core.node.node import Node
from ..core.node.router import Store
from ..core.service.contract import ServiceType
from ..core.service.service import Service
from ..core.service.spec import Spec
from .batch import Batch
from .constructor import Constructor
from .directory import Directory
from .estop import EmergencyStop

BUILT_IN: dict[str, type[Service[Any]]] = {
    "directory": Directory,
    "constructor": Constructor,
    "batch": Batch,
    "estop": EmergencyStop,
}


async def start_node(
    name: str = "main",
    *,
    clock: Clock | None = None,
    limits: Limits | None = None,
    store: Store | None = None,
) -> Node:
    """A node with its built-in services running. End it with `await node.stop()`."""
    node = Node(name, clock, limits, store, compile_xpath)
    node.permanent.update(BUILT_IN)
    await node.start(Spec(name, cls) for name, cls in BUILT_IN.items())
    if clock is None:  # a test's clock stands still while its loop works
        node.start_watchdog()
    return node


def compile_xpath(kind: ServiceType, expression: str) -> Selection:
    from ..codec import xpath  # lxml is slow to import

    return xpath.Selection(kind, expression)
