import asyncio
import functools
import math
from typing import Any

import dssp

from ._drive_types import (
    DRIVE,
    AllStop,
    DriveDifferentialTwoWheelState,
    DriveDistance,
    EnableDrive,
    RotateDegrees,
    SetDrivePower,
    SetDriveSpeed,
    WheelState,
)
from ._encoder import angle_of
from ._moves import CONTROL_PERIOD, clamp
from ._wheel_control import MoveControl, Pair, PowerControl, SpeedControl

_Control = PowerControl | SpeedControl | MoveControl
_REST: Pair = (0.0, 0.0)
_STAGES = ("drive_distance_stage", "rotate_degrees_stage")
_PUBLISH_PERIOD = 0.05
_REPEAT_PERIOD = 0.1


class Drive(dssp.Actuator[DriveDifferentialTwoWheelState]):
    """A robot steered by two wheels.

    An implementation provides `apply_powers` and `make_safe`. If it has encoders it calls
    `report`, and speeds and moves close the loop on them; if not, they are timed.
    """

    contract = DRIVE

    __control: _Control | None = None
    __powers = _REST
    __applied_at = 0.0
    __travel = _REST
    __travel_at = _REST  # when each wheel's travel was last read
    __ticks: tuple[int, int] | None = None
    __estimated_at = 0.0
    __loop: asyncio.Task[None] | None = None

    @functools.cached_property
    def __output(self) -> asyncio.Lock:
        """Handlers and the control loop both set the outputs, and must not overtake each other."""
        return asyncio.Lock()

    async def apply_powers(self, left: float, right: float) -> None:
        """Set both outputs, or raise a Fault. Repeated ten times a second while they are not 0."""
        raise NotImplementedError

    def report(self, left: int, right: int) -> None:
        """Give the encoders' counts since the service started, from `on_start` on."""
        if (left, right) != self.__ticks:
            state, now, old, at = self.state, self.clock.now(), self.__ticks, self.__travel_at
            self.__travel_at = (
                at[0] if old and left == old[0] else now,
                at[1] if old and right == old[1] else now,
            )
            self.__ticks = left, right
            self.__travel = left * _stride(state.left_wheel), right * _stride(state.right_wheel)
            if not state.closed_loop:
                self.change(closed_loop=True)
            self.__wake()

    @dssp.on
    async def set_drive_power(self, request: SetDrivePower) -> None:
        powers = _within(
            (request.left_wheel_power, request.right_wheel_power), self.__power_limit()
        )
        await self.__begin(PowerControl(powers) if request.moves() else None)

    @dssp.on
    async def set_drive_speed(self, request: SetDriveSpeed) -> None:
        state, control = self.state, self.__control
        limit = min(state.max_speed or math.inf, state.top_speed * state.max_power)
        speeds = _within((request.left_wheel_speed, request.right_wheel_speed), limit)
        if isinstance(control, SpeedControl):
            # A repeated command keeps what the controller has learnt about the load.
            control.speed = speeds
        elif request.moves():
            control = SpeedControl(
                speeds, state.top_speed, self.__power_limit(), self.__resolution()
            )
        await self.__begin(control if request.moves() else None)

    @dssp.on
    async def drive_distance(self, request: DriveDistance) -> None:
        await self.__begin(self.__move(request.distance, request.distance, request.power))
        self.change(drive_distance_stage="Started", progress=0.0)

    @dssp.on
    async def rotate_degrees(self, request: RotateDegrees) -> None:
        if not self.state.distance_between_wheels:
            raise dssp.Fault(f"{self.name} cannot measure a turn: set distance_between_wheels")
        arc = math.radians(request.degrees) * self.state.distance_between_wheels / 2
        await self.__begin(self.__move(-arc, arc, request.power))
        self.change(rotate_degrees_stage="Started", progress=0.0)

    @dssp.on
    async def enable_drive(self, request: EnableDrive) -> None:
        if not request.enable:
            self.halt("the drive was disabled")
        self.change(is_enabled=request.enable)

    @dssp.on
    async def all_stop(self, request: AllStop) -> None:
        await self.__begin(None)

    def on_halt(self) -> None:
        self.__estimate()
        self.__control, self.__powers = None, _REST
        self.__end_move("Canceled")
        self.__publish()

    def __power_limit(self) -> float:
        state = self.state
        return min(state.max_power, (state.max_speed or math.inf) / state.top_speed)

    def __move(self, left: float, right: float, power: float) -> MoveControl:
        if power == 0:
            raise dssp.InvalidValue("a move at power 0 would never end", path="/power")
        state, sign = self.state, math.copysign(1, power)
        self.__estimate()
        return MoveControl(
            start=self.__travel,
            distance=(sign * left, sign * right),
            power=min(abs(power), self.__power_limit()),
            top_speed=state.top_speed,
            resolution=self.__resolution(),
        )

    def __resolution(self) -> float:
        """The least travel that the encoders show."""
        if self.__ticks is None:
            return 0.0
        if stride := min(_stride(self.state.left_wheel), _stride(self.state.right_wheel)):
            return stride
        raise dssp.Fault(
            f"{self.name} cannot measure travel: set each wheel's radius and ticks_per_revolution"
        )

    async def __begin(self, control: _Control | None) -> None:
        """Replace whatever the drive was doing."""
        if control is not None and not self.state.is_enabled:
            raise dssp.Refused(f"{self.name} is disabled: send EnableDrive with enable = true")
        # With no control meanwhile, the loop cannot finish a move that has yet to show as started.
        self.__control, before = None, self.__powers
        try:
            await self.__apply(control.powers(self.__travel, 0.0) if control else _REST)
        except dssp.Fault as fault:
            self.halt(str(fault))
            raise
        self.__control = control
        self.__end_move("Canceled")
        if self.__powers != before:
            self.__publish()
        self.__wake()

    async def __apply(self, powers: Pair) -> None:
        self.__estimate()
        self.__powers, self.__applied_at = powers, self.clock.now()
        async with self.__output:
            powers = self.__powers
            await self.apply_powers(*powers)
        if powers != _REST == self.__powers:
            self.make_safe()  # it was stopped while these powers were on their way

    def __estimate(self) -> None:
        """Without encoders, take it that each wheel has done as it was told."""
        now = self.clock.now()
        if self.__ticks is None:
            reach = self.state.top_speed * (now - self.__estimated_at)
            left, right = self.__travel
            self.__travel = left + self.__powers[0] * reach, right + self.__powers[1] * reach
            self.__travel_at = now, now
        self.__estimated_at = now

    def __wake(self) -> None:
        if self.__loop is None or self.__loop.done():
            self.__loop = self.spawn(self.__run_wheels())

    async def __run_wheels(self) -> None:
        """Steer and publish only while something moves: a drive at rest costs nothing."""
        last = published = self.clock.now()
        before, before_at = self.__travel, (last, last)
        while True:
            await self.clock.sleep(CONTROL_PERIOD)
            now = self.clock.now()
            self.__estimate()
            await self.__steer(now - last)
            last = now
            if now - published < _PUBLISH_PERIOD:
                continue
            # Over the time between the readings, which come at a beat of their own.
            spans = (max(self.__travel_at[i] - before_at[i], CONTROL_PERIOD) for i in (0, 1))
            left, right = ((self.__travel[i] - before[i]) / s for i, s in enumerate(spans))
            self.__publish((left, right))
            if self.__control is None and self.__travel == before:
                return
            published, before, before_at = now, self.__travel, self.__travel_at

    async def __steer(self, elapsed: float) -> None:
        control = self.__control
        if control is None:
            return
        powers = control.powers(self.__travel, elapsed)
        if not isinstance(control, PowerControl) and control.stalled:
            self.__abandon("it makes no headway: a wheel is blocked, or an encoder counts wrongly")
        elif isinstance(control, MoveControl) and control.done and self.__powers == _REST:
            self.__control = None
            self.__publish()
            self.__end_move("Completed", progress=1.0)
        elif powers != self.__powers or self.clock.now() - self.__applied_at >= _REPEAT_PERIOD:
            try:
                await self.__apply(powers)
            except dssp.Fault as fault:
                if self.__control is control:
                    self.__abandon(str(fault))

    def __abandon(self, reason: str) -> None:
        self.halt(reason)
        self.log.warning("%s stopped: %s", self.name, reason)

    def __end_move(self, stage: str, **more: float) -> None:
        for name in _STAGES:
            if getattr(self.state, name) == "Started":
                self.change(**{name: stage}, **more)

    def __publish(self, speeds: Pair | None = None) -> None:
        state = self.state
        changes: dict[str, Any] = {}
        for side, name in enumerate(("left_wheel", "right_wheel")):
            old: WheelState = getattr(state, name)
            new = dssp.replace(
                old,
                wheel_speed=speeds[side] if speeds else old.wheel_speed,
                travel=self.__travel[side],
                motor_state=dssp.replace(old.motor_state, current_power=self.__powers[side]),
            )
            changes[name] = _counted(new, self.__ticks[side]) if self.__ticks else new
        if isinstance(self.__control, MoveControl):
            changes["progress"] = self.__control.progress
        self.change(**changes)


def _stride(wheel: WheelState) -> float:
    """How far one tick takes the wheel."""
    ticks = wheel.encoder_state.ticks_per_revolution
    return math.tau * wheel.radius / ticks if ticks else 0.0


def _counted(wheel: WheelState, ticks: int) -> WheelState:
    encoder = wheel.encoder_state
    angle = angle_of(ticks, encoder.ticks_per_revolution)
    encoder = dssp.replace(
        encoder, ticks_since_reset=ticks, current_reading=ticks, current_angle=angle
    )
    return dssp.replace(wheel, encoder_state=encoder)


def _within(pair: Pair, limit: float) -> Pair:
    """Scale both wheels alike, so that a limited command keeps its curve."""
    largest = max(abs(pair[0]), abs(pair[1]))
    if largest <= limit:
        return pair
    return clamp(pair[0] / largest * limit, limit), clamp(pair[1] / largest * limit, limit)
