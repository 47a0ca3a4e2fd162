"""Several requests to the services of one node, committed together or not at all."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from ..events.event import Implied
from ..host.commit_queue import Stored
from ..host.generic_requests import undo_write
from ..host.host import Host
from ..host.requests import wait_for_lock
from ..host.transaction import READ_ONLY, WRITE, Transaction, current
from ..model.aside import aside_if
from ..model.call import Call
from ..model.faults import Refused
from ..model.generic import Patch, Request
from ..model.messages import Command, Stop
from ..model.sizes import is_large
from ..service.contract import Operation, operation_of
from ..service.device import Device
from .node import Node

T = TypeVar("T")


class Step(NamedTuple):
    host: Host
    operation: Operation
    request: Any


class AtomicBatch:
    """`check` every request first, then `send` them in an `open` block, which commits as it ends.

    The requests take the router's usual path, but run in one transaction for each service, which
    the batch holds. Their rights are checked before any of them runs, and they are audited after
    the commit, so the router is not given the caller.
    """

    def __init__(self, node: Node, call: Call) -> None:
        self._node = node
        self._call = call
        self._hosts: set[Host] = set()
        self._transactions: dict[Host, Transaction] = {}
        self._done: list[Step] = []

    async def check(self, name: str, message: Request) -> Step:
        host = self._node.host(name)
        operation = host.type.operation_for(message)
        if self._call.caller is not None:
            self._node.authorize(self._call.caller, host.name, operation.verb.name, operation.name)
        is_built_in = host.name in self._node.permanent
        if why := _why_irreversible(host, operation, is_built_in):
            raise Refused(f"{why}; send it alone, or in a partial batch with none required")
        request = await aside_if(is_large(message), operation.validate, message)
        if not is_built_in:  # those are only read, and the emergency stop must wait for nobody
            self._hosts.add(host)
        return Step(host, operation, request)

    @contextlib.asynccontextmanager
    async def open(self) -> AsyncIterator[None]:
        try:
            try:
                await self._lock_all()
                yield
                stored = self._commit()
            finally:
                for host, transaction in self._transactions.items():
                    transaction.close()
                    host.lock.release(transaction)
        except BaseException:
            await self._undo_writes()
            raise
        for host, transaction in self._transactions.items():
            for notice in transaction.notices:
                host.announce(notice)
        if stored is not None and (fault := await asyncio.shield(stored)):
            await self._undo_writes()
            raise fault
        self._audit()

    async def _lock_all(self) -> None:
        """In name order, so that two batches cannot wait for each other."""
        parent = current.get()
        for host in sorted(self._hosts, key=lambda host: host.name):
            # Each transaction is the parent of the next, so a cycle through any of them is seen.
            transaction = parent = Transaction(host, self._call, WRITE, parent, atomic=True)
            await wait_for_lock(host, transaction)
            self._transactions[host] = transaction

    async def send(self, step: Step, accept: Callable[[Any], Awaitable[T]]) -> T:
        """Return what `accept` makes of the reply. If either fails, the step is undone."""
        host, operation, request = step
        call, within = replace(self._call, caller=None), self._transactions.get(host)
        if within is None:
            return await accept(await self._node.request(host.name, request, call))
        if within.interruption is not None:
            raise within.interruption
        with within.savepoint(READ_ONLY if operation.verb.safe else WRITE):
            result = await accept(await self._node.request(host.name, request, call, within=within))
        self._done.append(step)
        return result

    def _writes(self) -> dict[Host, list[Step]]:
        writes: dict[Host, list[Step]] = {}
        for step in self._done:
            if not step.operation.verb.safe:
                writes.setdefault(step.host, []).append(step)
        return writes

    def _commit(self) -> Stored | None:
        writes = self._writes()
        for host in writes:
            if (interruption := self._transactions[host].interruption) is not None:
                raise interruption
        drafts = {host: self._transactions[host].latest() for host in writes}
        limit = None if self._call.caller is None else self._node.limits.state_bytes
        for host, draft in drafts.items():  # all before any, since `advance` cannot be undone
            host.revisions.check_size(draft, limit)
        events = []
        for host, draft in drafts.items():
            _, operation, body = writes[host][0]
            if len(writes[host]) > 1:  # one revision, so that nobody sees half
                operation = operation_of(Patch)
                body = Implied.TYPED
            event = host.revisions.advance(draft, operation, body, limit)
            if len(writes[host]) > 1:
                event.merged = tuple(dict.fromkeys(step.operation.name for step in writes[host]))
            events.append((host.revisions, event))
            if host.hooks is not None:
                host.hooks.state_changed()
        read = [host.revisions for host in self._transactions]
        return self._node.env.commits.commit(events, read)

    async def _undo_writes(self) -> None:
        for host, steps in self._writes().items():
            draft = self._transactions[host].draft
            if draft and any(step.operation.generic for step in steps):
                await undo_write(host, draft)

    def _audit(self) -> None:
        for host, operation, _ in self._done:
            if self._call.caller is not None and (draft := self._transactions[host].draft):
                verb, paths = operation.verb.name, [op.path for op in draft.ops]
                self._call.caller.record(host.name, verb, operation.name, None, 0, paths)


def _why_irreversible(host: Host, operation: Operation, is_built_in: bool) -> str | None:
    cls = host.type.cls
    if operation.verb.safe:
        return None
    if not operation.verb.generates_event:
        return f"a {operation.verb.name} cannot be undone"
    acts = not operation.generic or host.type.has_write_hook
    if issubclass(operation.cls, Command | Stop) or (acts and issubclass(cls, Device)):
        return "it has a physical effect, which cannot be undone"
    if is_built_in or (cls.delegates and not operation.generic):
        return "its effects reach beyond the service's state, and cannot be undone"
    return None
