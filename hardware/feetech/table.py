"""The control table of Feetech's STS and SMS servos, such as the STS3215."""

import struct

from ..link.driver import ChannelError
from ..servobus.bus import Read, Register, ServoBus
from ..servobus.channels import TICKS_PER_RADIAN, Servo

SERIES = Register(3, 1)
MIN_POSITION_LIMIT = Register(9, 2)
MAX_POSITION_LIMIT = Register(11, 2)
OPERATING_MODE = Register(33, 1)
TORQUE_ENABLE = Register(40, 1)
GOAL_POSITION = Register(42, 2)
GOAL_SPEED = Register(46, 2)
PRESENT_POSITION = Register(56, 2)
GOAL_POSITION_TIME_AND_SPEED = Register(42, 6)

_SCS_SERIES = 5
_POSITION_MODE = 0
_VELOCITY_MODE = 1
_SIGN = 0x8000
_LARGEST = _SIGN - 1


class Feetech(Servo):
    def start_joint(self, bus: ServoBus) -> tuple[int, int]:
        self._enter(bus, _POSITION_MODE)
        lowest = bus.read_number(self.id, MIN_POSITION_LIMIT)
        highest = bus.read_number(self.id, MAX_POSITION_LIMIT)
        # Limits of 0 and 0 select many turns.
        return (lowest, highest) if highest else (-_LARGEST, _LARGEST)

    def power_on_at(self, bus: ServoBus, position: int) -> None:
        bus.write_number(self.id, GOAL_POSITION, _encode(position))
        bus.write_number(self.id, TORQUE_ENABLE, 1)

    def start_wheel(self, bus: ServoBus) -> float:
        self._enter(bus, _VELOCITY_MODE)
        bus.write_number(self.id, GOAL_SPEED, 0)
        bus.write_number(self.id, TORQUE_ENABLE, 1)
        bus.register_failsafe(self.id, GOAL_SPEED, bytes(GOAL_SPEED.size))
        return _LARGEST / TICKS_PER_RADIAN

    def start_passive(self, bus: ServoBus) -> None:
        self._identify(bus)
        bus.write_number(self.id, TORQUE_ENABLE, 0)

    def check(self, bus: ServoBus) -> None:
        if bus.sample(self.id, TORQUE_ENABLE) == b"\0":
            raise ChannelError(f"servo {self.id} lost its torque. Check its power supply")

    def position(self, read: Read) -> int:
        return _decode(int.from_bytes(read(self.id, PRESENT_POSITION), "little"))

    def move(self, bus: ServoBus, position: int, speed: float) -> None:
        steps = min(_LARGEST, max(1, int(speed * TICKS_PER_RADIAN)))  # 0 is unlimited.
        goal = struct.pack("<HHH", _encode(position), 0, steps)
        bus.stage(self.id, GOAL_POSITION_TIME_AND_SPEED, goal)

    def spin(self, bus: ServoBus, velocity: float) -> None:
        steps = _encode(round(velocity * TICKS_PER_RADIAN))
        bus.stage(self.id, GOAL_SPEED, struct.pack("<H", steps))

    def _identify(self, bus: ServoBus) -> None:
        if bus.read_number(self.id, SERIES) == _SCS_SERIES:
            raise ChannelError(
                f"servo {self.id} is of the SCS series, which has another control table. "
                "Only STS and SMS servos are supported"
            )

    def _enter(self, bus: ServoBus, mode: int) -> None:
        self._identify(bus)
        # An arm already in this mode is never let go.
        if bus.read_number(self.id, OPERATING_MODE) != mode:
            bus.write_number(self.id, TORQUE_ENABLE, 0)
            # A joint's last speed limit would become a wheel's speed.
            bus.write_number(self.id, GOAL_SPEED, 0)
            bus.write_number(self.id, OPERATING_MODE, mode)


def _encode(value: int) -> int:
    """Feetech's numbers are a sign bit and a magnitude."""
    return _SIGN | -value if value < 0 else value


def _decode(word: int) -> int:
    return -(word & _LARGEST) if word & _SIGN else word
