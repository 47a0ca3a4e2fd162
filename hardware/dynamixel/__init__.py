"""Robotis Dynamixel servos that speak Protocol 2.0. `table.py` has their registers."""

from typing import Annotated

import dssp
from dssp import Field

from ..link.serial_line import SerialLine
from ..link.services import BaudRate, SerialOwner
from ..servobus.bus import SdkPort, ServoBus
from ..servobus.services import BusJoint, BusMotor, BusState, OnBus
from .table import Dynamixel


class DynamixelBusState(BusState):
    baud_rate: BaudRate = 57600
    watchdog: Annotated[
        float,
        Field(unit="s", ge=0, le=2.54, doc="The servos stop after this much silence; 0 for never"),
    ] = 0.5

    def __post_init__(self) -> None:
        if 0 < self.watchdog <= self.poll_period + self.timeout:
            raise ValueError("watchdog must be longer than poll_period and timeout together")


class DynamixelBus(SerialOwner):
    """A chain of servos on a U2D2 or a similar adapter, with a power supply of their own.

    [services.bus]
    use = "dynamixel.bus"
    state = { port = "/dev/ttyUSB0", baud_rate = 57600 }
    """

    state: DynamixelBusState
    _extra = "dynamixel"
    _libraries = ("dynamixel_sdk",)

    def _connect(self) -> ServoBus:
        import dynamixel_sdk as sdk

        state = self.state
        port = SdkPort(SerialLine(state.port, state.baud_rate), state.timeout)
        return ServoBus(sdk, sdk.PacketHandler(2.0), port, state.poll_period, state.watchdog)


class _OnDynamixelBus(OnBus):
    bus: dssp.Partner[DynamixelBus]
    _servo_class = Dynamixel


class DynamixelJoint(_OnDynamixelBus, BusJoint):
    """A servo under position control. With `passive = true` it is limp, and only read.

    [services.shoulder]
    use = "dynamixel.joint"
    state = { id = 1, min_position = -1.0, max_position = 1.0 }
    """


class DynamixelMotor(_OnDynamixelBus, BusMotor):
    """A servo under velocity control, as a wheel.

    [services.left]
    use = "dynamixel.motor"
    state = { id = 2 }
    """
