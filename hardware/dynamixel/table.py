"""The control table of the X series and of MX servos with Protocol 2.0 firmware.

See the ROBOTIS e-Manual, for instance emanual.robotis.com/docs/en/dxl/x/xm430-w210.
"""

import math
import struct
from contextlib import suppress

from ..link.driver import ChannelError
from ..servobus.bus import Read, Register, ServoBus
from ..servobus.channels import Servo

MODEL_NUMBER = Register(0, 2)
DRIVE_MODE = Register(10, 1)
OPERATING_MODE = Register(11, 1)
VELOCITY_LIMIT = Register(44, 4)
MAX_POSITION_LIMIT = Register(48, 4)
MIN_POSITION_LIMIT = Register(52, 4)
TORQUE_ENABLE = Register(64, 1)
BUS_WATCHDOG = Register(98, 1)
GOAL_VELOCITY = Register(104, 4)
GOAL_POSITION = Register(116, 4)
PRESENT_POSITION = Register(132, 4)
TORQUE_TO_WATCHDOG = Register(64, 35)
PROFILE_VELOCITY_AND_GOAL = Register(112, 8)

_X_SERIES = range(1000, 2000)
_MX_SERIES = (30, 311, 321)
_VELOCITY_MODE = 1
_POSITION_MODE = 3
_TIME_BASED_PROFILE = 0b100
_VELOCITY_UNIT = 0.229 * math.tau / 60
_FASTEST_PROFILE = 32767
_WATCHDOG_UNIT = 0.02
_WATCHDOG_TRIPPED = 0xFF


class Dynamixel(Servo):
    def start_joint(self, bus: ServoBus) -> tuple[int, int]:
        self._enter(bus, _POSITION_MODE)
        if bus.read_number(self.id, DRIVE_MODE) & _TIME_BASED_PROFILE:
            raise ChannelError(
                f"servo {self.id} has a time-based profile, under which no speed limit holds. "
                "Clear bit 2 of its Drive Mode with DYNAMIXEL Wizard"
            )
        lowest = bus.read_number(self.id, MIN_POSITION_LIMIT)
        highest = bus.read_number(self.id, MAX_POSITION_LIMIT)
        return lowest, highest

    def power_on_at(self, bus: ServoBus, position: int) -> None:
        bus.write_number(self.id, GOAL_POSITION, position)
        self._power_on(bus)

    def start_wheel(self, bus: ServoBus) -> float:
        self._enter(bus, _VELOCITY_MODE)
        bus.write_number(self.id, GOAL_VELOCITY, 0)
        self._power_on(bus)
        bus.register_failsafe(self.id, GOAL_VELOCITY, bytes(GOAL_VELOCITY.size))
        return bus.read_number(self.id, VELOCITY_LIMIT) * _VELOCITY_UNIT

    def start_passive(self, bus: ServoBus) -> None:
        self._identify(bus)
        bus.write_number(self.id, TORQUE_ENABLE, 0)

    def check(self, bus: ServoBus) -> None:
        torque, *_, watchdog = bus.sample(self.id, TORQUE_TO_WATCHDOG)
        if watchdog == _WATCHDOG_TRIPPED:
            raise ChannelError(
                f"the bus went quiet, and the watchdog of servo {self.id} stopped it"
            )
        if not torque:
            raise ChannelError(f"servo {self.id} lost its torque. Check its power supply")

    def position(self, read: Read) -> int:
        return int.from_bytes(read(self.id, PRESENT_POSITION), "little", signed=True)

    def move(self, bus: ServoBus, position: int, speed: float) -> None:
        profile = min(_FASTEST_PROFILE, max(1, int(speed / _VELOCITY_UNIT)))  # 0 is unlimited.
        bus.stage(self.id, PROFILE_VELOCITY_AND_GOAL, struct.pack("<ii", profile, position))

    def spin(self, bus: ServoBus, velocity: float) -> None:
        bus.stage(self.id, GOAL_VELOCITY, struct.pack("<i", round(velocity / _VELOCITY_UNIT)))

    def _identify(self, bus: ServoBus) -> None:
        model = bus.read_number(self.id, MODEL_NUMBER)
        if model not in _X_SERIES and model not in _MX_SERIES:
            raise ChannelError(
                f"servo {self.id} is model {model}, which has another control table. "
                "Only the X series (not XL-320) and MX with Protocol 2.0 are supported"
            )

    def _enter(self, bus: ServoBus, mode: int) -> None:
        self._identify(bus)
        # The mode is in EEPROM, which the torque locks. An arm already in it is never let go.
        if bus.read_number(self.id, OPERATING_MODE) != mode:
            bus.write_number(self.id, TORQUE_ENABLE, 0)
            bus.write_number(self.id, OPERATING_MODE, mode)
        self._clear_watchdog(bus, mode)
        bus.after_freeze(self.id, lambda bus: self._recover(bus, mode))

    def _clear_watchdog(self, bus: ServoBus, mode: int) -> None:
        """Once tripped it keeps goals read-only, so a wheel's goal is still its last speed."""
        if mode == _VELOCITY_MODE and self._has_tripped(bus):
            bus.write_number(self.id, TORQUE_ENABLE, 0)
        bus.write_number(self.id, BUS_WATCHDOG, 0)

    def _has_tripped(self, bus: ServoBus) -> bool:
        return bus.read_number(self.id, BUS_WATCHDOG) == _WATCHDOG_TRIPPED

    def _recover(self, bus: ServoBus, mode: int) -> None:
        """A frozen node leaves the bus quiet, which is no fault of the servo's."""
        with suppress(ChannelError):  # The next check reports it.
            if self._has_tripped(bus):
                self._clear_watchdog(bus, mode)
                if mode == _VELOCITY_MODE:
                    bus.write_number(self.id, GOAL_VELOCITY, 0)
                self._power_on(bus)

    def _power_on(self, bus: ServoBus) -> None:
        bus.write_number(self.id, BUS_WATCHDOG, math.ceil(round(bus.watchdog / _WATCHDOG_UNIT, 6)))
        bus.write_number(self.id, TORQUE_ENABLE, 1)
