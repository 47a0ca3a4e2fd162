"""The runtime's side of one service: its state, its turns and its tasks."""

import asyncio
import contextvars
import functools
import logging
import threading
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from ..changes.draft import Draft
from ..events.event import Event, changed_fields
from ..events.feed import Feed
from ..events.subscription import Subscription
from ..model import generic
from ..model.call import LOCAL, Call
from ..model.derive import record_of
from ..model.faults import Fault, ServiceFailed, TooLarge
from ..model.frozen import MISSING
from ..model.generic import Request
from ..model.messages import Notice
from ..model.plain import weight
from ..model.pointer import format_pointer
from ..safety.stamping import Sender, sender, stamp_of
from ..service.contract import Operation, ServiceType, operation_of, service_type
from ..service.endpoint import Endpoint
from ..service.partner import Partner
from ..service.service import Service
from ..service.spec import Spec
from .requests import serve
from .transaction import FREE, READING, WRITING, Transaction, WriteLock, current

if TYPE_CHECKING:
    from ..node.node import Node
    from ..safety.guard import Guard

T = TypeVar("T")
_SMALL = frozenset({float, int, bool, type(None)})


class Host(Endpoint):
    """It outlives restarts of its service, so partners and subscribers stay attached."""

    type: ServiceType
    remote = False

    def __init__(self, node: "Node", spec: Spec, state: Any) -> None:
        self.node = node
        self.spec = spec
        self.name = spec.name
        self.clock = spec.clock or node.clock  # its service's own; subscribers keep the node's
        self.type = service_type(spec.cls)
        self.head = state  # the latest commit, which `feed` trails while it goes to disk
        self.revision = 0
        self.unpublished = 0
        self.size: int | None = None
        self.stored = False
        self.feed = Feed(
            spec.name,
            self.type.state,
            state,
            node.new_epoch(),
            node.clock,
            lambda expression: node.xpath(self.type, expression),
            node.limits.queue_length,
        )
        self.status = "starting"  # then running, restarting, failed, stopping, stopped
        self.problem: str | None = None  # what its device reports, or what its start waits for
        self.error: str | None = None  # why it last failed
        self.restarts = 0
        self.service: Service[Any] | None = None
        self.guard: Guard | None = None
        self.sender = Sender(self, self.feed.epoch)  # of `run()`, through every restart
        self.lock = WriteLock()
        self.lock.close(self)  # until it has started
        self.readers: set[Transaction] | None = None
        self.tasks: set[asyncio.Task[Any]] | None = None
        # Awaited while it stops, so that its last notifications go before DROP's response.
        self.on_closing: list[Callable[[], Awaitable[object]]] = []

    @property
    def url(self) -> str:
        return self.node.url_of(self.name)

    @property
    def token(self) -> str:
        """Its name among all nodes, for `Call.via`."""
        return f"{self.name}@{self.node.id}"

    @property
    def reachable(self) -> bool:
        return self.status == "running"

    @property
    def sources(self) -> Sequence[str]:
        return self.spec.targets() if self.type.cls.delegates else ()

    @property
    def log(self) -> logging.Logger:
        return logging.getLogger(f"dssp.{self.name}")

    def request(self, message: Request, call: Call) -> Coroutine[Any, Any, Any]:
        return serve(self, message, call)

    def subscribe(self, options: generic.WatchOptions) -> Subscription:
        return self.feed.subscribe(options)

    def info(self) -> generic.ServiceInfo:
        node, roles = self.node, {} if self.type.stand_in else self.type.partners
        given = dict(self.spec.partners)
        if self.spec.state_service:
            given["StateService"] = self.spec.state_service
        return generic.ServiceInfo(
            service=self.url,
            contract=self.type.contract,
            contracts=self.type.contracts,
            aliases=tuple(map(node.url_of, self.spec.aliases)),
            partners={
                role: node.url_of(to) if isinstance(to, str) else [node.url_of(t) for t in to]
                for role, to in given.items()
            },
            partner_contracts={
                role: roles[role].type.contract
                for role in given
                if role in roles and roles[role].cls is not Service
            },
            stand_in=self.type.stand_in,
        )

    def report(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self.node.changed(self)

    def interrupt(self, fault: Fault) -> None:
        """End every handler that is running."""
        for turn in [*(self.readers or ()), *filter(None, [self.lock.writer])]:
            turn.interrupt(fault)

    def view(self) -> Any:
        turn = current.get()
        if turn is None or turn.host is not self or not turn.open:
            return self.head
        if turn.draft is not None:
            return turn.latest().state
        return self.feed.state if turn.mode == READING else self.head

    def _own_turn(self) -> Transaction | None:
        """The handler that is calling, if changes made here belong to one."""
        turn = current.get()
        if turn is not None and turn.host is self and turn.open and turn.mode != FREE:
            return turn
        return None

    def edit(self, message: str, what: Any) -> None:
        turn = self._own_turn()
        if turn is not None and turn.mode == READING:
            raise ServiceFailed(
                f"{self.name}: a Query or a Submit cannot change the state (DSSP 5.8, 5.11). "
                "Derive its message from dssp.Update"
            )
        if turn is None and threading.get_ident() != self.node.thread:
            self.node.loop.call_soon_threadsafe(self.edit, message, what)
            return
        draft = Draft(self.type.state, self.head) if turn is None else turn.latest()
        if message == "Update":
            draft.change(what)
        elif message == "DeleteEntry":
            draft.remove(what)
        else:
            draft.upsert(*what)
        if turn is None and draft.ops and self.status != "stopped":
            self.publish(self.advance(draft, *_own_request(message, what, draft)))

    def advance(
        self,
        draft: Draft,
        operation: Operation | None = None,
        body: Any = None,
        limit: bool = False,
    ) -> Event[Any]:
        """Make a draft the head, and give it the next revision."""
        ops, held = draft.ops, 0
        for op in ops:
            if type(op.value) not in _SMALL or type(op.old) not in _SMALL:
                held, growth = self.measure(draft, limit)
                if self.size is not None:
                    self.size += growth
                break
        state = self.head = draft.state
        revision = self.revision = self.revision + 1
        verb, name = (
            ("UPDATE", "Update") if operation is None else (operation.verb.name, operation.name)
        )
        if name == "Update":
            body = changed_fields(state, ops)
        elif name == "Replace":
            body = state
        elif limit:  # a request from outside may be large, however little it changes
            held += weight(body)
        feed = self.feed
        return Event(
            self.name, feed.epoch, revision, feed.clock.time(), verb, name, body, ops, state, held
        )

    def measure(self, draft: Draft, limit: bool) -> tuple[int, int]:
        """The bytes that a draft's operations hold, and by how many the state grows."""
        added = removed = 0
        for _, path, value, old in draft.ops:
            if type(value) not in _SMALL or type(old) not in _SMALL:
                added += 0 if value is MISSING else weight(value) + len(path[-1])
                removed += 0 if old is MISSING else weight(old) + len(path[-1])
        if limit and added > removed:
            if self.size is None:
                self.size = weight(self.head)
            if self.size + added - removed > (most := self.node.limits.state_bytes):
                raise TooLarge(
                    f"the state of {self.name} would pass {most} bytes (limit state_bytes)"
                )
        return added + removed, added - removed

    def publish(self, event: Event[Any]) -> "asyncio.Future[Any] | None":
        if self.stored or self.unpublished:
            return self.node.commits.commit([(self, event)])
        self.feed.publish(event)
        return None

    def reset(self, state: Any) -> None:
        """Start again from a state, which subscribers get as a resync."""
        self.head, self.size = state, None
        self.revision += 1
        feed, now = self.feed, self.node.clock.time()
        feed.shape = self.type.state
        feed.publish(Event.whole(self.name, feed.epoch, self.revision, now, state, resync=True))

    def show_head(self) -> None:
        """Publish a head that was set before a start."""
        behind = self.head is not self.feed.state and not self.unpublished
        if behind or self.feed.shape is not self.type.state:
            self.reset(self.head)

    def announce(self, notice: Notice) -> None:
        notice = record_of(type(notice)).load(notice)
        turn = self._own_turn()
        if turn is not None and turn.mode == WRITING:
            turn.notices += (notice,)
        elif threading.get_ident() != self.node.thread:
            self.node.loop.call_soon_threadsafe(self.announce, notice)
        else:
            self.revision += 1
            stamp = self.name, self.feed.epoch, self.revision, self.node.clock.time()
            what = "SUBMIT", type(notice).__name__, notice
            self.publish(Event(*stamp, *what, (), self.head, weight(notice)))

    def spawn(self, work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        turn, context = current.get(), contextvars.Context()
        if self.type.cls.delegates and turn is not None and turn.host is self and turn.call.caller:
            context.run(current.set, Transaction(self, Call(turn.call.caller), FREE, None))
        context.run(sender.set, self._sender_of_new_task())
        task = self.node.loop.create_task(work, name=f"dssp:{self.name}", context=context)
        if self.tasks is None:
            self.tasks = set()
        self.tasks.add(task)
        task.add_done_callback(functools.partial(self._task_ended, self.service))
        return task

    def _sender_of_new_task(self) -> Sender:
        if (handler := self._own_turn()) is not None:  # it carries on what was asked of that
            return Sender(self, self.node.new_epoch(), stamp_of(handler).began)
        spawner = sender.get()
        return spawner if spawner is not None and spawner.host is self else self.sender

    def _task_ended(self, service: Service[Any] | None, task: "asyncio.Task[Any]") -> None:
        if self.tasks:
            self.tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and service is self.service:
            self.node.supervisor.failed(self, error)

    def find(self, name: str, contract: Any) -> Partner[Any]:
        turn = current.get() if self.type.cls.delegates else None
        caller = turn.call.caller if turn is not None and turn.host is self else None
        if caller is not None and "://" in name:
            caller.check_url(name)
        kind = None if contract in (None, Service) else service_type(contract)
        return Partner(self.node, name, kind, self, Call(caller) if caller else LOCAL)


def _own_request(message: str, what: Any, draft: Draft) -> tuple[Operation | None, Any]:
    """The generic request that would have made a change that the service made itself."""
    if message == "Update":
        return None, None
    first = draft.ops[0]
    body: Any
    if message == "DeleteEntry":
        body = generic.DeleteEntry(path=format_pointer(what))
    elif first.kind == "add" and len(first.path) == len(what[0]):
        body = generic.InsertEntry(path=format_pointer(first.path), value=first.value)
    else:
        body = generic.UpdateEntry(path=format_pointer(what[0]), value=draft.get(what[0]))
    return operation_of(type(body)), body
