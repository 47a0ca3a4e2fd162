"""The core's `Store`, on SQLite. One thread does all the work on the file, in the order asked."""

import asyncio
import dataclasses
import logging
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, TypeVar

from dssp.core.host.commit_queue import Change
from dssp.core.host.host import Host
from dssp.core.model.aside import considerately
from dssp.core.model.faults import Unreachable
from dssp.core.model.frozen import MISSING
from dssp.core.model.sizes import is_large
from dssp.core.node.node import Node
from dssp.core.node.router import Router
from dssp.core.service.spec import Spec
from dssp.store import backups, records
from dssp.store.database import FILE_NAME, Database, create
from dssp.store.errors import StoreError
from dssp.store.latch import FileLatch
from dssp.store.loading import Kept
from dssp.store.lock import lock
from dssp.store.log import logged
from dssp.store.precedence import StoredState
from dssp.store.recipes import Classes, recipe_of, spec_of

log = logging.getLogger("dssp.store")

T = TypeVar("T")


class SqliteStore:
    """Holds a store's directory until it is closed.

    To restore a backup, `replace_with` sets `_incoming` and restarts the stored services. The first
    of them to start again, when all have stopped, swaps the backup's content in.
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        path = directory / FILE_NAME
        with ExitStack() as held:
            try:
                directory.mkdir(0o700, parents=True, exist_ok=True)
            except OSError as error:
                raise StoreError(f"cannot keep a store in {directory}: {error.strerror}") from None
            held.enter_context(closing(lock(directory)))
            (directory / backups.INCOMING).unlink(missing_ok=True)  # Meant for an earlier node.
            if not path.exists():
                create(path)
            Database(path).close()  # Check all of it before anything is written.
            self._database = held.enter_context(closing(Database(path, writable=True)))
            self.latch = held.enter_context(closing(FileLatch(directory)))
            self._thread = held.enter_context(ThreadPoolExecutor(1, "dssp-store"))
            self._held = held.pop_all()
        self._being_created: set[Host] = set()  # Created, and not yet running.
        self._returning: set[str] = set()
        self._incoming: tuple[Database, Future[None]] | None = None

    def close(self) -> None:
        self._held.close()

    def _run(self, work: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
        return asyncio.get_running_loop().run_in_executor(
            self._thread, considerately, work, *arguments
        )

    async def restore(self, host: Host, node: Router) -> Any:
        if self._incoming is not None:
            # A service that ran across the exchange would log changes to a state that is gone.
            if any(other.revisions.stored for other in node.hosts.values()) or host.spec.created:
                raise Unreachable("the store is being restored from a backup", retry_after=1)
            await self._run(self._take_incoming)
        recipe = None
        if host.spec.created and host.name not in self._returning:
            recipe = recipe_of(host.spec, node.classes)
            self._being_created.add(host)
            if self._note_status not in node.listeners:
                node.listeners.append(self._note_status)
        return await self._run(self._open, host.spec, host.head, recipe)

    def _open(self, spec: Spec, initial: Any, recipe: Any) -> Any:
        database = self._database
        with database.transaction():
            if recipe is not None:
                if earlier := database.read(spec.name):
                    reason = "a new service was created under its name"
                    database.keep(spec.name, Kept("", reason, earlier.state))
                    database.forget(spec.name)
                database.put_recipe(spec.name, recipe)
            return StoredState(database, spec, initial).reconcile()

    def _note_status(self, host: Host) -> None:
        """A CREATE that fails must leave nothing to come back."""
        if host in self._being_created and host.status in ("running", "stopped"):
            self._being_created.remove(host)
            if host.status == "stopped" and host.revisions.stored:
                self._thread.submit(self._tidy, self._database.forget, host.name)

    async def write(self, changes: Sequence[Change]) -> None:
        await asyncio.get_running_loop().run_in_executor(self._thread, self._write, changes)
        for name in filter(self._database.is_worth_merging, {each.service for each in changes}):
            self._thread.submit(self._tidy, self._database.merge, name)

    def _write(self, changes: Sequence[Change]) -> None:
        def append() -> list[Any]:
            operations: dict[str, list[Any]] = {}
            for service, shape, ops in changes:
                operations.setdefault(service, []).extend([logged(shape, op) for op in ops])
            self._database.append({name: records.encode(each) for name, each in operations.items()})
            return list(operations.values())

        if is_large([op.value for change in changes for op in change.ops], binary=True):
            considerately(lambda: records.discard(append()))
        else:
            append()

    def _tidy(self, work: Callable[[str], None], service: str) -> None:
        try:
            considerately(work, service)
        except StoreError as error:
            log.error("could not tidy the stored state of %s: %s", service, error)

    async def forget(self, host: Host) -> None:
        # A manifest's service is back at the next start, and finds its state.
        if host.spec.created:
            await self._run(self._database.forget, host.name)

    async def recipes(self) -> dict[str, Any]:
        return await self._run(self._database.recipes)

    async def bring_back(self, node: Node, name: str, recipe: Any) -> None:
        """Start a service that was created at run time, as it was."""
        self._returning.add(name)
        try:
            await node.start([await self._run(self._spec_for, name, recipe, dict(node.classes))])
        finally:
            self._returning.discard(name)

    def _spec_for(self, name: str, recipe: Any, loaded: Classes) -> Spec:
        spec = spec_of(name, recipe, loaded)
        state = StoredState(self._database, spec, MISSING).state
        return dataclasses.replace(spec, state=None if state is MISSING else state)

    async def replace_with(self, backup: Path, restart: Callable[[], Awaitable[None]]) -> None:
        """Take a backup's content between `restart` stopping the stored services and starting them.

        If that fails they start as they were, and the failure is raised.
        """
        with closing(await self._run(Database, backup)) as source:
            taken: Future[None] = Future()
            self._incoming = source, taken
            try:
                await restart()
                await self._run(self._take_incoming)
            finally:
                self._incoming = None
            taken.result()

    def _take_incoming(self) -> None:
        if self._incoming is None:
            return
        (source, taken), self._incoming = self._incoming, None
        try:
            self._database.copy_to(backups.folder_for_old_store(self.directory) / FILE_NAME)
            self._database.overwrite_from(source)
        except OSError as error:
            taken.set_exception(error)
        else:
            taken.set_result(None)
