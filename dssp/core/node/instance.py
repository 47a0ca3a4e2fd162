"""Making one instance of a service on its host, and ending it."""

import asyncio
import contextvars
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from msgspec.structs import replace

from ..changes.transient import without_live
from ..host.host import Host
from ..host.transaction import Transaction, current, is_stray
from ..model.faults import Fault, InvalidValue, ServiceFailed, standard_class
from ..model.generic import Get
from ..model.plain import plain
from ..safety.stamping import sender
from ..service.contract import PartnerRole, ServiceType, service_type
from ..service.device import Actuator
from ..service.partner import Partner
from ..service.service import Service
from ..service.spec import Spec


def initial_state(spec: Spec) -> Any:
    kind = service_type(spec.cls)
    return before_start(kind, kind.state.load({} if spec.state is None else spec.state))


def before_start(kind: ServiceType, state: Any) -> Any:
    """A state as its service starts from it: with no command in force, and no reading."""
    state = without_live(kind.state, state)
    unread = kind.cls._dssp_until_started(state)
    return replace(state, **unread) if unread else state


def describe(error: BaseException) -> str:
    text = str(error) if isinstance(error, Fault) else f"{type(error).__name__}: {error}"
    return "".join(c if c.isprintable() else " " for c in text)


def detach(work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
    """A task that is no part of the handler that starts it."""
    return asyncio.create_task(work, context=contextvars.Context())


async def bring_up(host: Host, turn: Transaction) -> Service[Any]:
    """Make the instance and run its `on_start`, in the turn that keeps requests waiting."""
    token = current.set(turn)
    sender.set(host.sender)
    try:
        if host.status == "starting":
            await _load_state(host)
        service = _instantiate(host)
        await service.on_start()
        service._dssp_started()
    except (Exception, SystemExit, asyncio.CancelledError) as error:
        if isinstance(error, asyncio.CancelledError) and not is_stray(error):
            raise
        if not isinstance(error, Fault | OSError | ImportError):
            host.log.error("%s failed to start", host.name, exc_info=error)
        kind = standard_class(error) if isinstance(error, Fault) else ServiceFailed
        raise kind(f"{host.name} failed to start: {describe(error)}") from error
    finally:
        current.reset(token)
    return service


async def _load_state(host: Host) -> None:
    node, spec, shape = host.node, host.spec, host.type.state
    if elsewhere := [target for target in spec.targets() if target not in node.hosts]:
        roles = host.type.partners.values()
        kinds = {target: _kind(role) for role in roles for target in _targets(host, role)}
        for target in () if host.type.stand_in else elsewhere:
            await node.endpoint(target, kinds.get(target)).ready(host.report)
    host.report(None)
    if spec.state_service is not None:
        given = plain(await node.request(spec.state_service, Get()))
        host.head = before_start(host.type, shape.load(given, True))
    if spec.persist and node.commits.store is not None:
        host.head = before_start(host.type, await node.commits.store.restore(host))
        host.stored = True
    host.show_head()


def _instantiate(host: Host) -> Service[Any]:
    cls = host.type.cls
    if issubclass(cls, Actuator) and cls.make_safe is Actuator.make_safe:
        raise InvalidValue(f"{cls.__name__} is an actuator, so it must implement make_safe()")
    service = cls.__new__(cls)
    service._dssp_host = host
    for role in () if host.type.stand_in else host.type.partners.values():
        setattr(service, role.name, _link(host, role))
    service.__init__()  # type: ignore[misc]
    host.service = service
    return service


def _kind(role: PartnerRole) -> ServiceType | None:
    return None if role.cls is Service else role.type


def _targets(host: Host, role: PartnerRole) -> Sequence[str]:
    given = host.spec.partners.get(role.name, ())
    return [given] if isinstance(given, str) else given


def _link(host: Host, role: PartnerRole) -> Any:
    partners: list[Any] = [Partner(host.node, to, _kind(role), host) for to in _targets(host, role)]
    if not partners and not role.optional:
        raise InvalidValue(f"its partner {role.name}, a {role.cls.__name__}, is not given")
    return partners if role.many else partners[0] if partners else None


async def run(service: Service[Any]) -> None:
    """`run()`, which must not end unnoticed or take the node with it."""
    try:
        await service.run()
    except (SystemExit, asyncio.CancelledError) as error:
        if isinstance(error, SystemExit) or is_stray(error):
            raise ServiceFailed(f"run() raised {describe(error)}") from error
        raise


class Teardown:
    """Ends each instance once, however many ask, and waits for nothing without a limit."""

    def __init__(self) -> None:
        self.deadline = float("inf")  # of the whole shutdown, on the loop's clock
        self._under_way: dict[Host, asyncio.Task[None]] = {}

    async def take_down(self, host: Host, reason: str) -> None:
        """End the work of a service whose turnstile is closed, even if cancelled."""
        if host.service is None:
            return
        if host not in self._under_way:
            self._under_way[host] = detach(self._take_down(host, host.service, reason))
        await asyncio.shield(self._under_way[host])

    async def _take_down(self, host: Host, service: Service[Any], reason: str) -> None:
        if host.guard is not None:
            host.guard.halt(reason, failure=True)
            host.guard.leases.clear(reason)
        tasks, host.tasks = host.tasks or set(), None
        for task in tasks:
            task.cancel()
        # A write in hand may finish. A query may be a long poll, so it is not waited for.
        if host.lock.writer:
            await self.bounded(host, "a handler", lambda: _writer_done(host))
        host.interrupt(ServiceFailed(f"{host.name} stopped before it had answered"))
        host.lock.evict()
        if tasks:
            await self.bounded(host, "a task", lambda: asyncio.wait(tasks))
        if type(service).on_stop is not Service.on_stop:
            await self.bounded(host, "on_stop", lambda: _stop(service))
        for task in host.tasks or ():
            task.cancel()
        service._dssp_ended, host.service = True, None
        del self._under_way[host]

    async def bounded(self, host: Host, what: str, work: Callable[[], Awaitable[object]]) -> None:
        """Wait for a limited time, even for work that swallows its cancellation."""
        left = self.deadline - host.node.loop.time()
        seconds = max(0.05, min(host.node.limits.stop_seconds, left))
        task = asyncio.ensure_future(work())
        await asyncio.wait([task], timeout=seconds)
        if not task.done():
            task.cancel()
            host.log.warning("%s: gave up waiting for %s after %.2g s", host.name, what, seconds)
        elif not task.cancelled() and task.exception():
            host.log.error("%s failed in %s", host.name, what, exc_info=task.exception())


async def _stop(service: Service[Any]) -> None:
    await service.on_stop()  # called in the task, so that a wrong signature is only logged


async def _writer_done(host: Host) -> None:
    while host.lock.writer:
        await asyncio.sleep(0.005)
