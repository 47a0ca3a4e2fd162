"""A bus servo as a joint or as a wheel, given its maker's control table."""

import math
import time
from abc import ABC, abstractmethod
from contextlib import suppress

from dssp.contracts import JointState

from ..link.driver import Channel, ChannelError
from .bus import Read, ServoBus

TICKS_PER_RADIAN = 4096 / math.tau
_CHECK_PERIOD = 0.25
_SLACK = 50  # Ticks by which a joint resting on its end stop may lie beyond its limit.


class Servo(ABC):
    """One servo's control table. Positions are in ticks, and speeds in radians a second."""

    def __init__(self, servo_id: int) -> None:
        self.id = servo_id
        self._slot = 0

    def check_is_due(self) -> bool:
        """Goals go out unacknowledged, so a servo is checked now and then."""
        # Whole slots of the clock, so that the servos of a bus share one sync read.
        last, self._slot = self._slot, int(time.monotonic() / _CHECK_PERIOD)
        return self._slot != last

    @abstractmethod
    def start_joint(self, bus: ServoBus) -> tuple[int, int]:
        """Enter position control, and return the servo's own position limits."""

    @abstractmethod
    def power_on_at(self, bus: ServoBus, position: int) -> None:
        """Set the goal, and only then the torque."""

    @abstractmethod
    def start_wheel(self, bus: ServoBus) -> float:
        """Stand still under power, and return the servo's own speed limit."""

    @abstractmethod
    def start_passive(self, bus: ServoBus) -> None:
        """Turn the torque off."""

    @abstractmethod
    def check(self, bus: ServoBus) -> None:
        """Raise ChannelError if the servo would no longer follow its goals."""

    @abstractmethod
    def position(self, read: Read) -> int:
        """The position: at this moment with the bus's `read`, or as polled with its `sample`."""

    @abstractmethod
    def move(self, bus: ServoBus, position: int, speed: float) -> None: ...

    @abstractmethod
    def spin(self, bus: ServoBus, velocity: float) -> None: ...


class ServoJoint(Channel[ServoBus, tuple[float, JointState], float]):
    """Takes (setpoint, the joint's state) and reports positions, in radians from `center`.

    Two pairs of limits apply. The servo's own bound every goal. The joint's bound every goal that
    moves it: at a start or a halt it is held where it stands, even if that is outside them.
    """

    def __init__(self, servo: Servo, state: JointState, *, center: int, reverse: bool) -> None:
        super().__init__()
        self._servo = servo
        self._center = center
        self._ticks_per_radian = -TICKS_PER_RADIAN if reverse else TICKS_PER_RADIAN
        self._max_speed = min(state.max_speed, 1000.0)
        self._passive = state.passive
        self._limits = 0, 0
        self._ticks = 0
        self._last_state: JointState | None = None  # That of the last setpoint, until a halt.

    def setup(self, connection: ServoBus) -> None:
        connection.join(self._servo.id, self)
        self._last_state = None
        if self._passive:
            self._servo.start_passive(connection)
            return
        self._limits = lowest, highest = self._servo.start_joint(connection)
        self._ticks = self._servo.position(connection.read)
        if not lowest - _SLACK <= self._ticks <= highest + _SLACK:
            raise ChannelError(
                f"servo {self._servo.id} is outside its own limits, {lowest} to {highest} ticks, "
                "and would jump if powered. Turn it back by hand"
            )
        self._servo.power_on_at(connection, self._within_limits(self._ticks))

    def write(self, connection: ServoBus, output: tuple[float, JointState]) -> None:
        position, state = output
        goal = self._goal(position, state)
        reachable = self._within_limits(goal)
        if reachable != goal and not self._allows(reachable, state):
            lowest, highest = self._limits
            raise ChannelError(
                f"the limits stored in servo {self._servo.id}, {lowest} to {highest} ticks, allow "
                "no position from min_position to max_position. Check those, and its `center`"
            )
        self._last_state = state
        self._move(connection, goal)

    def write_safe(self, connection: ServoBus) -> None:
        # Only once for each move: a loaded joint would sag a little further every time.
        last, self._last_state = self._last_state, None
        if last is not None:
            connection.defer(lambda bus: self._hold(bus, last))

    def _hold(self, connection: ServoBus, last: JointState) -> None:
        with suppress(ChannelError):  # Then the last position known will have to do.
            self._ticks = self._servo.position(connection.sample)
        position = self._radians(self._ticks)
        nearest = min(last.max_position, max(last.min_position, position))
        # A load pulls a joint at its limit a little past it. A goal there would let it sag further.
        at_limit = 0 < abs(position - nearest) <= last.tolerance
        self._move(connection, self._goal(nearest, last) if at_limit else self._ticks)

    def read(self, connection: ServoBus) -> None:
        self._ticks = self._servo.position(connection.sample)
        if not self._passive and self._servo.check_is_due():
            self._servo.check(connection)
        self.report(self._radians(self._ticks))

    def _radians(self, ticks: int) -> float:
        return (ticks - self._center) / self._ticks_per_radian

    def _allows(self, ticks: int, limits: JointState) -> bool:
        return limits.min_position <= self._radians(ticks) <= limits.max_position

    def _goal(self, position: float, limits: JointState) -> int:
        """The nearest tick within the joint's limits, unless they lie between two ticks."""
        exact = self._center + position * self._ticks_per_radian
        either_side = math.floor(exact), math.ceil(exact)
        allowed = [ticks for ticks in either_side if self._allows(ticks, limits)] or either_side
        return min(allowed, key=lambda ticks: abs(ticks - exact))

    def _move(self, connection: ServoBus, ticks: int) -> None:
        self._servo.move(connection, self._within_limits(ticks), self._max_speed)

    def _within_limits(self, ticks: int) -> int:
        lowest, highest = self._limits
        return min(highest, max(lowest, ticks))


class ServoWheel(Channel[ServoBus, float, None]):
    """Takes a power from -1 to 1, as a share of the top speed."""

    def __init__(self, servo: Servo, max_speed: float) -> None:
        super().__init__()
        self._servo = servo
        self._max_speed = max_speed
        self._top_speed = self._velocity = 0.0

    def setup(self, connection: ServoBus) -> None:
        connection.join(self._servo.id, self)
        self._velocity = 0.0
        self._top_speed = min(self._max_speed, self._servo.start_wheel(connection))

    def write(self, connection: ServoBus, output: float) -> None:
        self._velocity = output * self._top_speed
        self._servo.spin(connection, self._velocity)

    def write_safe(self, connection: ServoBus) -> None:
        self.write(connection, 0.0)

    def read(self, connection: ServoBus) -> None:
        self._servo.position(connection.sample)  # Proves that it is there, and feeds its watchdog.
        if self._servo.check_is_due():
            self._servo.check(connection)
            self._servo.spin(connection, self._velocity)  # Noise may have eaten a stop.
        self.report(None)
