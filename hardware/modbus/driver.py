"""Modbus TCP and RTU, through pymodbus."""

import os
import select
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..link import freezes
from ..link.driver import (
    AnyChannel,
    Channel,
    ChannelError,
    Connection,
    DeviceError,
    OutputT,
    ReadingT,
)
from ..link.failsafe import Failsafe, Frames
from ..link.serial_line import failsafe_for, open_port
from . import states

_EXCEPTIONS = {
    1: "it does not have this function",
    2: "it has no such address. Addresses count from 0, so 40001 is 0",
    3: "it does not take this value",
    4: "it has failed",
    6: "it is busy",
    10: "the gateway has no path to it",
    11: "it does not answer the gateway",
}
_MOST_BITS = 2000
_LONGEST_DRAIN = 0.25
# The answer to a write of coils or registers, in bytes.
_TCP_ANSWER = 12
_RTU_ANSWER = 8
# Between RTU frames: 3.5 characters of 11 bits, and no less than 1.75 ms.
_RTU_GAP_BITS = 38.5
_SHORTEST_RTU_GAP = 0.00175
# pymodbus counts to 65000, so it never takes an answer to the sentinel for its own.
_SENTINELS_TRANSACTION = 0xFFFF


class _Refusal(ChannelError):
    """The unit has answered, with an exception."""


def _unless_frozen(sending: bool, packet: bytes) -> bytes:
    """pymodbus calls this with each packet. After a freeze, none is sent or accepted."""
    freezes.check()
    return packet


class Modbus(Connection):
    _no_answer: type[DeviceError]
    _quiet: float  # Seconds of silence after which the port is free.

    def __init__(self, client: Any, place: str, period: float) -> None:
        super().__init__()
        self.period = period
        self._client = client
        self._place = place
        self._failsafes: dict[AnyChannel, list[tuple[int, bytes]]] = {}

    def register_failsafe(self, channel: AnyChannel, step: Callable[["Modbus"], None]) -> None:
        """Note the requests that `step` makes, to be sent if this process dies or freezes."""
        from pymodbus.client.mixin import ModbusClientMixin

        framer, frames = self._client.framer, []

        class Recorder(ModbusClientMixin[Any]):
            def execute(self, no_response_expected: bool, request: Any) -> Any:
                request.transaction_id = _SENTINELS_TRANSACTION
                frames.append((request.dev_id, bytes(framer.buildFrame(request))))
                return request  # Nothing is sent, and this passes for a sound response.

        step(Modbus(Recorder(), "", 0))  # type: ignore[no-untyped-call]
        self._failsafes[channel] = frames

    def _failsafe_requests(self) -> tuple[list[int], list[bytes]]:
        """The units, and the frame for each."""
        requests = [request for requests in self._failsafes.values() for request in requests]
        return [unit for unit, _ in requests], [frame for _, frame in requests]

    def recover(self) -> None:
        """Discard the answers to the abandoned request, and to the sentinel's."""
        lost = DeviceError(f"lost the connection to {self._place}")
        if (port := self._client.socket) is None:
            raise lost  # pymodbus would open another, which the sentinel does not have.
        deadline = time.monotonic() + _LONGEST_DRAIN
        try:
            while time.monotonic() < deadline and select.select([port], [], [], self._quiet)[0]:
                if not os.read(port.fileno(), 4096):
                    raise lost
        except OSError as error:
            raise lost from error

    def release(self, channel: AnyChannel) -> None:
        super().release(channel)
        self._failsafes.pop(channel, None)

    def close(self) -> None:
        self._client.close()

    def request(self, function: str, unit: int, address: int, **arguments: Any) -> Any:
        """Call the client's method of this name, and return a sound response."""
        from pymodbus.exceptions import ConnectionException, ModbusException

        try:
            response = getattr(self._client, function)(address, device_id=unit, **arguments)
        except (ConnectionException, OSError) as error:
            raise DeviceError(f"lost the connection to {self._place}") from error
        except ModbusException as error:
            raise self._no_answer(
                f"no valid answer from unit {unit} on {self._place}. "
                "Check its power, its `unit` and the line's settings"
            ) from error
        if response.isError():
            code = response.exception_code
            reason = _EXCEPTIONS.get(code, f"exception code {code}")
            raise _Refusal(f"unit {unit} refused {function} at {address}: {reason}")
        return response


class Tcp(Modbus):
    _no_answer = DeviceError  # The peer may have gone without a word: only a new socket can tell.
    _quiet = 0.005

    def __init__(self, state: states.ModbusTcpState) -> None:
        from pymodbus.client import ModbusTcpClient

        host, port = self._address = state.host, state.port
        client = ModbusTcpClient(
            host, port=port, timeout=state.timeout, retries=0, trace_packet=_unless_frozen
        )
        super().__init__(client, f"{host}:{port}", state.poll_period)
        self._timeout = state.timeout

    def open(self, closing: threading.Event) -> None:
        # The client's own connect() keeps the reason for a failure to itself.
        try:
            self._client.socket = socket.create_connection(self._address, self._timeout)
        except (OSError, UnicodeError) as error:
            raise DeviceError(
                f"cannot connect to {self._place} ({error}). Check `host` and `port`, and that "
                "Modbus TCP is turned on in the device"
            ) from error

    def failsafe(self) -> Failsafe | None:
        (units, frames), port = self._failsafe_requests(), self._client.socket
        if not frames or not port:
            return None
        return Frames(port.fileno(), frames, self._quiet, self._timeout, units, _TCP_ANSWER)


class Rtu(Modbus):
    _no_answer = ChannelError  # The other units on the line may be well.
    _quiet = 0.02

    def __init__(self, state: states.ModbusRtuState) -> None:
        from pymodbus.client import ModbusSerialClient

        parity, timeout = state.parity[0].upper(), state.timeout
        line: dict[str, Any] = {"parity": parity, "stopbits": state.stop_bits, "timeout": timeout}
        client = ModbusSerialClient(
            state.port, baudrate=state.baud_rate, retries=0, trace_packet=_unless_frozen, **line
        )
        super().__init__(client, state.port, state.poll_period)
        self._client.socket = open_port(state.port, state.baud_rate, **line)
        self._timeout = timeout

    def failsafe(self) -> Failsafe | None:
        (units, frames), port = self._failsafe_requests(), self._client.socket
        if not port or (failsafe := failsafe_for(port, frames, self._timeout)) is None:
            return None
        gap = max(_SHORTEST_RTU_GAP, _RTU_GAP_BITS / port.baudrate)
        return replace(failsafe, units=units, answer_size=_RTU_ANSWER, gap=gap)


class _OnUnit(Channel[Modbus, OutputT, ReadingT]):
    def __init__(self, unit: int, writes: Sequence[str], watchdog: states.Watchdog | None) -> None:
        super().__init__()
        self._unit = unit
        self._writes = writes
        self._watchdog = watchdog

    def setup(self, connection: Modbus) -> None:
        for place in self._writes:
            connection.claim(f"{place} of unit {self._unit}", self)
        if self._watchdog is not None:
            address, value = self._watchdog.address, self._watchdog.value
            try:
                connection.request("write_register", self._unit, address, value=value)
            except ChannelError:
                self.write_safe(connection)
                raise
        self.write_safe(connection)
        connection.register_failsafe(self, self.write_safe)

    def _read(self, connection: Modbus, register: states.Register) -> float:
        function = f"read_{register.table}_registers"
        response = connection.request(function, self._unit, register.address, count=register.count)
        if len(response.registers) != register.count:
            raise ChannelError(f"unit {self._unit} sent a reply of the wrong length")
        return register.decode(response.registers)


class RegisterInput(_OnUnit[None, float]):
    def __init__(self, unit: int, register: states.Register) -> None:
        super().__init__(unit, [], None)
        self._register = register

    def read(self, connection: Modbus) -> None:
        self.report(self._read(connection, self._register))


class RegisterMotor(_OnUnit[float, None]):
    def __init__(self, state: states.ModbusMotorState) -> None:
        super().__init__(state.unit, [f"register {state.register.address}"], state.watchdog)
        self._register = state.register
        self._reverse_coil = state.reverse_coil
        self._reversed: bool | None = None

    def write(self, connection: Modbus, output: float) -> None:
        if self._reverse_coil is None:
            self._set(connection, output)
            return
        if output and self._reversed != (output < 0):
            self._set(connection, 0.0)
            connection.request("write_coil", self._unit, self._reverse_coil, value=output < 0)
            self._reversed = output < 0
        self._set(connection, abs(output))

    def write_safe(self, connection: Modbus) -> None:
        self._reversed = None
        self._set(connection, 0.0)

    def read(self, connection: Modbus) -> None:
        self._read(connection, self._register)  # Proves that it is there, and feeds its watchdog.
        self.report(None)

    def _set(self, connection: Modbus, value: float) -> None:
        words, address = self._register.encode(value), self._register.address
        assert words is not None
        if len(words) == 1:
            connection.request("write_register", self._unit, address, value=words[0])
        else:
            connection.request("write_registers", self._unit, address, values=words)


class Bits(_OnUnit[tuple[int, bool], Mapping[int, bool]]):
    """Coils and discrete inputs. Takes (pin, level), and reports the level of every input."""

    backlog = 256  # A short pulse counts, so changes do not replace one another.

    def __init__(self, state: states.ModbusPinsState, safe_levels: Mapping[int, bool]) -> None:
        addresses = {pin.number: pin.location for pin in state.pins}
        coils = [f"coil {addresses[pin]}" for pin in safe_levels]
        super().__init__(state.unit, coils, state.watchdog)
        self._addresses = addresses
        self._safe_levels = safe_levels
        self._inputs = {pin: at for pin, at in addresses.items() if pin not in safe_levels}

    def write(self, connection: Modbus, output: tuple[int, bool]) -> None:
        pin, high = output
        connection.request("write_coil", self._unit, self._addresses[pin], value=high)

    def write_safe(self, connection: Modbus) -> None:
        refusals = []
        for output in self._safe_levels.items():
            try:
                self.write(connection, output)
            except _Refusal as refusal:  # The other coils must go safe all the same.
                refusals.append(refusal)
        if refusals:
            raise refusals[0]

    def read(self, connection: Modbus) -> None:
        levels: dict[int, bool] = {}
        for run in _runs(self._inputs.values()):
            reply = connection.request("read_discrete_inputs", self._unit, run[0], count=len(run))
            if len(reply.bits) < len(run):
                raise ChannelError(f"unit {self._unit} sent a reply of the wrong length")
            levels.update(zip(run, reply.bits, strict=False))
        if self._addresses and not self._inputs:  # Still prove that it is there.
            connection.request("read_coils", self._unit, min(self._addresses.values()), count=1)
        self.report({pin: levels[address] for pin, address in self._inputs.items()})


def _runs(addresses: Iterable[int]) -> Iterator[list[int]]:
    """Neighbouring addresses, to be read together. A gap may not exist in the device."""
    run: list[int] = []
    for address in sorted(set(addresses)):
        if run and (address != run[-1] + 1 or len(run) == _MOST_BITS):
            yield run
            run = []
        run.append(address)
    if run:
        yield run
