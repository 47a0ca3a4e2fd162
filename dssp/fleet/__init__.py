"""One manifest across processes and machines, each running a node, linked by Zenoh.

`membership` joins a node to its fleet, over the links that `layout` works out. Each node publishes
its own services in a `listing`, mirrors the others' in `remote_services`, and shares one `estop`.
On one machine, the main node runs the others as child processes (`supervisor`, `child`).
"""

import asyncio
import importlib.util

from dssp.transport.zenoh.settings import FleetError

__all__ = ["FleetError", "import_zenoh"]


async def import_zenoh() -> None:
    """Call it before importing `membership`. It uses a thread, as the node is already serving."""
    if importlib.util.find_spec("zenoh") is None:
        raise FleetError('a fleet needs Zenoh. In the project\'s folder: pip install ".[zenoh]"')
    await asyncio.to_thread(importlib.import_module, "zenoh")
