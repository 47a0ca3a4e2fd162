"""What a manifest says of a Modbus device: how to reach it, and where its numbers live."""

import struct
from collections.abc import Sequence
from typing import Annotated, Literal

import dssp
from dssp import Field
from dssp.contracts import AnalogSensorState, GpioPinArrayState, GpioPinState, MotorState

from ..link.services import BaudRate, PollPeriod, SerialPort, Timeout

Address = Annotated[int, Field(ge=0, le=65535, doc="From 0, as on the wire: 40001 is 0")]
Unit = Annotated[int, Field(ge=0, le=255, doc="The device's address on its bus")]

_FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "float32": ">f",
    "float64": ">d",
}


class Register(dssp.State):
    """value = what the register holds * scale + offset"""

    address: Address
    table: Literal["holding", "input"] = "holding"
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] = "uint16"
    word_order: Annotated[Literal["big", "little"], Field(doc="big: high word first")] = "big"
    scale: Annotated[float, Field(finite=True)] = 1.0
    offset: Annotated[float, Field(finite=True)] = 0.0

    def __post_init__(self) -> None:
        if not self.scale:
            raise ValueError("scale cannot be 0")
        if self.address + self.count > 65536:
            raise ValueError(f"a {self.type} at {self.address} runs past the last address")

    @property
    def count(self) -> int:
        return struct.calcsize(_FORMATS[self.type]) // 2

    def decode(self, words: Sequence[int]) -> float:
        data = struct.pack(f">{self.count}H", *self._in_order(words))
        raw: float = struct.unpack(_FORMATS[self.type], data)[0]
        return raw * self.scale + self.offset

    def encode(self, value: float) -> list[int] | None:
        """The words for a value, or None if the type cannot hold it."""
        raw = (value - self.offset) / self.scale
        try:
            data = struct.pack(_FORMATS[self.type], raw if "float" in self.type else round(raw))
        except (struct.error, OverflowError):
            return None
        return self._in_order(struct.unpack(f">{self.count}H", data))

    def _in_order(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "big" else reversed(words))


class Watchdog(dssp.State):
    """The holding register that arms a device's own watchdog, and what to write there."""

    address: Address
    value: Annotated[int, Field(ge=0, le=65535, doc="In the device's units: see its manual")]


class ModbusTcpState(dssp.DeviceState):
    host: str
    port: Annotated[int, Field(ge=1, le=65535)] = 502
    poll_period: PollPeriod = 0.1
    timeout: Timeout = 1.0


class ModbusRtuState(dssp.DeviceState):
    port: SerialPort
    baud_rate: BaudRate = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Annotated[int, Field(ge=1, le=2)] = 1
    poll_period: PollPeriod = 0.1
    timeout: Timeout = 0.3


class ModbusAnalogState(AnalogSensorState):
    register: Register
    unit: Unit = 1


class ModbusMotorState(MotorState):
    register: Annotated[Register, Field(doc="Its value is the power: 1 at full")]
    unit: Unit = 1
    reverse_coil: Annotated[
        Address | None, Field(doc="On for reverse; the register then takes no sign")
    ] = None
    watchdog: Watchdog | None = None

    def __post_init__(self) -> None:
        register = self.register
        if register.table != "holding":
            raise ValueError("a motor's register must be in the holding table")
        if register.encode(0) is None or register.encode(1) is None:
            raise ValueError(f"with this scale and offset, a {register.type} cannot hold 0 and 1")
        if "int" in register.type and abs(register.scale) >= 1:
            raise ValueError("give the register a scale: 0.001 if it takes 1000 for full power")


class ModbusPin(GpioPinState):
    address: Annotated[
        Address | None, Field(doc="Of its coil or discrete input, if not the pin's number")
    ] = None

    def __post_init__(self) -> None:
        if self.location > 65535:
            raise ValueError(f"pin {self.number} needs an address")

    @property
    def location(self) -> int:
        return self.number if self.address is None else self.address


class ModbusPinsState(GpioPinArrayState):
    pins: Annotated[tuple[ModbusPin, ...], Field(item="GpioPinState")] = ()
    unit: Unit = 1
    watchdog: Watchdog | None = None
