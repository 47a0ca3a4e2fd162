"""A service on another node, from a script or the REPL."""

import asyncio
import atexit
import concurrent.futures
import contextlib
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from typing import Any, Generic, Self, TypeVar, Unpack, overload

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

C = TypeVar("C", bound=Service[Any], covariant=True)
S = TypeVar("S", bound=State)
T = TypeVar("T")


@overload
def connect(url: str) -> contextlib.AbstractAsyncContextManager[Partner[Service[Any]]]: ...


@overload
def connect(url: str, contract: type[C]) -> contextlib.AbstractAsyncContextManager[Partner[C]]: ...


def connect(url: str, contract: Any = None) -> contextlib.AbstractAsyncContextManager[Partner[Any]]:
    """`async with dssp.connect("http://127.0.0.1:50000/drive") as drive:` gives a Partner.

    Its state has the type of `contract`, or of a class that this process knows for the service's
    contract. With neither, it is plain JSON.
    """
    return _connected(url, contract)


@contextlib.asynccontextmanager
async def _connected(url: str, contract: Any) -> AsyncIterator[Partner[Any]]:
    from .transport.http import HttpEndpoint  # aiohttp is slow to import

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
    """A Partner whose methods block. Its connection runs on a thread of its own."""

    def __init__(self, partner: Partner[C], loop: asyncio.AbstractEventLoop) -> None:
        self._partner: Partner[Any] = partner
        self._loop = loop
        self._closers = contextlib.ExitStack()

    def _wait(self, work: Coroutine[Any, Any, T]) -> T:
        return _wait(self._loop, work)

    def get(self: "BlockingPartner[Service[S]]", *, timeout: float | None = None) -> S:
        state: S = self._wait(self._partner.get(timeout=timeout))
        return state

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
        state: S = self._wait(self._partner.until(condition, timeout=timeout))
        return state

    def watch(
        self: "BlockingPartner[Service[S]]", **filters: Unpack[Filters]
    ) -> Iterator[Event[S]]:
        async def begin() -> Any:
            return self._partner.watch(**filters)

        async def following() -> Any:
            return await anext(events, None)

        events = self._wait(begin())
        try:
            while (event := self._wait(following())) is not None:
                yield event
        finally:
            if self._loop.is_running():
                self._loop.call_soon_threadsafe(events.close)

    @contextlib.contextmanager
    def lease(
        self, priority: int = 0, *, holder: str | None = None, duration: float = 2.0
    ) -> Iterator["BlockingPartner[C]"]:
        lease = self._partner.lease(priority, holder=holder, duration=duration)
        with _entered(self._loop, lease) as leased:
            yield BlockingPartner(leased, self._loop)

    def repeat(
        self, command: Command[Any], *, period: float = 0.1
    ) -> contextlib.AbstractContextManager[None]:
        """A refusal stops the repeating at once, and is raised when the block ends."""
        return _entered(self._loop, self._partner.repeat(command, period=period))

    def close(self) -> None:
        self._closers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _wait(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, T]) -> T:
    future = asyncio.run_coroutine_threadsafe(work, loop)
    try:
        return future.result()
    finally:
        future.cancel()  # after Ctrl-C


@contextlib.contextmanager
def _entered(
    loop: asyncio.AbstractEventLoop, manager: contextlib.AbstractAsyncContextManager[T]
) -> Iterator[T]:
    """Hold an async context open, in one task, for a blocking block."""
    inside: concurrent.futures.Future[T] = concurrent.futures.Future()
    leave = asyncio.Event()

    async def hold() -> None:
        async with manager as value:
            inside.set_result(value)
            await leave.wait()

    holding = asyncio.run_coroutine_threadsafe(hold(), loop)
    try:
        either: list[concurrent.futures.Future[Any]] = [inside, holding]
        concurrent.futures.wait(either, return_when=concurrent.futures.FIRST_COMPLETED)
        if not inside.done():
            holding.result()
        yield inside.result()
    finally:
        loop.call_soon_threadsafe(leave.set)
        concurrent.futures.wait([holding])
    holding.result()


@overload
def connect_blocking(url: str) -> BlockingPartner[Service[Any]]: ...


@overload
def connect_blocking(url: str, contract: type[C]) -> BlockingPartner[C]: ...


def connect_blocking(url: str, contract: Any = None) -> BlockingPartner[Any]:
    """The twin of `connect` for code that is not async. It stays open until `close()` or exit."""
    with contextlib.ExitStack() as stack:
        loop = stack.enter_context(contextlib.closing(asyncio.new_event_loop()))
        thread = threading.Thread(target=loop.run_forever, name="dssp client", daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        partner = BlockingPartner(
            stack.enter_context(_entered(loop, _connected(url, contract))), loop
        )
        atexit.register(partner.close)
        stack.callback(atexit.unregister, partner.close)
        partner._closers = stack.pop_all()
    return partner
