"""`Partner`: another service, the same whether it is in this process or on another machine."""

import asyncio
import contextlib
import copy
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any, Generic, Unpack

from msgspec.structs import replace
from typing_extensions import TypeVar

from ..events.watch import Filters, Watch
from ..host.requests import serve
from ..host.transaction import current
from ..model.call import LOCAL, Call, Stamp
from ..model.clock import instant
from ..model.control import Halt, ReleaseLease, TakeLease
from ..model.derive import record_of
from ..model.faults import Fault, Refused, UnknownService, Unreachable
from ..model.generic import Get, Lookup, Named, Request, ServiceInfo, UpdateFields, WatchOptions
from ..model.messages import Command, Message
from ..model.plain import plain
from ..model.state import State
from ..safety.stamping import new_stamp
from .contract import ServiceType
from .service import Service

if TYPE_CHECKING:
    from ..host.host import Host
    from ..node.node import Node

C = TypeVar("C", bound=Service[Any], covariant=True, default=Service[Any])
S = TypeVar("S", bound=State, covariant=True)
R = TypeVar("R")

# A call in the process need not suspend, so a tight loop of them would starve every other task.
_CALLS_BETWEEN_YIELDS = 64


class Partner(Generic[C]):
    """Declare one as `drive: Partner[Drive]`, `Partner[Drive] | None` or `list[Partner[Drive]]`."""

    _is_partner = True

    def __init__(
        self,
        node: "Node",
        name: str,
        kind: ServiceType | None,
        owner: "Host | None" = None,
        call: Call = LOCAL,
    ) -> None:
        self._node = node
        self._name = name
        self._kind = kind
        self._owner = owner if owner is not None and owner.type.cls.delegates else None
        self._clock = (owner or node).clock
        self._call = call
        self._lasting: Mapping[str, Any] | None = None  # the fields that all its stamps share
        self._lasting_since = 0.0
        self._calls = 0

    def __repr__(self) -> str:
        return f"<Partner {self._name}>"

    @property
    def name(self) -> str:
        """The name or URL that it was linked by."""
        return self._name

    @property
    def reachable(self) -> bool:
        try:
            return self._node.endpoint(self._name, self._kind).reachable
        except UnknownService:
            return False

    @property
    def local(self) -> C | None:
        """The service object, if it runs in this process: for parts that share a device."""
        service = getattr(self._node.names.get(self._name), "service", None)
        return service if self._kind is None or isinstance(service, self._kind.cls) else None

    def _context(self) -> Call:
        """A delegating service acts for whoever it is answering."""
        turn = current.get() if self._owner else None
        if turn is not None and turn.host is self._owner and turn.call.caller is not None:
            return replace(
                self._call, caller=turn.call.caller, lease=self._call.lease or turn.call.lease
            )
        return self._call

    def _stamped(self, **fields: Any) -> "Partner[C]":
        """The same partner, with these fields in the stamp of every request."""
        other = copy.copy(self)
        other._lasting = {**(self._lasting or {}), **fields}
        other._lasting_since = self._lasting_since or instant()
        return other

    def _stamp(self) -> Stamp:
        stamp = replace(new_stamp(), **(self._lasting or {}))
        froze = self._lasting and self._node.safety.froze_since(self._lasting_since)
        return replace(stamp, void=True) if froze else stamp

    def _from_now_on(self) -> "Partner[C]":
        """The same partner, whose requests all count as given at this moment."""
        stamp = self._stamp()
        return self._stamped(began=stamp.began, since=stamp.since)

    def _request(self, message: Request, timeout: float | None) -> Awaitable[Any]:
        host = self._node.hosts.get(self._name)
        self._calls += 1
        direct = timeout is None and self._owner is None and self._call.caller is None
        if (
            host is not None
            and direct
            and not self._lasting
            and self._calls % _CALLS_BETWEEN_YIELDS
        ):
            return serve(host, message, self._call)
        return self._route(message, timeout)

    async def _route(self, message: Request, timeout: float | None) -> Any:
        node, call = self._node, self._context()
        if self._lasting or not self._calls % _CALLS_BETWEEN_YIELDS:
            call = replace(call, stamp=self._stamp())  # now, since a stop may come while it yields
        if not self._calls % _CALLS_BETWEEN_YIELDS:
            await asyncio.sleep(0)
        host = node.hosts.get(self._name)
        if host is None:
            turn = current.get()
            call = replace(call, timeout=timeout, via=turn.via() if turn else ())
            # A transport keeps its own time, and knows whether the request had left.
            if timeout is None or node.endpoint(self._name, self._kind).remote:
                return await node.request(self._name, message, call, self._kind)
        try:
            async with self._clock.timeout(timeout):
                return await node.request(self._name, message, call, self._kind)
        except TimeoutError:
            problem = f"{self._name} did not answer within {timeout:g} s"
            raise Unreachable(problem, maybe_applied=True) from None

    async def get(self: "Partner[Service[S]]", *, timeout: float | None = None) -> S:
        """The whole state."""
        state: S = await self._request(Get(), timeout)
        return state

    async def send(self, request: Message[R], *, timeout: float | None = None) -> R:
        """Send a message and return its reply. A remote call times out after 10 s by default."""
        reply: R = await self._request(request, timeout)
        return reply

    async def call(self, message: str, body: Any = None, *, timeout: float | None = None) -> Any:
        """Send any message by its name, such as "InsertEntry". The body and reply are JSON."""
        return plain(await self._request(Named(message, plain(body)), timeout))

    async def set(self, /, **fields: Any) -> None:
        """Write some writable fields."""
        await self._request(UpdateFields(fields=plain(fields)), None)

    async def lookup(self) -> ServiceInfo:
        info: ServiceInfo = await self._request(Lookup(), None)
        return info

    def watch(self: "Partner[Service[S]]", **filters: Unpack[Filters]) -> Watch[S]:
        """The whole state, then every change from now on; after a gap, a marked resync."""
        options = record_of(WatchOptions).load(filters)
        return Watch(self._node.subscribe(self._name, options, self._context(), self._kind))

    async def until(
        self: "Partner[Service[S]]",
        condition: Callable[[S], object],
        *,
        timeout: float | None = None,
    ) -> S:
        """The first state that meets the condition, which may be the current one."""
        with contextlib.closing(self.watch()) as events:
            async with self._clock.timeout(timeout):
                async for event in events:
                    if condition(event.state):
                        return event.state
        raise UnknownService(f"{self._name} was dropped before it met the condition")

    @contextlib.asynccontextmanager
    async def lease(
        self, priority: int = 0, *, holder: str | None = None, duration: float = 2.0
    ) -> AsyncIterator["Partner[C]"]:
        """Hold an actuator's lease for a block, and give a partner whose commands carry it.

        The emergency stop ends the lease, which is raised in the block.
        """
        holder = holder or f"python-{secrets.token_hex(3)}"
        take = TakeLease(holder=holder, priority=priority, duration=duration)
        keeper = self._from_now_on()
        leased = self._stamped(began=keeper._stamp().began)
        leased._call = replace(self._call, lease=holder)
        await keeper.send(take)
        try:
            async with self._keeping(lambda: keeper.send(take), duration / 3):
                yield leased
        finally:
            with contextlib.suppress(Fault):  # it ends by itself
                await self.send(ReleaseLease(holder=holder))

    @contextlib.asynccontextmanager
    async def repeat(self, command: Command[Any], *, period: float = 0.1) -> AsyncIterator[None]:
        """Keep a command in force for a block, then halt.

        A refusal is raised in the block. Any stop or halt leads to one, however brief it was.
        """
        keeper = self._from_now_on()
        await keeper.send(command)
        in_control, was_late = True, False

        async def again() -> None:
            nonlocal in_control, was_late
            try:
                await keeper.send(command)
                was_late = False
            except Refused as fault:
                if fault.cause == "late" and not was_late:  # one hiccup of the link ends nothing
                    was_late = True
                    return
                in_control = False
                raise

        try:
            async with self._keeping(again, period):
                yield
        finally:
            if in_control:
                with contextlib.suppress(Fault):  # it lapses by itself
                    await self.send(Halt())

    @contextlib.asynccontextmanager
    async def _keeping(
        self, step: Callable[[], Awaitable[None]], period: float
    ) -> AsyncIterator[None]:
        """Repeat a step during a block. If it fails, the block ends with that fault."""
        faults: list[Exception] = []

        async def keep() -> None:
            try:
                async for _ in self._clock.every(period):
                    await step()
            except Exception as fault:
                faults.append(fault)
                scope.reschedule(0)

        try:
            async with asyncio.timeout(None) as scope:
                task = asyncio.create_task(keep())
                try:
                    yield
                finally:
                    task.cancel()
        except TimeoutError:
            if not faults:
                raise
        if faults:
            raise faults[0]
