"""An Arduino running StandardFirmata and its parts, over `driver.py` and `protocol.py`."""

from typing import Annotated

import dssp
from dssp import Field
from dssp.contracts import AnalogSensor, AnalogSensorState

from ..link.services import BaudRate, LinkSharer, SerialOwner, SerialPort, Timeout
from ..pins.services import BarePins, BridgeMotor, HobbyJoint, Switches, Wired
from .driver import AnalogInput, Arduino


class FirmataBoardState(dssp.DeviceState):
    port: SerialPort
    baud_rate: BaudRate = 57600
    timeout: Timeout = 1.0
    firmware: Annotated[str, Field(live=True)] = ""


class FirmataBoard(SerialOwner):
    """An Arduino on USB. Upload File > Examples > Firmata > StandardFirmata to it first.

    [services.board]
    use = "firmata.board"
    state = { port = "/dev/ttyACM0" }
    """

    state: FirmataBoardState
    _extra = "firmata"
    _libraries = ("serial",)

    def _connect(self) -> Arduino:
        return Arduino(self.state.port, self.state.baud_rate, self.state.timeout)

    def _receive(self, reading: str) -> None:
        self.change(firmware=reading)


class _OnBoard(LinkSharer, Wired):
    board: dssp.Partner[FirmataBoard]
    _owner_role = "board"
    _pin_name = "pin {pin} of {board}"


class FirmataMotor(_OnBoard, BridgeMotor):
    """A motor on an H-bridge. For an L298N, wire IN1, IN2 and ENA to these pins:

    [services.left]
    use = "firmata.motor"
    state = { forward_pin = 7, backward_pin = 8, pwm_pin = 5 }
    """


class FirmataJoint(_OnBoard, HobbyJoint):
    """A hobby servo, with its signal wire on a pin and a supply of its own.

    [services.pan]
    use = "firmata.joint"
    state = { pin = 9 }
    """


class FirmataBumper(_OnBoard, Switches):
    """Switches, each between ground and the pin that its `hardware_identifier` names.

    [services.bumper]
    use = "firmata.bumper"
    state = { sensors = [{ name = "front", hardware_identifier = 2 }] }
    """


class FirmataPins(_OnBoard, BarePins):
    """Digital inputs and outputs. On an Uno, A0 to A5 are pins 14 to 19.

    [services.lamp]
    use = "firmata.pins"
    state = { pins = [{ number = 13, pin_direction = "Out" }] }
    """


class FirmataAnalogState(AnalogSensorState):
    channel: Annotated[int, Field(ge=0, le=15, doc="0 for A0")]


class FirmataAnalog(_OnBoard, AnalogSensor):
    """A voltage on an analog input, such as a potentiometer's wiper on A0.

    [services.knob]
    use = "firmata.analog"
    state = { channel = 0 }
    """

    state: FirmataAnalogState
    _pin_name = "pin A{pin} of {board}"
    _pin_fields = ("channel",)

    def _make_channel(self) -> AnalogInput:
        return AnalogInput(self.state.channel)

    def _receive(self, reading: tuple[int, int]) -> None:
        value, full_scale = reading
        if full_scale != self.state.raw_measurement_range:
            self.change(raw_measurement_range=float(full_scale))
        self.report(float(value))
