"""The steps of a shutdown that wait for a disk, each within a bounded time.

The disk may be hanging, so nothing here imports a module on first use, as anyio would.
"""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from dssp.access import Access
from dssp.access.stdio import exit_now
from dssp.core.node.node import Node

if TYPE_CHECKING:
    from dssp.store import SqliteStore

_PROBE_SECONDS = 0.5
_STORE_SECONDS = 5.0


async def close_access(access: Access) -> None:
    if access.audit.path is not None:
        await _on_a_thread(access.audit.close)
    access.close()


async def close_store(store: "SqliteStore") -> None:
    await _wait_or_exit(store, _on_a_thread(store.close))


async def stop_node(node: Node, store: "SqliteStore | None") -> None:
    """Stop the node, which waits for its writes to be stored, unless the store's disk hangs."""
    if store is None:
        return await node.stop()
    probing = asyncio.create_task(_probe(store))
    try:
        return await node.stop()
    finally:
        probing.cancel()


async def _probe(store: "SqliteStore") -> None:
    while True:
        await asyncio.sleep(_PROBE_SECONDS)
        # The store works in the order asked, so any answer shows that it is making progress.
        with contextlib.suppress(OSError):
            await _wait_or_exit(store, store.recipes())


async def _wait_or_exit(store: "SqliteStore", work: Awaitable[object]) -> None:
    try:
        await asyncio.wait_for(work, _STORE_SECONDS)
    except TimeoutError:
        # As safe as a crash: the outputs are off, and none of these writes was acknowledged.
        silence = f"has not answered for {_STORE_SECONDS:g} s"
        exit_now(1, f"the store {store.directory} {silence}; exiting")


def _on_a_thread(work: Callable[[], None]) -> "asyncio.Future[None]":
    # Not one of the loop's own threads, which services that hang may have used up.
    thread = ThreadPoolExecutor(1, "dssp-closing")
    done = asyncio.wrap_future(thread.submit(work))
    thread.shutdown(wait=False)
    return done
