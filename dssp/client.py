"""A service on another node, from a script or the REPL."""

import asyncio
import atexit
import concurrent.futures
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, Unpack, overload

from .core.events.watch import Event, Filters
from .core.model.faults import InvalidValue
from .core.model.generic import Lookup, ServiceInfo
from .core.model.messages import Command, Message
from .core.model.state import State
from .core.node.node import Node
from .core.service import registry
from .core.service.contract import service_type
from .core.service.partner import Partner
from .core.service.service import Service

if TYPE_CHECKING:
    from anyio.from_thread import BlockingPortal

C = TypeVar("C", bound=Service[Any], covariant=True)
S = TypeVar("S", bound=State)
T = TypeVar("T")


@overload
def connect(url: str) -> contextlib.AbstractAsyncContextManager[Partner[Service[Any]]]: ...


@overload
def connect(url: str, contract: type[C]) -> contextlib.AbstractAsyncContextManager[Partner[C]]: ...


@contextlib.asynccontextmanager
async def connect(url: str, contract: Any = None) -> AsyncIterator[Partner[Any]]:
    """`async with dssp.connect("http://127.0.0.1:50000/drive") as drive:` gives a Partner.

    Its state has the type of `contract`, or of a class that this process knows for the service's
    contract. With neither, it is plain JSON.
    """
    from .transport.http.client import HttpEndpoint  # aiohttp is slow to import

    node = Node("client")
    node.schemes.update(dict.fromkeys(("http", "https"), HttpEndpoint))
    if not url.startswith(("http://", "https://")):
        raise InvalidValue(f'"{url}" is not a service\'s URL, such as http://127.0.0.1:50000/drive')
    try:
        info: ServiceInfo = await node.request(url, Lookup())
        offered = (info.contract, *info.contracts)
        if contract is None:
            contract = None if info.stand_in else registry.known_class(offered)
        elif contract.contract and contract.contract not in offered and not info.stand_in:
            raise InvalidValue(f"{url} is a {info.contract}, not a {contract.__name__}")
        yield node.partner(url, contract and service_type(contract))
    finally:
        await node.stop()


class BlockingPartner(Generic[C]):
    """A Partner whose methods block. Its connection runs in an event loop on another thread."""

    def __init__(
        self, partner: Partner[C], portal: "BlockingPortal", close: Callable[[], object]
    ) -> None:
        self._partner = partner
        self._portal = portal
        self._loop = portal.call(asyncio.get_running_loop)
        self._close = close

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        # Not `portal.call`, which is slower, and would leave the call running after Ctrl-C.
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()

    def get(self: "BlockingPartner[Service[S]]", *, timeout: float | None = None) -> S:
        return self._wait(self._partner.get(timeout=timeout))

    def send(self, request: Message[T], *, timeout: float | None = None) -> T:
        return self._wait(self._partner.send(request, timeout=timeout))

    def call(self, message: str, body: Any = None, *, timeout: float | None = None) -> Any:
        return self._wait(self._partner.call(message, body, timeout=timeout))

    def set(self, /, **fields: Any) -> None:
        self._wait(self._partner.set(**fields))

    def lookup(self) -> ServiceInfo:
        return self._wait(self._partner.lookup())

    def until(
        self: "BlockingPartner[Service[S]]",
        condition: Callable[[S], object],
        *,
        timeout: float | None = None,
    ) -> S:
        return self._wait(self._partner.until(condition, timeout=timeout))

    def watch(
        self: "BlockingPartner[Service[S]]", **filters: Unpack[Filters]
    ) -> Iterator[Event[S]]:
        events = self._portal.call(lambda: self._partner.watch(**filters))
        try:
            with contextlib.suppress(StopAsyncIteration):
                while True:
                    yield self._wait(events.__anext__())
        finally:
            if self._loop.is_running():
                self._loop.call_soon_threadsafe(events.close)

    @contextlib.contextmanager
    def lease(
        self, priority: int = 0, *, holder: str | None = None, duration: float = 2.0
    ) -> Iterator["BlockingPartner[C]"]:
        lease = self._partner.lease(priority, holder=holder, duration=duration)
        with _entered(self._portal, lease) as leased:
            yield BlockingPartner(leased, self._portal, close=lambda: None)

    def repeat(
        self, command: Command[Any], *, period: float = 0.1
    ) -> contextlib.AbstractContextManager[None]:
        """A refusal stops the repeating at once, and is raised when the block ends."""
        return _entered(self._portal, self._partner.repeat(command, period=period))

    def close(self) -> None:
        self._close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@contextlib.contextmanager
def _entered(
    portal: "BlockingPortal", manager: contextlib.AbstractAsyncContextManager[T]
) -> Iterator[T]:
    """Hold an async context open, in one task, for a blocking block.

    With `portal.wrap_async_context_manager`, Ctrl-C on the way in would leave a `repeat` running.
    """
    inside: concurrent.futures.Future[T] = concurrent.futures.Future()
    leave = asyncio.Event()

    async def hold() -> None:
        async with manager as value:
            inside.set_result(value)
            await leave.wait()

    holding = portal.start_task_soon(hold)
    try:
        either: list[concurrent.futures.Future[Any]] = [inside, holding]
        concurrent.futures.wait(either, return_when=concurrent.futures.FIRST_COMPLETED)
        if not inside.done():
            holding.result()
        yield inside.result()
    finally:
        portal.call(leave.set)
        concurrent.futures.wait([holding])
    holding.result()


@overload
def connect_blocking(url: str) -> BlockingPartner[Service[Any]]: ...


@overload
def connect_blocking(url: str, contract: type[C]) -> BlockingPartner[C]: ...


def connect_blocking(url: str, contract: Any = None) -> BlockingPartner[Any]:
    """`connect` for code that is not async. It stays open until `close()` or exit."""
    from anyio.from_thread import start_blocking_portal  # only a blocking client pays for it

    with contextlib.ExitStack() as stack:
        portal = stack.enter_context(start_blocking_portal(name="dssp client"))
        stack.callback(portal.call, portal.stop, True)  # cancels its tasks: no Halt is sent
        partner = stack.enter_context(_entered(portal, connect(url, contract)))
        opened = stack.pop_all()
    opened.callback(atexit.unregister, atexit.register(opened.close))
    return BlockingPartner(partner, portal, opened.close)
