"""Publishing commits once they are safe on disk."""

import asyncio
import contextvars
import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ..changes.edits import Op
from ..changes.transient import storable_ops
from ..events.event import Event
from ..model.control import ReleaseLease, TakeLease
from ..model.faults import Fault, ServiceFailed
from ..model.messages import Command, Stop
from ..model.shapes import Record
from .revisions import Revisions

_log = logging.getLogger("dssp")

#: Done when a commit is on disk and published, or with the fault that kept it off the disk.
Stored = asyncio.Future[Fault | None]


class Change(NamedTuple):
    service: str
    shape: Record
    ops: Sequence[Op]  # none lies in a live or secret field, though its value may hold some


class _Commit(NamedTuple):
    """Events that are published together."""

    events: Sequence[tuple[Revisions, Event[Any]]]
    changes: Sequence[Change]
    done: Stored


class CommitQueue:
    """Commits wait here, in order. All that came in during one disk write share the next."""

    def __init__(self, write: Callable[[Sequence[Change]], Awaitable[None]]) -> None:
        self._write = write
        self._queue: list[_Commit] = []
        self._flusher: asyncio.Task[None] | None = None

    def commit(
        self, events: Sequence[tuple[Revisions, Event[Any]]], read: Iterable[Revisions] = ()
    ) -> Stored | None:
        """Queue the events, or publish them now and return None if there is nothing to wait for.

        They also wait for the unpublished commits of the services whose heads were `read`.
        """
        changes = [
            Change(event.service, revisions.shape, ops)
            for revisions, event in events
            if revisions.stored and (ops := storable_ops(revisions.shape, event.ops))
        ]
        if not changes and not any(r.unpublished for r in (*read, *(r for r, _ in events))):
            for revisions, event in events:
                revisions.feed.publish(event)
            return None
        loop = asyncio.get_running_loop()
        commit = _Commit(events, changes, loop.create_future())
        for revisions, _ in events:
            revisions.hold_back()
        self._queue.append(commit)
        if self._flusher is None:
            self._flusher = loop.create_task(self._flush(), context=contextvars.Context())
        return commit.done

    async def settled(self) -> None:
        """Wait until all that has been committed so far is on disk, or has failed."""
        if self._queue:
            await asyncio.shield(self._queue[-1].done)

    async def _flush(self) -> None:
        while commits := self._queue[:]:
            try:
                if changes := [change for commit in commits for change in commit.changes]:
                    await self._write(changes)
            except Exception as error:
                _log.error("a write was not stored: %s", error)
                lost = ServiceFailed(f"the write was not stored, and not applied: {error}")
                self._roll_back(error if isinstance(error, Fault) else lost)
                continue
            del self._queue[: len(commits)]
            for commit in commits:
                for revisions, event in commit.events:
                    revisions.publish_held(event)
                _settle(commit, None)
        self._flusher = None

    def _roll_back(self, fault: Fault) -> None:
        """Undo everything unpublished, since later writes built on the one that failed."""
        commits, self._queue = self._queue, []
        affected = {revisions for commit in commits for revisions, _ in commit.events}
        for revisions in affected:
            revisions.roll_back()
        for commit in commits:
            for revisions, event in commit.events:
                revisions.keep_readings(event)
            succeeds = not commit.changes and all(_needs_no_disk(*each) for each in commit.events)
            _settle(commit, None if succeeds and commit.events else fault)
        for revisions in affected:
            revisions.rolled_back(fault)


def _needs_no_disk(revisions: Revisions, event: Event[Any]) -> bool:
    """An event that changed nothing may have relied on the write that failed."""
    acted = isinstance(event.request, Command | Stop | TakeLease | ReleaseLease)
    return revisions.stored and (acted or bool(event.ops))


def _settle(commit: _Commit, fault: Fault | None) -> None:
    if not commit.done.done():
        commit.done.set_result(fault)
