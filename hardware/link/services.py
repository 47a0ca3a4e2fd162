"""The event loop's side of a link: services whose health and readings come from a channel."""

import asyncio
import importlib
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar

import dssp
from dssp import Field
from dssp.contracts import Motor, Pins

from . import failsafe
from .driver import AnyChannel, Connection, Failure, OwnerChannel
from .worker import RETRY_PERIOD, Link

SerialPort = Annotated[str, Field(doc="As `dssp devices` lists it")]
BaudRate = Annotated[int, Field(unit="Bd", ge=50, le=12_000_000)]
Timeout = Annotated[float, Field(unit="s", gt=0, le=60, doc="Silent this long, it has failed")]
PollPeriod = Annotated[float, Field(unit="s", ge=0.001, le=60, doc="From one reading to the next")]

_LONGEST_START = 10.0


class Linked(dssp.Device[Any]):
    """A device that is served by a link's thread. It starts whether or not the device is there."""

    _channel: AnyChannel | None = None
    _link: Link | None = None

    def _make_channel(self) -> AnyChannel:
        return OwnerChannel()

    def _receive(self, reading: Any) -> None:
        """Publish one of the channel's readings, by default with the contract's `report`."""
        if reading is not None:
            self.report(reading)  # type: ignore[attr-defined]

    async def _find_link(self) -> Link:
        raise NotImplementedError

    def _send(self, output: object) -> None:
        assert self._channel is not None
        self._channel.send(output)

    def _dssp_health(self) -> tuple[bool, Mapping[str, Any]]:
        return failsafe.health()

    def _after_freeze(self, channel: AnyChannel) -> None:
        """The link has made the outputs safe, so halt, to make the state agree."""
        if isinstance(self, dssp.Actuator):
            self.halt("the node was frozen")
        channel.resume()

    async def on_start(self) -> None:
        loop, reported = asyncio.get_running_loop(), asyncio.Event()

        def on_loop(action: Callable[[], None]) -> None:
            with suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(action)

        channel = self._channel = self._make_channel()
        channel.listen(
            on_report=lambda: on_loop(reported.set),
            on_freeze=lambda: on_loop(lambda: self._after_freeze(channel)),
        )
        self._link = await self._find_link()
        self._link.attach(channel)
        try:
            await asyncio.wait_for(reported.wait(), _LONGEST_START)
        except TimeoutError:
            self.mark_failed("the device has not answered yet")
        self._take_reports(channel)
        self.spawn(self._follow(channel, reported))

    async def _follow(self, channel: AnyChannel, reported: asyncio.Event) -> None:
        while True:
            await reported.wait()
            reported.clear()
            self._take_reports(channel)

    def _take_reports(self, channel: AnyChannel) -> None:
        for item in channel.take_reports():
            if isinstance(item, Failure):
                self.mark_failed(item.reason)
            else:
                self._receive(item)
                self.mark_ok()


class LinkOwner(Linked):
    """A service that opens its device itself."""

    _extra: ClassVar[str]
    _libraries: ClassVar[tuple[str, ...]]

    def _connect(self) -> Connection:
        """Make a new connection. Runs on the link's thread."""
        raise NotImplementedError

    async def _find_link(self) -> Link:
        for library in self._libraries:
            try:
                await asyncio.to_thread(importlib.import_module, library)
            except ImportError as error:
                raise dssp.ServiceFailed(
                    f"its library is missing ({error}). In the dssp-runtime checkout, "
                    f'run: pip install ".[{self._extra}]"'
                ) from None
        return Link(self.name, self._connect)

    async def on_stop(self) -> None:
        if self._link is not None:
            await asyncio.wrap_future(self._link.close())


class SerialOwner(LinkOwner):
    """The owner of the serial port that its state names."""

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        # /dev/serial/by-id/ gives a second name to the same port.
        port = os.path.realpath(state.port) if os.path.islink(state.port) else state.port
        return {f"serial port {port}": "port"}


class LinkSharer(Linked):
    """A part of a board or bus, whose link is owned by the partner that `_owner_role` names."""

    _owner_role: ClassVar[str] = "bus"
    _finding: asyncio.Task[None] | None = None

    def _owners_link(self) -> Link | None:
        owner = getattr(self, self._owner_role).local
        return owner._link if isinstance(owner, LinkOwner) else None

    async def _find_link(self) -> Link:
        link = self._owners_link()
        if link is None:
            owner = getattr(self, self._owner_role)
            raise dssp.Fault(f"its partner {owner.name} must be running on the same node")
        return link

    def mark_failed(self, error: str) -> None:
        super().mark_failed(error)
        if self._finding is None or self._finding.done():
            self._finding = self.spawn(self._find_new_link())

    async def _find_new_link(self) -> None:
        """An owner that is restarted, or created again, comes with a link of its own."""
        while self.state.health != "ok" and self._channel is not None:
            link = self._owners_link()
            if link is not None and link is not self._link:
                self._link = link
                link.attach(self._channel)
            await self.clock.sleep(RETRY_PERIOD)

    async def on_stop(self) -> None:
        if self._link is not None and self._channel is not None:
            await asyncio.wrap_future(self._link.detach(self._channel))


class LinkedActuator(Linked):
    def make_safe(self) -> None:
        if self._channel is not None:
            self._channel.make_safe()


class LinkedMotor(LinkedActuator, Motor):
    """A motor whose channel takes its power."""

    async def apply_power(self, power: float) -> None:
        self._send(power)


class LinkedPins(LinkedActuator, Pins):
    """Pins whose channel takes (number, level), and reports the levels of the inputs."""

    async def on_start(self) -> None:
        self.report(self.safe_levels())
        await super().on_start()

    async def apply_level(self, number: int, high: bool) -> None:
        self._send((number, high))
