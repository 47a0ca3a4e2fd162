"""A turn is one run of a handler. The turnstile gives them out one at a time, in order."""

import asyncio
import contextvars
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any

import msgspec

from ..changes.draft import Draft
from ..model.call import LOCAL, Call
from ..model.clock import instant
from ..model.faults import Fault, InsufficientResources, ServiceFailed
from ..model.messages import Notice
from ..model.pointer import format_pointer

if TYPE_CHECKING:
    from .host import Host

WRITING = 0  # changes are staged, and commit when the handler returns
READING = 1  # a QUERY or a SUBMIT: it sees committed state and changes none
FREE = 2  # on_start, run() and spawned tasks: changes commit at once

current: contextvars.ContextVar["Transaction | None"] = contextvars.ContextVar("turn", default=None)


def is_stray(error: BaseException | None) -> bool:
    """Whether it is the cancellation of something that this task awaited, and not of this task."""
    task = asyncio.current_task()
    return isinstance(error, asyncio.CancelledError) and task is not None and not task.cancelling()


class Transaction(msgspec.Struct, eq=False):
    host: "Host"
    call: Call
    mode: int
    parent: "Transaction | None"  # the handler that waits for this one
    open: bool = True
    atomic: bool = False  # part of an atomic batch
    draft: Draft | None = None
    base: Any = None  # the state that the draft was made from
    notices: tuple[Notice, ...] = ()  # sent if it commits
    task: "asyncio.Task[Any] | None" = None
    interruption: Fault | None = None
    arrived: float = msgspec.field(default_factory=instant)
    before_reply: Callable[[], Awaitable[None]] | None = None  # once it has committed and let go

    def latest(self) -> Draft:
        """The draft, moved on top of whatever has been committed while the handler waited."""
        host, draft = self.host, self.draft
        if draft is None or self.base is not host.head:
            fresh = Draft(host.type.state, host.head)
            if draft is not None:
                if (path := draft.conflict(self.base, host.head)) is not None:
                    raise ServiceFailed(
                        f"{host.name} changed this itself while its handler, which had already "
                        "changed it, was waiting; the request was not applied. In the handler, "
                        "call change() after the last await",
                        path=format_pointer(path),
                    )
                fresh.take(draft.ops)
            self.base, self.draft, draft = host.head, fresh, fresh
        return draft

    def chain(self) -> list["Transaction"]:
        """This turn and those that wait for it, innermost first."""
        turns: list[Transaction] = []
        turn: Transaction | None = self
        while turn is not None and turn.open:
            turns.append(turn)
            turn = turn.parent
        return turns

    def via(self) -> tuple[str, ...]:
        """The services held up by this turn, as another node would be told of them."""
        turns = self.chain()
        held = [turn.host.token for turn in reversed(turns) if turn.host.lock.holder is turn]
        return (*(turns[-1].call.via if turns else ()), *held)

    def interrupt(self, fault: Fault) -> None:
        """End the handler now, with this fault for its caller."""
        if self.open and self.interruption is None:
            self.interruption = fault
            if self.task is asyncio.current_task():
                self.task = None  # it is running: the fault is raised when it returns
            elif self.task is not None:
                self.task.cancel()


class WriteLock:
    """A lock that sees who waits for whom, so that a cycle is a fault instead of a hang."""

    __slots__ = ("_lent_by", "holder", "waiters")

    def __init__(self) -> None:
        self.holder: Transaction | None = None
        self.waiters: deque[tuple[Transaction, asyncio.Future[None]]] | None = None
        self._lent_by: Transaction | None = None

    @property
    def writer(self) -> Transaction | None:
        """The handler that holds it, if one does."""
        return self.holder if self.holder is not None and self.holder.mode != FREE else None

    def close(self, host: "Host") -> Transaction:
        """Keep requests waiting, after the one in hand. Gives the turn that holds them up."""
        if self.writer:
            self._lent_by = self._lent_by or Transaction(host, LOCAL, FREE, None)
            return self._lent_by
        self.holder = self.holder or Transaction(host, LOCAL, FREE, None)
        return self.holder

    def evict(self) -> None:
        """Go on without a handler that was interrupted, and may never end."""
        if self.writer:
            self.release(self.writer)

    def open(self) -> None:
        """Undo `close`."""
        if (turn := self._lent_by or self.holder) and turn.mode == FREE:
            turn.open = False
            self.release(turn)

    async def wait(self, turn: Transaction, *, bounded: bool = True, first: bool = False) -> None:
        """Take the turnstile, queueing for it if it is held."""
        host, holder = turn.host, self.holder
        if holder is None:
            self.holder = turn
            return
        if cycle := _cycle(turn, holder):
            if holder.mode != FREE:
                raise ServiceFailed(f"these handlers would wait for ever: {' -> '.join(cycle)}")
            # Partners that call each other as they start: this one cannot go on until answered.
            self._lent_by, self.holder = holder, turn
            return
        if self.waiters is None:
            self.waiters = deque()
        if bounded and len(self.waiters) >= host.node.limits.queue_length:
            problem = f"{host.name} has {len(self.waiters)} requests waiting (limit queue_length)"
            raise InsufficientResources(problem, retry_after=1)
        entry = (turn, asyncio.get_running_loop().create_future())
        (self.waiters.appendleft if first else self.waiters.append)(entry)
        waiting = host.node.waiting
        if turn.parent is not None:
            waiting.add(turn)
        try:
            await entry[1]
        except asyncio.CancelledError:
            if self.holder is turn:
                self.release(turn)
            elif entry in self.waiters:
                self.waiters.remove(entry)
            raise
        finally:
            waiting.discard(turn)

    def release(self, leaving: Transaction) -> None:
        if self.holder is not leaving:  # it was evicted, or has lent its place
            if self._lent_by is leaving:
                self._lent_by = None
            return
        self.holder, self._lent_by = self._lent_by, None
        while self.holder is None and self.waiters:
            turn, future = self.waiters.popleft()
            if not future.done():
                self.holder = turn
                future.set_result(None)

    def turn_away(self, fault: Fault) -> None:
        while self.waiters:
            future = self.waiters.popleft()[1]
            if not future.done():
                future.set_exception(fault)


def _cycle(turn: Transaction, holder: Transaction) -> list[str] | None:
    """The services, in order, that would wait for each other if `turn` waited for `holder`."""
    mine, via = turn.chain()[1:], turn.chain()[-1].call.via
    if turn.host.token in via:
        tokens = [*via[list(via).index(turn.host.token) :], turn.host.token]
        names = [token.rpartition("@")[0] for token in tokens]
        return [*names[:-1], *(t.host.name for t in reversed(mine)), names[-1]]
    if not mine:
        return None
    pending, seen = [(holder, [holder.host.name])], {holder}
    while pending:
        blocker, names = pending.pop()
        if blocker in mine:
            callers = mine[: mine.index(blocker)]
            return [*names, *(t.host.name for t in reversed(callers)), turn.host.name]
        for waiter in turn.host.node.waiting:
            ahead = waiter.host.lock.holder
            if ahead is not None and ahead not in seen and blocker in waiter.chain()[1:]:
                seen.add(ahead)
                pending.append((ahead, [*names, ahead.host.name]))
    return None
