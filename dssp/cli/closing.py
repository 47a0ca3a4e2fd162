"""The steps of a shutdown that wait for a disk, each within a bounded time."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NoReturn

from dssp.access import Access
from dssp.access.stdio import exit_now
from dssp.core.node.node import Node

if TYPE_CHECKING:
    from dssp.store import SqliteStore

_ASK_SECONDS = 0.5
_STORE_SECONDS = 5.0


@contextlib.asynccontextmanager
async def closing_access(access: Access) -> AsyncIterator[Access]:
    try:
        yield access
    finally:
        if access.audit.path is not None:
            await _on_a_thread(access.audit.close)
        access.close()


@contextlib.asynccontextmanager
async def closing_store(
    opened: "contextlib.AbstractContextManager[SqliteStore | None]",
) -> "AsyncIterator[SqliteStore | None]":
    held = contextlib.ExitStack()
    store = held.enter_context(opened)
    try:
        yield store
    finally:
        if store is not None:
            closed = _on_a_thread(held.close)
            await asyncio.wait([closed], timeout=_STORE_SECONDS)
            if not closed.done():
                _abandon(store)
            closed.result()


async def stop_node(node: Node, store: "SqliteStore | None") -> None:
    """Stop the node, which waits for its writes to be stored, unless the store's disk hangs."""
    if store is None:
        return await node.stop()
    watching = asyncio.create_task(_abandon_if_silent(store))
    try:
        return await node.stop()
    finally:
        watching.cancel()


async def _abandon_if_silent(store: "SqliteStore") -> None:
    while True:
        await asyncio.sleep(_ASK_SECONDS)
        try:
            # The store works in the order asked, so any answer shows that it is getting on.
            await asyncio.wait_for(store.recipes(), _STORE_SECONDS)
        except TimeoutError:
            _abandon(store)
        except OSError:
            continue


def _abandon(store: "SqliteStore") -> NoReturn:
    # As safe as a crash: the outputs are off, and no caller was told that these writes are stored.
    exit_now(1, f"the store {store.directory} has not answered for {_STORE_SECONDS:g} s; exiting")


def _on_a_thread(work: Callable[[], None]) -> "asyncio.Future[None]":
    # Not one of the loop's own threads, which services that hang may have used up.
    thread = ThreadPoolExecutor(1, "dssp-closing")
    done = asyncio.wrap_future(thread.submit(work))
    thread.shutdown(wait=False)
    return done
