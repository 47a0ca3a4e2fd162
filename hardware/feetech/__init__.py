"""Feetech STS and SMS servos, as in the SO-100 and SO-101 arms. `table.py` has their registers."""

import dssp

from ..link.serial_line import SerialLine
from ..link.services import BaudRate, SerialOwner
from ..servobus.bus import SdkPort, ServoBus
from ..servobus.services import BusJoint, BusMotor, BusState, OnBus
from .table import Feetech

_LITTLE_ENDIAN = 0


class FeetechBusState(BusState):
    baud_rate: BaudRate = 1_000_000


class FeetechBus(SerialOwner):
    """A chain of servos on a USB bus adapter, with a power supply of their own.

    [services.bus]
    use = "feetech.bus"
    state = { port = "/dev/ttyACM0" }
    """

    state: FeetechBusState
    _extra = "feetech"
    _libraries = ("scservo_sdk",)

    def _connect(self) -> ServoBus:
        import scservo_sdk as sdk

        state = self.state
        port = SdkPort(SerialLine(state.port, state.baud_rate), state.timeout)
        return ServoBus(sdk, sdk.PacketHandler(_LITTLE_ENDIAN), port, state.poll_period)


class _OnFeetechBus(OnBus):
    bus: dssp.Partner[FeetechBus]
    _servo_class = Feetech


class FeetechJoint(_OnFeetechBus, BusJoint):
    """A servo under position control. With `passive = true` it is limp, and only read.

    [services.shoulder]
    use = "feetech.joint"
    state = { id = 1, min_position = -1.0, max_position = 1.0 }
    """


class FeetechMotor(_OnFeetechBus, BusMotor):
    """A servo under speed control, as a wheel. It has no watchdog of its own.

    [services.left]
    use = "feetech.motor"
    state = { id = 7 }
    """
