"""What a store does to a running node: bring back its created services, and restore a backup."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from dssp.core.model.faults import Fault
from dssp.core.node.node import Node
from dssp.store.backups import INCOMING, OUTCOME
from dssp.store.sqlite import SqliteStore

log = logging.getLogger("dssp.store")

_START_SECONDS = 5.0
_LOOK_SECONDS = 0.5


@asynccontextmanager
async def resumed(node: Node, store: SqliteStore) -> AsyncIterator[None]:
    """Enter once the manifest's services run, and leave before the node stops."""
    resumption = _Resumption(node, store)
    try:
        await resumption.bring_back_all()
        resumption.spawn(resumption.serve_restores())
        yield
    finally:
        for task in resumption.tasks:
            task.cancel()


class _Resumption:
    def __init__(self, node: Node, store: SqliteStore) -> None:
        self._node, self._store = node, store
        self.tasks: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self.tasks.add(task)
        task.add_done_callback(self.tasks.discard)
        return task

    async def bring_back_all(self) -> None:
        """Oldest first, so that each finds its partners. One that waits holds up no other."""
        for name, recipe in (await self._store.recipes()).items():
            await asyncio.wait([self.spawn(self._bring_back(name, recipe))], timeout=_START_SECONDS)

    async def _bring_back(self, name: str, recipe: Any) -> None:
        try:
            await self._store.bring_back(self._node, name, recipe)
        except (Fault, OSError, ImportError) as error:
            log.error("%s cannot come back, and stays in the store: %s", name, error)

    async def serve_restores(self) -> None:
        incoming = self._store.directory / INCOMING
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if not await asyncio.to_thread(incoming.exists):
                continue
            problem = ""
            try:
                await self._store.replace_with(incoming, self._restart_stored)
                log.warning("the stored services have restarted from a backup")
            except (Fault, OSError) as error:
                problem = str(error)
                log.error("the restore failed: %s", problem)
            await self.bring_back_all()
            await asyncio.to_thread(_report, incoming, problem)

    async def _restart_stored(self) -> None:
        node = self._node
        stored = [host for host in node.hosts.values() if host.spec.persist]
        await node.stop_hosts([host for host in stored if host.spec.created])
        await node.reconfigure(host.spec for host in stored if not host.spec.created)


def _report(incoming: Path, problem: str) -> None:
    """Tell `dssp store restore`, which waits for the backup to go, how the restore ended."""
    outcome = incoming.with_name(OUTCOME)
    try:
        outcome.write_text(problem, "utf-8")
    except OSError as error:
        outcome.unlink(missing_ok=True)
        log.error("cannot report how the restore ended: %s", error)
    incoming.unlink(missing_ok=True)
