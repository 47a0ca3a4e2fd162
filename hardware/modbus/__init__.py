"""Modbus devices, described by a register map (`states.py`) and driven by `driver.py`."""

from collections.abc import Mapping
from typing import Any

import dssp
from dssp.contracts import AnalogSensor

from ..link.services import LinkedMotor, LinkedPins, LinkOwner, LinkSharer, SerialOwner
from . import states
from .driver import Bits, RegisterInput, RegisterMotor, Rtu, Tcp


class ModbusBus(LinkOwner):
    """A connection to Modbus devices: `modbus.tcp` or `modbus.rtu`."""

    _extra = "modbus"
    _libraries = ("pymodbus.client", "serial")


class ModbusTcp(ModbusBus):
    """A Modbus TCP device, or a gateway to several.

    [services.plc]
    use = "modbus.tcp"
    state = { host = "192.168.1.20" }
    """

    state: states.ModbusTcpState

    def _connect(self) -> Tcp:
        return Tcp(self.state)


class ModbusRtu(SerialOwner, ModbusBus):
    """An RS-485 line: A to A, B to B, and 120 ohms across each end.

    [services.line]
    use = "modbus.rtu"
    state = { port = "/dev/ttyUSB0", baud_rate = 19200, parity = "even" }
    """

    state: states.ModbusRtuState

    def _connect(self) -> Rtu:
        return Rtu(self.state)


class _OnModbus(LinkSharer):
    bus: dssp.Partner[ModbusBus]


def _place(what: str, state: Any, partners: Mapping[str, Any]) -> str:
    return f"{what} of unit {state.unit} on {partners.get('bus')}"


class ModbusAnalog(_OnModbus, AnalogSensor):
    """A number in one or more registers.

    [services.temperature]
    use = "modbus.analog"
    state = { register = { table = "input", address = 0, type = "int16", scale = 0.1 } }
    """

    state: states.ModbusAnalogState

    def _make_channel(self) -> RegisterInput:
        return RegisterInput(self.state.unit, self.state.register)


class ModbusMotor(_OnModbus, LinkedMotor):
    """A drive or a pump whose speed is set through a holding register.

    [services.pump]
    use = "modbus.motor"
    state = { register = { address = 10, type = "int16", scale = 0.001 } }
    """

    state: states.ModbusMotorState

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        first = state.register.address
        used = {f"register {first + n}": "register" for n in range(state.register.count)}
        if state.reverse_coil is not None:
            used[f"coil {state.reverse_coil}"] = "reverse_coil"
        return {_place(what, state, partners): field for what, field in used.items()}

    def _make_channel(self) -> RegisterMotor:
        return RegisterMotor(self.state)

    async def apply_power(self, power: float) -> None:
        if self.state.reverse_coil is None and self.state.register.encode(power) is None:
            raise dssp.InvalidValue(
                f"{self.name} cannot run backward: its register is unsigned, and it has no "
                "reverse_coil"
            )
        await super().apply_power(power)


class ModbusPins(_OnModbus, LinkedPins):
    """Coils as outputs, and discrete inputs as inputs.

    [services.valves]
    use = "modbus.pins"
    state = { pins = [{ number = 0, pin_direction = "Out" }, { number = 1, address = 0 }] }
    """

    state: states.ModbusPinsState

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        coils = [pin.location for pin in state.pins if pin.pin_direction == "Out"]
        return {_place(f"coil {coil}", state, partners): "pins" for coil in coils}

    def _make_channel(self) -> Bits:
        return Bits(self.state, self.safe_levels())
