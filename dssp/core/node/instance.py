"""One service object, from its construction to its `on_stop`."""

import asyncio
import contextvars
import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from ..host.host import Host
from ..host.stamping import Sender, sender
from ..host.transaction import AUTOCOMMIT, Transaction, current, detach, is_stray
from ..model.call import LOCAL, Call, Caller
from ..model.control import ReleaseLease, TakeLease
from ..model.faults import InvalidValue, ServiceFailed, describe
from ..model.messages import Notice
from ..service.contract import PartnerRole, service_type
from ..service.device import Actuator
from ..service.partner import Partner
from ..service.service import Service
from .route import Route
from .router import Router
from .time_limit import TimeLimit

T = TypeVar("T")


class Instance:
    """The node as a service object sees it. A restart makes a new one, on the same host.

    It owns the object's tasks, and tells `failed` if one raises. Once it has ended, whatever
    threads and timers the object has left behind no longer reach the state.
    """

    def __init__(
        self, router: Router, host: Host, main: Sender, failed: Callable[[BaseException], None]
    ) -> None:
        self.name, self.clock = host.name, host.clock
        self.router, self.host = router, host
        self.view: Callable[[], Any] = host.view
        self.edit: Callable[[str, Any], None] = host.edit
        self.announce: Callable[[Notice], None] = host.announce
        self._sender = main
        self._failed = failed
        self._tasks: set[asyncio.Task[Any]] | None = None
        self._ending: asyncio.Task[None] | None = None
        self._ended = False

    async def start(self) -> None:
        """Make the service object, give it its partners, and run its `on_start`."""
        kind, cls = self.host.type, self.host.type.cls
        if issubclass(cls, Actuator) and cls.make_safe is Actuator.make_safe:
            raise InvalidValue(f"{cls.__name__} is an actuator, so it must implement make_safe()")
        service = cls.__new__(cls)
        members = {} if kind.stand_in else {r.name: self._link(r) for r in kind.partners.values()}
        for name, value in {"_dssp_runtime": self, **members}.items():
            setattr(service, name, value)
        service.__init__()  # type: ignore[misc]
        self.host.attach(service)
        await service.on_start()
        service._dssp_started(cls.run is not Service.run or bool(self._tasks))

    def _link(self, role: PartnerRole) -> Any:
        names = self.host.spec.partners_in(role.name)
        partners: list[Any] = [
            Partner(Route(self.router, to, role.kind, self.host)) for to in names
        ]
        if not partners and not role.optional:
            raise InvalidValue(f"its partner {role.name}, a {role.cls.__name__}, is not given")
        return partners if role.many else partners[0] if partners else None

    def begin_run(self) -> None:
        if (service := self.host.service) is not None and type(service).run is not Service.run:
            self.spawn(_run(service))

    async def end(self, reason: str, limit: TimeLimit) -> None:
        """Reserve the write lock first. It ends once, however many ask, and even if they cancel."""
        if self.host.service is None:  # it has ended already, or its `__init__` failed
            self._cancel_tasks()
            return
        self._ending = self._ending or detach(self._end(self.host.service, reason, limit))
        await asyncio.shield(self._ending)

    async def _end(self, service: Service[Any], reason: str, limit: TimeLimit) -> None:
        host = self.host
        if guard := self.router.safety.guards.get(host):
            guard.halt(reason, failure=True)
            guard.leases.clear(reason)
        tasks = self._cancel_tasks()
        # A write that is running may finish. A query may be a long poll, so it is not waited for.
        if host.lock.writer:
            await limit.wait(host, "a handler", _writer_done(host))
        host.interrupt(ServiceFailed(f"{host.name} stopped before it had answered"))
        host.lock.evict()
        if tasks:
            await limit.wait(host, "a task", asyncio.wait(tasks))
        if type(service).on_stop is not Service.on_stop:
            await limit.wait(host, "on_stop", _stop(service))
        self._cancel_tasks()
        self._ended = True
        self.edit, self.announce = lambda message, what: None, lambda notice: None
        host.attach(None)

    def _cancel_tasks(self) -> set[asyncio.Task[Any]]:
        tasks, self._tasks = self._tasks or set(), None
        for task in tasks:
            task.cancel()
        return tasks

    # What the service object calls.

    @property
    def log(self) -> logging.Logger:
        return self.host.log

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        context = contextvars.Context()
        if caller := self._acting_for():
            context.run(current.set, Transaction(self.host, Call(caller), AUTOCOMMIT, None))
        context.run(sender.set, self._sender.for_new_task())
        task = self.router.loop.create_task(work, name=f"dssp:{self.name}", context=context)
        self._tasks = self._tasks or set()
        self._tasks.add(task)
        task.add_done_callback(self._task_ended)
        if self._ended:
            task.cancel()
        return task

    def _task_ended(self, task: asyncio.Task[Any]) -> None:
        if self._tasks:
            self._tasks.discard(task)
        error = None if task.cancelled() else task.exception()
        if error is not None and not self._ended:
            self._failed(error)

    def find(self, name: str, contract: Any) -> Route:
        if (caller := self._acting_for()) and "://" in name:
            caller.check_url(name)
        kind = None if contract in (None, Service) else service_type(contract)
        return Route(self.router, name, kind, self.host, Call(caller) if caller else LOCAL)

    def _acting_for(self) -> Caller | None:
        """The caller whose rights the calling code has, if this service delegates."""
        handler = current.get() if self.host.type.cls.delegates else None
        return handler.call.caller if handler is not None and handler.host is self.host else None

    def report(self, problem: str | None) -> None:
        """A device says that it has failed or, with None, that it is back. From any thread."""
        problem = problem and describe(problem)
        if problem != self.host.problem or self.host.env.off_loop():
            self.router.at_once(lambda: self._report(problem))

    def _report(self, problem: str | None) -> None:
        if problem == self.host.problem or self._ended:
            return
        self.host.report(problem)
        if problem is None:
            self.log.info("%s is back", self.name)
        else:
            if guard := self.router.safety.guards.get(self.host):
                guard.halt(problem, failure=True)
            self.log.warning("%s: %s", self.name, problem)
        self.edit(
            "Update", {"health": "ok" if problem is None else "failed", "error": problem or ""}
        )

    def halt(self, reason: str) -> None:
        if not self._ended and (guard := self.router.safety.guards.get(self.host)):
            guard.halt_itself(reason)

    def take_lease(self, request: TakeLease) -> None:
        self.router.safety.guards[self.host].take_lease(request)

    def release_lease(self, request: ReleaseLease) -> None:
        self.router.safety.guards[self.host].leases.release(request.holder)


async def _run(service: Service[Any]) -> None:
    """`run()`, which must not end unnoticed or take the node with it."""
    try:
        await service.run()
    except (SystemExit, asyncio.CancelledError) as error:
        if isinstance(error, SystemExit) or is_stray(error):
            raise ServiceFailed(f"run() raised {describe(error)}") from error
        raise


async def _stop(service: Service[Any]) -> None:
    await service.on_stop()  # called in the task, so that a wrong signature is only logged


async def _writer_done(host: Host) -> None:
    while host.lock.writer:
        await asyncio.sleep(0.005)
