"""Commits: numbering changes, and publishing them once they are safe on disk."""

import asyncio
import contextvars
import logging
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from ..changes.draft import Draft
from ..changes.edits import Op
from ..changes.transient import lasting_shape, storable_ops
from ..events.event import Event
from ..model.control import ReleaseLease, TakeLease
from ..model.faults import Fault, ServiceFailed
from ..model.messages import Command, Stop

if TYPE_CHECKING:
    from .host import Host

_log = logging.getLogger("dssp")


class Change(NamedTuple):
    host: "Host"
    ops: Sequence[Op]  # typed, with live and secret fields left out


class Store(Protocol):
    async def restore(self, host: "Host") -> Any:
        """The state that a persisted service starts with. `host.head` is its initial one."""

    async def write(self, changes: Sequence[Change]) -> None:
        """Return once all are on disk, in one transaction. One write is in flight at a time."""

    async def forget(self, host: "Host") -> None:
        """A persisted service was dropped."""


class _Group(NamedTuple):
    """Events that become visible together."""

    events: Sequence[tuple["Host", Event[Any]]]
    changes: Sequence[Change]
    done: "asyncio.Future[Fault | None]"


class CommitQueue:
    """A service's `head` runs ahead of its feed while a write is on its way to disk.

    Its next handler builds on the head, so writers share commits; readers see only the feed.
    """

    def __init__(self) -> None:
        self.store: Store | None = None
        self._queue: list[_Group] = []
        self._flusher: asyncio.Task[None] | None = None

    def commit(
        self, events: Sequence[tuple["Host", Event[Any]]], read: Iterable["Host"] = ()
    ) -> "asyncio.Future[Fault | None] | None":
        """Publish now, or return a future of the fault, if any, that kept the events off disk.

        They also wait for the unpublished writes of the services whose heads were `read`.
        """
        changes = [
            Change(host, ops)
            for host, event in events
            if host.stored and (ops := storable_ops(host.type.state, event.ops))
        ]
        if not changes and not any(h.unpublished for h in (*read, *(h for h, _ in events))):
            for host, event in events:
                host.feed.publish(event)
            return None
        loop = asyncio.get_running_loop()
        group = _Group(events, changes, loop.create_future())
        for host, _ in events:
            host.unpublished += 1
        self._queue.append(group)
        if self._flusher is None:
            self._flusher = loop.create_task(self._flush(), context=contextvars.Context())
        return group.done

    async def settled(self) -> None:
        """Until all that has been committed so far is on disk, or has failed."""
        if self._queue:
            await asyncio.shield(self._queue[-1].done)

    async def _flush(self) -> None:
        assert self.store is not None
        while groups := self._queue[:]:
            try:
                if changes := [change for group in groups for change in group.changes]:
                    await self.store.write(changes)
            except Exception as error:
                _log.error("a write was not stored: %s", error)
                lost = ServiceFailed(f"the write was not stored, and not applied: {error}")
                self._roll_back(error if isinstance(error, Fault) else lost)
                continue
            del self._queue[: len(groups)]
            for group in groups:
                for host, event in group.events:
                    host.unpublished -= 1
                    host.feed.publish(event)
                _settle(group, None)
        self._flusher = None

    def _roll_back(self, fault: Fault) -> None:
        """Undo everything unpublished, since later writes built on the one that failed."""
        groups, self._queue = self._queue, []
        hosts = {host for group in groups for host, _ in group.events}
        for host in hosts:
            host.head, host.revision, host.unpublished = host.feed.state, host.feed.revision, 0
            host.size = None
        for group in groups:
            for host, event in group.events:
                _keep_readings(host, event)
            stands = not group.changes and all(_needs_no_disk(*each) for each in group.events)
            _settle(group, None if stands and group.events else fault)
        for host in hosts:
            writer = host.lock.writer
            if host.guard is not None:
                host.guard.retime()
            elif writer is not None and (writer.task or writer.draft):
                writer.interrupt(fault)  # it may have read what was just undone


def _needs_no_disk(host: "Host", event: Event[Any]) -> bool:
    """An event that changed nothing may have relied on the write that failed."""
    acted = isinstance(event.body, Command | Stop | TakeLease | ReleaseLease)
    return host.stored and (acted or bool(event.ops))


def _keep_readings(host: "Host", event: Event[Any]) -> None:
    shape = host.type.state
    draft = Draft(shape, host.head)
    for op in event.ops:
        if lasting_shape(shape, op) is None and op.kind == "replace":
            try:
                draft.update(op.path, op.value)
            except Fault:  # it lay in an entry that the failed write had added
                continue
    if draft.ops:
        host.feed.publish(host.advance(draft))


def _settle(group: _Group, fault: Fault | None) -> None:
    if not group.done.done():
        group.done.set_result(fault)
