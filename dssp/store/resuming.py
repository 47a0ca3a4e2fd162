"""What a store does to a running node: bring back its created services, and restore a backup."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from dssp.core.host.transaction import detach
from dssp.core.model.faults import Fault
from dssp.core.node.node import Node
from dssp.store.backups import INCOMING, OUTCOME
from dssp.store.sqlite import SqliteStore

log = logging.getLogger("dssp.store")

_START_SECONDS = 5.0
_POLL_SECONDS = 0.5


@asynccontextmanager
async def resumed(node: Node, store: SqliteStore) -> AsyncIterator[None]:
    """Enter once the manifest's services run, and leave before the node stops."""
    tasks: set[asyncio.Task[None]] = set()

    async def bring_back_all() -> None:
        """Oldest first, so that each finds its partners. One that waits holds up no other."""
        for name, recipe in (await store.recipes()).items():
            starting = detach(_bring_back(node, store, name, recipe), tasks)
            await asyncio.wait([starting], timeout=_START_SECONDS)

    async def serve_restores() -> None:
        incoming = store.directory / INCOMING
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if await asyncio.to_thread(incoming.exists):
                problem = await _restore(node, store, incoming)
                await bring_back_all()
                await asyncio.to_thread(_report, incoming, problem)

    try:
        await bring_back_all()
        detach(serve_restores(), tasks)
        yield
    finally:
        for task in tasks:  # Not waited for: a start that hangs must not hold up the shutdown.
            task.cancel()


async def _bring_back(node: Node, store: SqliteStore, name: str, recipe: Any) -> None:
    try:
        await store.bring_back(node, name, recipe)
    except (Fault, OSError, ImportError) as error:
        log.error("%s cannot come back, and stays in the store: %s", name, error)


async def _restore(node: Node, store: SqliteStore, backup: Path) -> str:
    """Restart the stored services from a backup. Returns what went wrong, if anything."""

    async def restart() -> None:
        stored = [host for host in node.hosts.values() if host.spec.persist]
        await node.stop_hosts([host for host in stored if host.spec.created])
        await node.reconfigure(host.spec for host in stored if not host.spec.created)

    try:
        await store.replace_with(backup, restart)
    except (Fault, OSError) as error:
        log.error("the restore failed: %s", error)
        return str(error)
    log.warning("the stored services have restarted from a backup")
    return ""


def _report(incoming: Path, problem: str) -> None:
    """Tell `dssp store restore`, which waits for the backup to go, how the restore ended."""
    outcome = incoming.with_name(OUTCOME)
    try:
        outcome.write_text(problem, "utf-8")
    except OSError as error:
        outcome.unlink(missing_ok=True)
        log.error("cannot report how the restore ended: %s", error)
    incoming.unlink(missing_ok=True)
