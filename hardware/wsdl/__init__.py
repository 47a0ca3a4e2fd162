"""Any SOAP device or service that has a WSDL. `client.py` makes the calls, through zeep."""

import asyncio
import contextlib
import difflib
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import dssp
from dssp import Field

if TYPE_CHECKING:
    from .client import Client

T = TypeVar("T")


class Poll(dssp.State):
    operation: str
    arguments: Mapping[str, Any] = {}


class WsdlDeviceState(dssp.DeviceState):
    wsdl: Annotated[str, Field(doc="The URL or the file of the WSDL")]
    address: Annotated[str, Field(doc="Where to send, if not where the WSDL says")] = ""
    user: Annotated[str, Field(doc="For HTTP basic authentication")] = ""
    password: Annotated[str, Field(secret=True)] = ""
    timeout: Annotated[float, Field(unit="s", gt=0, le=600)] = 5.0
    period: Annotated[float, Field(unit="s", ge=0.01, finite=True)] = 1.0
    poll: Annotated[Mapping[str, Poll], Field(doc="Each result goes under its key in values")] = {}
    allow: Annotated[
        tuple[str, ...] | None, Field(doc="The operations that Invoke may call; unset for all")
    ] = None
    values: Annotated[Mapping[str, Any], Field(live=True)] = {}
    operations: Annotated[Mapping[str, str], Field(live=True, doc="What Invoke can call")] = {}


class Invoked(dssp.State):
    result: Any = None


class Invoke(dssp.Submit[Invoked]):
    """Calls one of the device's operations."""

    operation: str
    arguments: Mapping[str, Any] = {}


class WsdlDevice(dssp.Device[WsdlDeviceState]):
    """Polls chosen operations into its state, and offers the others through `Invoke`.

    [services.oven]
    use = "wsdl.device"
    state.wsdl = "http://192.168.1.40/oven?wsdl"
    state.poll.temperature = { operation = "GetTemperature", arguments = { zone = 1 } }
    """

    def __init__(self) -> None:
        self._client: Client | None = None
        self._one_call = asyncio.Lock()  # small devices, and requests' sessions, need that

    async def on_start(self) -> None:
        try:
            await self._refresh()
        except ImportError as error:
            raise dssp.ServiceFailed(
                f"its library is missing ({error}). In the dssp-runtime checkout, "
                'run: pip install ".[wsdl]"'
            ) from None

    async def run(self) -> None:
        async for _ in self.clock.every(self.state.period):
            with contextlib.suppress(dssp.InvalidValue):  # its health names the mistake
                await self._refresh()

    async def on_stop(self) -> None:
        if self._client is not None:
            self._client.close()

    @dssp.on
    async def _invoke(self, request: Invoke) -> Invoked:
        if self._client is None:
            raise dssp.Unreachable(f"{self.name}: {self.state.error}")
        _check_name(request.operation, self.state.operations, "/operation")
        return Invoked(result=await self._call(request.operation, request.arguments))

    async def _refresh(self) -> None:
        """One round of polls. It raises only for a mistake in the settings."""
        try:
            if self._client is None:
                await self._connect()
            polls = self.state.poll.items()
            values = {key: await self._poll(key, poll) for key, poll in polls}
        except dssp.Fault as fault:
            self.mark_failed(str(fault))
            if isinstance(fault, dssp.InvalidValue):
                raise
        else:
            self.change(values=values)
            self.mark_ok()

    async def _connect(self) -> None:
        state = self.state

        def load() -> "Client":
            from .client import Client  # zeep is slow to import

            credentials = (state.user, str.__str__(state.password)) if state.user else None
            return Client(state.wsdl, state.address, state.timeout, credentials)

        client = await _in_thread(load)
        known = client.signatures()
        for key, poll in state.poll.items():
            _check_name(poll.operation, known, f"/poll/{key}/operation")
        for name in state.allow or ():
            _check_name(name, known, "/allow")
        self._client = client
        allowed = known if state.allow is None else state.allow
        self.change(operations={name: known[name] for name in allowed})

    async def _poll(self, key: str, poll: Poll) -> Any:
        try:
            return await self._call(poll.operation, poll.arguments)
        except dssp.Fault as fault:
            raise fault.within("poll", key) from None

    async def _call(self, name: str, arguments: Mapping[str, Any]) -> Any:
        client = self._client
        assert client is not None
        async with self._one_call:
            return await _in_thread(lambda: client.call(name, arguments))


def _check_name(name: str, known: Mapping[str, str], path: str) -> None:
    if name not in known:
        choices = difflib.get_close_matches(name[:100], known, n=1) or list(known)[:20]
        problem = f'there is no operation "{name[:100]}" to call. Try: {", ".join(choices)}'
        raise dssp.InvalidValue(problem, path=path)


async def _in_thread(work: Callable[[], T]) -> T:
    """On a daemon thread, unlike asyncio's or anyio's, so that a hung device cannot delay exit."""
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name="dssp-wsdl", daemon=True).start()
    return await asyncio.wrap_future(future)
