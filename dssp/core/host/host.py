"""The runtime's side of one service."""

import contextlib
import dataclasses
import logging
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any

from ..changes.draft import Draft
from ..changes.edits import resolve
from ..events.event import Event
from ..events.feed import Feed
from ..events.subscription import ALL, Subscription
from ..model import generic
from ..model.arrays import Array, with_arrays_copied
from ..model.call import Call
from ..model.derive import record_of
from ..model.faults import (
    Fault,
    InsufficientResources,
    ServiceFailed,
    Stale,
    UnknownService,
    Unreachable,
)
from ..model.frozen import MISSING, SEQUENCES
from ..model.messages import Notice
from ..model.pointer import format_pointer
from ..model.shapes import holds
from ..service.contract import Operation, ServiceType, operation_of, service_type
from ..service.device import Device
from ..service.service import Service
from ..service.spec import Spec
from .commit_queue import Stored
from .environment import Environment
from .hooks import RequestHooks
from .revisions import Revisions
from .status import GOING_AWAY, NEXT, Status
from .transaction import AUTOCOMMIT, READ_ONLY, WRITE, Transaction, at_once, current
from .write_lock import WriteLock


class Host:
    """A service's state, status and lock.

    It outlives the service object, which is made anew at each restart, so partners and subscribers
    stay attached. `changed` tells the node of a change that the directory shows.
    """

    def __init__(
        self, env: Environment, spec: Spec, state: Any, changed: Callable[["Host"], None]
    ) -> None:
        self.env = env
        self.spec = spec
        self.name = spec.name
        self.clock = spec.clock or env.clock  # its service's own; subscribers keep the node's
        self.type: ServiceType = service_type(spec.cls)
        self.feed = Feed(
            spec.name,
            self.type.state,
            state,
            env.new_id(),
            env.clock,
            lambda expression: env.xpath(self.type, expression),
            env.limits.queue_length,
        )
        self.revisions = Revisions(self.type.state, self.feed, self._rolled_back)
        self.status: Status = "starting"
        self.problem: str | None = None  # what its device reports, or what its start waits for
        self.error: str | None = None  # why it last failed
        self.restarts = 0
        self.service: Service[Any] | None = None
        self.hooks: RequestHooks | None = None
        self.lock = WriteLock()
        self.lock.reserve(self)  # until it has started
        # Awaited while it stops, so that its last notifications go before DROP's response.
        self.on_closing: list[Callable[[], Awaitable[object]]] = []
        self._readers: set[Transaction] | None = None
        self._changed = changed

    @property
    def url(self) -> str:
        return self.env.url_of(self.name)

    @property
    def token(self) -> str:
        """Its name among all nodes, for `Call.via`."""
        return f"{self.name}@{self.env.id}"

    @property
    def head(self) -> Any:
        return self.revisions.head

    @property
    def reachable(self) -> bool:
        return self.status == "running"

    @property
    def sources(self) -> Sequence[str]:
        """As for `Endpoint.sources`."""
        return self.spec.targets() if self.type.cls.delegates else ()

    @property
    def log(self) -> logging.Logger:
        return logging.getLogger(f"dssp.{self.name}")

    def subscribe(self, options: generic.WatchOptions = ALL) -> Subscription:
        return Subscription(self.feed, options).start()

    def info(self) -> generic.ServiceInfo:
        url_of, roles = self.env.url_of, {} if self.type.stand_in else self.type.partners
        given = dict(self.spec.partners)
        if self.spec.state_service:
            given["StateService"] = self.spec.state_service
        return generic.ServiceInfo(
            service=self.url,
            contract=self.type.contract,
            contracts=self.type.contracts,
            aliases=tuple(map(url_of, self.spec.aliases)),
            partners={
                role: url_of(to) if isinstance(to, str) else list(map(url_of, to))
                for role, to in given.items()
            },
            partner_contracts={
                role: roles[role].type.contract
                for role in given
                if role in roles and roles[role].cls is not Service
            },
            stand_in=self.type.stand_in,
        )

    # Its life cycle, which its supervisor drives.

    def become(self, status: Status) -> None:
        if status != self.status and status not in NEXT[self.status]:
            raise RuntimeError(f"{self.name} cannot go from {self.status} to {status}")
        self.status = status

    def not_running(self) -> Fault:
        """The fault for a request that finds it in another status."""
        if self.status in GOING_AWAY:
            return UnknownService(f"{self.name} has been dropped")
        why = self.error or "try again"
        return Unreachable(f"{self.name} is not running ({self.status}): {why}")

    def check_revision(self, call: Call) -> None:
        """Raise if a call is on condition of a revision that is no longer the head."""
        revision = self.revisions.revision
        if call.if_match is not None and f"{self.feed.epoch}-{revision}" not in call.if_match:
            raise Stale(f"{self.name} has changed, and is now at revision {revision}: GET it again")

    def attach(self, service: Service[Any] | None) -> None:
        self.service = service

    def set_hooks(self, hooks: RequestHooks | None) -> None:
        self.hooks = hooks

    def report(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self._changed(self)

    def record_failure(self, error: str) -> None:
        self.error = error
        if issubclass(self.type.cls, Device):
            self.change_at_once(health="failed", error=error)
        self._changed(self)

    def note_restart(self, *, counted: bool) -> None:
        """One that is not `counted` leaves no trace of the failure."""
        self.restarts += counted
        self.error = self.error if counted else None

    def reset(self, state: Any) -> None:
        self.problem = None
        self.revisions.reset(state)

    def reconfigure(self, spec: Spec, state: Any) -> None:
        """Prepare to start from another specification."""
        self.become("starting")
        self.spec, self.type = spec, service_type(spec.cls)
        self.problem = self.error = None
        self.revisions.start_from(self.type.state, state)

    def show_partners(self, partners: Mapping[str, Sequence[str]]) -> None:
        """For a built-in service that chooses its partners as it runs."""
        self.spec = dataclasses.replace(self.spec, partners=partners)
        self._changed(self)

    # The handlers that are running.

    def is_locked_by(self, transaction: Transaction) -> bool:
        return self.lock.holder is transaction

    @contextlib.contextmanager
    def reading(self, transaction: Transaction) -> Iterator[None]:
        """Count a handler that runs without the lock."""
        readers = self._readers = self._readers or set()
        if len(readers) >= self.env.limits.queue_length:
            problem = f"{self.name} has {len(readers)} requests in hand (limit queue_length)"
            raise InsufficientResources(problem, retry_after=1)
        readers.add(transaction)
        try:
            yield
        finally:
            transaction.close()
            readers.discard(transaction)

    def interrupt(self, fault: Fault) -> None:
        for transaction in [*(self._readers or ()), *filter(None, [self.lock.writer])]:
            transaction.interrupt(fault)

    def _rolled_back(self, fault: Fault) -> None:
        writer = self.lock.writer
        if self.hooks is not None:
            self.hooks.state_changed()
        elif writer is not None and (writer.task or writer.draft):
            writer.interrupt(fault)  # it may have read what was just undone

    # The state, as the service's own code reads and changes it.

    def handler(self) -> Transaction | None:
        """The transaction of the calling code, if that is one of this service's handlers."""
        found = current.get()
        if found is not None and found.host is self and found.open and found.mode != AUTOCOMMIT:
            return found
        return None

    def view(self) -> Any:
        """A handler sees its own changes, and a query only what has been published."""
        transaction = current.get()
        if transaction is None or transaction.host is not self or not transaction.open:
            return self.revisions.head
        if transaction.draft is not None:
            return transaction.latest().state
        return self.feed.state if transaction.mode == READ_ONLY else self.revisions.head

    def edit(self, message: str, what: Any) -> None:
        """Stage a change in the calling handler's transaction, or else commit it at once."""
        transaction, revisions = self.handler(), self.revisions
        if transaction is not None and transaction.mode == READ_ONLY:
            raise ServiceFailed(
                f"{self.name}: a Query or a Submit cannot change the state (DSSP 5.8, 5.11). "
                "Derive its message from dssp.Update"
            )
        if transaction is None and self.env.off_loop():
            # The caller may refill its arrays before the loop gets to this.
            what = with_arrays_copied(what, deep=holds(revisions.shape, Array))
            self.env.loop.call_soon_threadsafe(self.edit, message, what)
            return
        draft = transaction.latest() if transaction else Draft(revisions.shape, revisions.head)
        if message == "Update":
            draft.change(what)
        elif message == "DeleteEntry":
            draft.remove(what)
        elif message == "Prepared":  # an entry's path, and the checked operations in it
            draft.take(what[1])
        else:
            draft.upsert(*what)
        if transaction is None and draft.ops and self.status != "stopped":
            self.publish(revisions.advance(draft, *_as_request(message, what, draft)))

    def change_at_once(self, **fields: Any) -> None:
        """A change that holds whatever becomes of the calling handler."""
        at_once(self.env, lambda: self.edit("Update", fields))

    def announce(self, notice: Notice) -> None:
        notice = record_of(type(notice)).load(notice)
        transaction = self.handler()
        if transaction is not None and transaction.mode == WRITE:
            transaction.announce(notice)
        elif self.env.off_loop():
            self.env.loop.call_soon_threadsafe(self.announce, notice)
        else:
            self.publish(self.revisions.advance_by_notice(notice))

    def publish(self, event: Event[Any]) -> Stored | None:
        revisions = self.revisions
        if revisions.stored or revisions.unpublished:
            return self.env.commits.commit([(revisions, event)])
        self.feed.publish(event)
        return None


def _as_request(message: str, what: Any, draft: Draft) -> tuple[Operation | None, Any]:
    """The generic request that would have made a change that the service made itself."""
    if message == "Update":
        return None, None
    first, path = draft.ops[0], what if message == "DeleteEntry" else what[0]
    body: Any
    if message == "Prepared" and isinstance(resolve(draft.state, path[:1]), SEQUENCES):
        return None, None  # a list is updated as a field
    is_gone = message == "Prepared" and resolve(draft.state, path) is MISSING
    if is_gone or message == "DeleteEntry":
        body = generic.DeleteEntry(path=format_pointer(path))
    elif first.kind == "add" and len(first.path) == len(path):
        value = resolve(draft.state, first.path)
        body = generic.InsertEntry(path=format_pointer(first.path), value=value)
    else:
        body = generic.UpdateEntry(path=format_pointer(path), value=draft.get(path))
    return operation_of(type(body)), body
