"""Modbus devices, described by a register map (`registers.py`) and driven by `driver.py`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import dssp
from dssp import Field
from dssp.contracts import (
    AnalogSensor,
    AnalogSensorState,
    GpioPinArrayState,
    GpioPinState,
    MotorState,
)

from ..link.driver import AnyChannel
from ..link.services import (
    BaudRate,
    LinkedMotor,
    LinkedPins,
    LinkOwner,
    LinkSharer,
    PollPeriod,
    SerialOwner,
    SerialPort,
    Timeout,
)
from .driver import Bits, RegisterInput, RegisterMotor, Rtu, Tcp
from .registers import Address, Register, Watchdog

Unit = Annotated[int, Field(ge=0, le=255, doc="The device's address on its bus")]


class ModbusBus(LinkOwner):
    """A connection to Modbus devices: `modbus.tcp` or `modbus.rtu`."""

    _extra = "modbus"
    _libraries = ("pymodbus.client", "serial")


class ModbusTcpState(dssp.DeviceState):
    host: str
    port: Annotated[int, Field(ge=1, le=65535)] = 502
    poll_period: PollPeriod = 0.1
    timeout: Timeout = 1.0


class ModbusTcp(ModbusBus):
    """A Modbus TCP device, or a gateway to several.

    [services.plc]
    use = "modbus.tcp"
    state = { host = "192.168.1.20" }
    """

    state: ModbusTcpState

    def _connect(self) -> Tcp:
        state = self.state
        return Tcp(state.host, state.port, state.timeout, state.poll_period)


class ModbusRtuState(dssp.DeviceState):
    port: SerialPort
    baud_rate: BaudRate = 9600
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Annotated[int, Field(ge=1, le=2)] = 1
    poll_period: PollPeriod = 0.1
    timeout: Timeout = 0.3


class ModbusRtu(SerialOwner, ModbusBus):
    """An RS-485 line: A to A, B to B, and 120 ohms across each end.

    [services.line]
    use = "modbus.rtu"
    state = { port = "/dev/ttyUSB0", baud_rate = 19200, parity = "even" }
    """

    state: ModbusRtuState

    def _connect(self) -> Rtu:
        state = self.state
        line = state.baud_rate, state.parity[0].upper(), state.stop_bits
        return Rtu(state.port, *line, state.timeout, state.poll_period)


class _OnModbus(LinkSharer):
    bus: dssp.Partner[ModbusBus]


def _place(what: str, state: Any, partners: Mapping[str, Any]) -> str:
    return f"{what} of unit {state.unit} on {partners.get('bus')}"


class ModbusAnalogState(AnalogSensorState):
    register: Register
    unit: Unit = 1


class ModbusAnalog(_OnModbus, AnalogSensor):
    """A number in one or more registers.

    [services.temperature]
    use = "modbus.analog"
    state = { register = { table = "input", address = 0, type = "int16", scale = 0.1 } }
    """

    state: ModbusAnalogState

    def _make_channel(self) -> AnyChannel:
        return RegisterInput(self.state.unit, self.state.register)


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


class ModbusMotor(_OnModbus, LinkedMotor):
    """A drive or a pump whose speed is set through a holding register.

    [services.pump]
    use = "modbus.motor"
    state = { register = { address = 10, type = "int16", scale = 0.001 } }
    """

    state: ModbusMotorState

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        first = state.register.address
        used = {f"register {first + n}": "register" for n in range(state.register.count)}
        if state.reverse_coil is not None:
            used[f"coil {state.reverse_coil}"] = "reverse_coil"
        return {_place(what, state, partners): field for what, field in used.items()}

    def _make_channel(self) -> AnyChannel:
        state = self.state
        return RegisterMotor(state.unit, state.register, state.reverse_coil, state.watchdog)

    async def apply_power(self, power: float) -> None:
        if self.state.reverse_coil is None and self.state.register.encode(power) is None:
            raise dssp.InvalidValue(
                f"{self.name} cannot run backward: its register is unsigned, and it has no "
                "reverse_coil"
            )
        await super().apply_power(power)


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


class ModbusPins(_OnModbus, LinkedPins):
    """Coils as outputs, and discrete inputs as inputs.

    [services.valves]
    use = "modbus.pins"
    state = { pins = [{ number = 0, pin_direction = "Out" }, { number = 1, address = 0 }] }
    """

    state: ModbusPinsState

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        coils = [pin.location for pin in state.pins if pin.pin_direction == "Out"]
        return {_place(f"coil {coil}", state, partners): "pins" for coil in coils}

    def _make_channel(self) -> AnyChannel:
        addresses = {pin.number: pin.location for pin in self.state.pins}
        return Bits(self.state.unit, addresses, self.safe_levels(), self.state.watchdog)
