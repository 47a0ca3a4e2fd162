"""`Partner`: another service, the same whether it is in this process or on another machine."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, Generic, Unpack

from typing_extensions import TypeVar

from ..events.watch import Filters, Watch
from ..model.aside import aside_if
from ..model.control import Halt, ReleaseLease, TakeLease
from ..model.derive import record_of
from ..model.faults import Fault, Refused, UnknownService
from ..model.frozen import FrozenMap
from ..model.generic import Get, Lookup, Named, ServiceInfo, UpdateFields, WatchOptions
from ..model.messages import Command, Message
from ..model.plain import plain, sendable
from ..model.sizes import is_large
from ..model.state import State
from .runtime import PartnerRuntime

S = TypeVar("S", bound=State, covariant=True)
R = TypeVar("R")


class HasState(Generic[S]):
    """The base of `Service`, through which a partner's type finds the type of its state."""


C = TypeVar("C", bound=HasState[Any], covariant=True, default=Any)


class Partner(Generic[C]):
    """Declare one as `drive: Partner[Drive]`, `Partner[Drive] | None` or `list[Partner[Drive]]`."""

    def __init__(self, route: PartnerRuntime) -> None:
        self._route = route

    def __repr__(self) -> str:
        return f"<Partner {self.name}>"

    @property
    def name(self) -> str:
        """The name or URL that it was linked by."""
        return self._route.name

    @property
    def reachable(self) -> bool:
        return self._route.reachable

    @property
    def local(self) -> C | None:
        """The service object, if it runs in this process: for parts that share a device."""
        service: C | None = self._route.local
        return service

    async def get(self: "Partner[HasState[S]]", *, timeout: float | None = None) -> S:
        """The whole state."""
        state: S = await self._route.request(Get(), timeout)
        return state

    async def send(self, request: Message[R], *, timeout: float | None = None) -> R:
        """Send a message and return its reply. A remote call times out after 10 s by default."""
        reply: R = await self._route.request(request, timeout)
        return reply

    async def call(self, message: str, body: Any = None, *, timeout: float | None = None) -> Any:
        """Send any message by its name, such as "InsertEntry". The body and reply are JSON."""
        if not isinstance(body, FrozenMap):  # one that a group or a job passes on is JSON already
            body = sendable(body)
        reply = await self._route.request(Named(message, body), timeout)
        return await aside_if(is_large(reply), plain, reply)

    async def set(self, /, **fields: Any) -> None:
        """Write some writable fields."""
        await self._route.request(UpdateFields(fields=sendable(fields)))

    async def lookup(self) -> ServiceInfo:
        info: ServiceInfo = await self._route.request(Lookup())
        return info

    def watch(self: "Partner[HasState[S]]", **filters: Unpack[Filters]) -> Watch[S]:
        """The whole state, then every change from now on; after a gap, a marked resync."""
        options = record_of(WatchOptions).load(filters)
        return Watch(self._route.subscribe(options))

    async def until(
        self: "Partner[HasState[S]]",
        condition: Callable[[S], object],
        *,
        timeout: float | None = None,
    ) -> S:
        """The first state that meets the condition, which may be the current one."""
        with contextlib.closing(self.watch()) as events:
            async with self._route.clock.timeout(timeout):
                async for event in events:
                    if condition(event.state):
                        return event.state
        raise UnknownService(f"{self.name} was dropped before it met the condition")

    @contextlib.asynccontextmanager
    async def lease(
        self, priority: int = 0, *, holder: str | None = None, duration: float = 2.0
    ) -> AsyncIterator["Partner[C]"]:
        """Hold an actuator's lease for a block, and give a partner whose commands carry it.

        The emergency stop ends the lease, which is raised in the block.
        """
        holder = holder or f"python-{secrets.token_hex(3)}"
        take = TakeLease(holder=holder, priority=priority, duration=duration)
        renewals, commands = self._route.for_lease(holder)
        await renewals.request(take)
        try:
            async with self._repeating(lambda: renewals.request(take), duration / 3):
                yield type(self)(commands)
        finally:
            with contextlib.suppress(Fault):  # it ends by itself
                await self.send(ReleaseLease(holder=holder))

    @contextlib.asynccontextmanager
    async def repeat(self, command: Command[Any], *, period: float = 0.1) -> AsyncIterator[None]:
        """Keep a command in force for a block, then halt.

        A refusal is raised in the block. Any stop or halt leads to one, however brief it was.
        """
        route = self._route.from_now_on()
        await route.request(command)
        in_control, was_late = True, False

        async def again() -> None:
            nonlocal in_control, was_late
            try:
                await route.request(command)
                was_late = False
            except Refused as fault:
                if fault.cause == "late" and not was_late:  # one hiccup of the link ends nothing
                    was_late = True
                    return
                in_control = False
                raise

        try:
            async with self._repeating(again, period):
                yield
        finally:
            if in_control:
                with contextlib.suppress(Fault):  # it lapses by itself
                    await self.send(Halt())

    @contextlib.asynccontextmanager
    async def _repeating(
        self, step: Callable[[], Awaitable[None]], period: float
    ) -> AsyncIterator[None]:
        """Repeat a step during a block. If it fails, the block ends with that fault.

        An anyio cancel scope would also cancel every `await` in the block's `finally` clauses.
        """
        faults: list[Exception] = []

        async def keep() -> None:
            try:
                async for _ in self._route.clock.every(period):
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
