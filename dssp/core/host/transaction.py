"""A transaction is one run of a handler, with the changes that it has yet to commit."""

import asyncio
import contextlib
import contextvars
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from typing import Any, Protocol

import msgspec

from ..changes.draft import Draft
from ..changes.edits import undo_all
from ..model.call import Call
from ..model.clock import instant
from ..model.faults import Fault, ServiceFailed
from ..model.messages import Notice
from ..model.pointer import format_pointer
from ..service.contract import ServiceType
from .environment import Environment
from .revisions import Revisions

WRITE = 0  # changes are staged, and commit when the handler returns
READ_ONLY = 1  # a QUERY or a SUBMIT: it sees committed state and changes none
AUTOCOMMIT = 2  # on_start, run() and spawned tasks: changes commit at once


class Hosted(Protocol):
    """The service that a transaction is at."""

    name: str
    type: ServiceType
    env: Environment
    revisions: Revisions

    @property
    def token(self) -> str: ...
    def is_locked_by(self, transaction: "Transaction") -> bool: ...


class Transaction(msgspec.Struct, eq=False):
    """A handler runs in its caller's task, so transactions nest: each knows its `parent`.

    A task that a handler starts inherits `current`, and may outlive the handler. So a transaction
    counts only while it is `open`.
    """

    host: Hosted
    call: Call
    mode: int
    parent: "Transaction | None"  # the handler that waits for this one
    atomic: bool = False  # part of an atomic batch
    open: bool = True
    draft: Draft | None = None
    base: object = None  # the state that the draft was made from
    notices: tuple[Notice, ...] = ()  # sent if it commits
    task: asyncio.Task[object] | None = None  # while the handler runs
    interruption: Fault | None = None
    arrived: float = msgspec.field(default_factory=instant)
    before_reply: Callable[[], Awaitable[None]] | None = None

    def latest(self) -> Draft:
        """The draft, moved on top of whatever has been committed while the handler waited."""
        revisions, draft = self.host.revisions, self.draft
        if draft is None or self.base is not revisions.head:
            fresh = Draft(revisions.shape, revisions.head)
            if draft is not None:
                if (path := draft.conflict(self.base, revisions.head)) is not None:
                    raise ServiceFailed(
                        f"{self.host.name} changed this itself while its handler, which had "
                        "already changed it, was waiting; the request was not applied. In the "
                        "handler, call change() after the last await",
                        path=format_pointer(path),
                    )
                fresh = draft.moved_to(revisions.head)
            self.base, self.draft, draft = revisions.head, fresh, fresh
        return draft

    def announce(self, notice: Notice) -> None:
        self.notices += (notice,)

    def delay_reply(self, wait: Callable[[], Awaitable[None]]) -> None:
        """Have the caller wait for this, after the commit and without the write lock."""
        self.before_reply = wait

    @contextlib.contextmanager
    def savepoint(self, mode: int) -> Iterator[None]:
        """One request of a batch. If it fails, its changes are undone and the earlier ones kept."""
        kept, notices, self.mode = len(self.latest().ops), self.notices, mode
        try:
            yield
        except Fault:
            draft, self.notices = self.latest(), notices
            state = undo_all(draft.state, draft.ops[kept:])
            self.draft = Draft(draft.shape, state, draft.ops[:kept])
            raise
        finally:
            self.mode = WRITE

    def begin_handler(self) -> None:
        self.task = asyncio.current_task(self.host.env.loop)

    def interrupt(self, fault: Fault) -> None:
        """End the handler now, by cancelling its task. Its caller gets this fault."""
        if self.open and self.interruption is None:
            self.interruption = fault
            if self.task is asyncio.current_task():
                self.task = None  # it is running: the fault is raised when it returns
            elif self.task is not None:
                self.task.cancel()

    def end_handler(self, error: BaseException | None) -> None:
        """Raise the interruption, if that is what the caller should see in place of the outcome."""
        task, self.task = self.task, None
        # With no task, the handler interrupted itself, so an error that it then raised is its own.
        if self.interruption is not None and (task is not None or error is None):
            if task is not None and task.uncancel() and isinstance(error, asyncio.CancelledError):
                return  # somebody else cancelled the caller as well
            raise self.interruption from None

    def close(self) -> None:
        self.open = False

    def chain(self) -> list["Transaction"]:
        """This transaction and those that wait for it, innermost first."""
        found: list[Transaction] = []
        each: Transaction | None = self
        while each is not None and each.open:
            found.append(each)
            each = each.parent
        return found

    def via(self) -> tuple[str, ...]:
        """The services that stay locked until this ends, so that another node can see a cycle."""
        chain = self.chain()
        locked = [each.host.token for each in reversed(chain) if each.host.is_locked_by(each)]
        return (*(chain[-1].call.via if chain else ()), *locked)


#: The transaction of the calling code, if it has one.
current = contextvars.ContextVar[Transaction | None]("transaction", default=None)


def at_once(env: Environment, action: Callable[[], object]) -> None:
    """Do something on the node's loop, outside any handler's transaction."""
    if env.off_loop():
        env.loop.call_soon_threadsafe(at_once, env, action)
        return
    token = current.set(None)
    try:
        action()
    finally:
        current.reset(token)


def detach(
    work: Coroutine[Any, Any, None], running: set[asyncio.Task[None]] | None = None
) -> asyncio.Task[None]:
    """Start a task outside the calling handler's transaction. It is in `running` until it ends."""
    task = asyncio.create_task(work, context=contextvars.Context())
    if running is not None:
        running.add(task)
        task.add_done_callback(running.discard)
    return task


def is_stray(error: BaseException | None) -> bool:
    """Whether it is the cancellation of something that this task awaited, and not of this task."""
    task = asyncio.current_task()
    return isinstance(error, asyncio.CancelledError) and task is not None and not task.cancelling()
