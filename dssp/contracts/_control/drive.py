"""The loop that sets a drive's wheel powers and publishes what its wheels do."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from typing import Any

import dssp

from .._drive_types import DriveDifferentialTwoWheelState, WheelState
from .._encoder import angle_of
from . import CONTROL_PERIOD, clamp
from .wheel_laws import ControlLaw, MoveLaw, Pair, PowerLaw, SpeedLaw

_STOPPED: Pair = (0.0, 0.0)
_STAGES = ("drive_distance_stage", "rotate_degrees_stage")
_PUBLISH_PERIOD = 0.05
_REPEAT_PERIOD = 0.1


class DriveController:
    """Carries out a drive's commands, each of which replaces the one before.

    A command becomes a control law, which turns the wheels' travel into powers until the next
    command, a halt, a stall or the end of the move. Travel is estimated from the powers until
    encoders report. The loop runs only while there is a law or a wheel turns.
    """

    def __init__(
        self,
        drive: dssp.Actuator[DriveDifferentialTwoWheelState],
        apply_powers: Callable[[Pair], Awaitable[None]],
    ) -> None:
        self._drive = drive
        self._apply_powers = apply_powers
        self._applying = asyncio.Lock()  # so that a handler and the loop never overtake each other
        self._law: ControlLaw | None = None
        self._powers = self._travel = _STOPPED
        self._travel_at: Pair = (0.0, 0.0)  # when each wheel's travel was last read
        self._ticks: tuple[int, int] | None = None
        self._applied_at = self._estimated_at = 0.0
        self._task: asyncio.Task[None] | None = None

    def count(self, left: int, right: int) -> None:
        """Take in the encoders' counts."""
        if (left, right) != self._ticks:
            state, now = self._drive.state, self._drive.clock.now()
            old, at = self._ticks, self._travel_at
            self._travel_at = (
                at[0] if old and left == old[0] else now,
                at[1] if old and right == old[1] else now,
            )
            self._ticks = left, right
            self._travel = left * _per_tick(state.left_wheel), right * _per_tick(state.right_wheel)
            if not state.closed_loop:
                self._drive.change(closed_loop=True)
            self._wake()

    async def hold_powers(self, left: float, right: float) -> None:
        powers = _within((left, right), self._power_limit())
        await self._begin(PowerLaw(powers) if left or right else None)

    async def hold_speeds(self, left: float, right: float) -> None:
        state, law = self._drive.state, self._law
        limit = min(state.max_speed or math.inf, state.top_speed * state.max_power)
        speeds = _within((left, right), limit)
        if not (left or right):
            law = None
        elif isinstance(law, SpeedLaw):
            law.set_speeds(speeds)  # It keeps what it has learnt about the load.
        else:
            law = SpeedLaw(speeds, state.top_speed, self._power_limit(), self._resolution())
        await self._begin(law)

    async def move(self, left: float, right: float, power: float) -> None:
        """Start to roll each wheel this far. A negative power reverses the move."""
        if power == 0:
            raise dssp.InvalidValue("a move at power 0 would never end", path="/power")
        sign, top_speed = math.copysign(1, power), self._drive.state.top_speed
        distance, power = (sign * left, sign * right), min(abs(power), self._power_limit())
        self._estimate()
        await self._begin(MoveLaw(self._travel, distance, power, top_speed, self._resolution()))

    def on_halt(self) -> None:
        self._estimate()
        self._law, self._powers = None, _STOPPED
        self._end_move("Canceled")
        self._publish()

    def _power_limit(self) -> float:
        state = self._drive.state
        return min(state.max_power, (state.max_speed or math.inf) / state.top_speed)

    def _resolution(self) -> float:
        """The least travel that the encoders show."""
        if self._ticks is None:
            return 0.0
        name, state = self._drive.name, self._drive.state
        if least := min(_per_tick(state.left_wheel), _per_tick(state.right_wheel)):
            return least
        raise dssp.Fault(
            f"{name} cannot measure travel: set each wheel's radius and ticks_per_revolution"
        )

    async def _begin(self, law: ControlLaw | None) -> None:
        drive = self._drive
        if law is not None and not drive.state.is_enabled:
            raise dssp.Refused(f"{drive.name} is disabled: send EnableDrive with enable = true")
        # With no law meanwhile, the loop cannot finish a move that has yet to show as started.
        self._law, before = None, self._powers
        try:
            await self._apply(law.powers(self._travel, 0.0) if law else _STOPPED)
        except dssp.Fault as fault:
            drive.halt(str(fault))
            raise
        self._law = law
        self._end_move("Canceled")
        if self._powers != before:
            self._publish()
        self._wake()

    async def _apply(self, powers: Pair) -> None:
        self._estimate()
        self._powers, self._applied_at = powers, self._drive.clock.now()
        async with self._applying:
            powers = self._powers
            await self._apply_powers(powers)
        if powers != _STOPPED == self._powers:
            self._drive.make_safe()  # it was stopped while these powers were on their way

    def _estimate(self) -> None:
        """Without encoders, take it that each wheel has done as it was told."""
        now = self._drive.clock.now()
        if self._ticks is None:
            most = self._drive.state.top_speed * (now - self._estimated_at)
            left, right = self._travel
            self._travel = left + self._powers[0] * most, right + self._powers[1] * most
            self._travel_at = now, now
        self._estimated_at = now

    def _wake(self) -> None:
        if self._task is None or self._task.done():
            self._task = self._drive.spawn(self._run())

    async def _run(self) -> None:
        clock = self._drive.clock
        last = published = clock.now()
        before, before_at = self._travel, (last, last)
        while True:
            await clock.sleep(CONTROL_PERIOD)
            now = clock.now()
            self._estimate()
            await self._steer(now - last)
            last = now
            if now - published < _PUBLISH_PERIOD:
                continue
            # Speed is taken over the time between readings, which are not in step with this loop.
            spans = (max(self._travel_at[i] - before_at[i], CONTROL_PERIOD) for i in (0, 1))
            left, right = ((self._travel[i] - before[i]) / s for i, s in enumerate(spans))
            self._publish((left, right))
            if self._law is None and self._travel == before:
                return
            published, before, before_at = now, self._travel, self._travel_at

    async def _steer(self, elapsed: float) -> None:
        if (law := self._law) is None:
            return
        powers = law.powers(self._travel, elapsed)
        if not isinstance(law, PowerLaw) and law.stalled:
            self._abandon("it makes no headway: a wheel is blocked, or an encoder counts wrongly")
        elif isinstance(law, MoveLaw) and law.done and self._powers == _STOPPED:
            self._law = None
            self._publish()
            self._end_move("Completed", progress=1.0)
        elif powers != self._powers or self._drive.clock.now() - self._applied_at >= _REPEAT_PERIOD:
            try:
                await self._apply(powers)
            except dssp.Fault as fault:
                if self._law is law:
                    self._abandon(str(fault))

    def _abandon(self, reason: str) -> None:
        self._drive.halt(reason)
        self._drive.log.warning("%s stopped: %s", self._drive.name, reason)

    def _end_move(self, stage: str, **more: float) -> None:
        for name in _STAGES:
            if getattr(self._drive.state, name) == "Started":
                self._drive.change(**{name: stage}, **more)

    def _publish(self, speeds: Pair | None = None) -> None:
        changes: dict[str, Any] = {}
        for side, name in enumerate(("left_wheel", "right_wheel")):
            old: WheelState = getattr(self._drive.state, name)
            new = dssp.replace(
                old,
                wheel_speed=speeds[side] if speeds else old.wheel_speed,
                travel=self._travel[side],
                motor_state=dssp.replace(old.motor_state, current_power=self._powers[side]),
            )
            changes[name] = _counted(new, self._ticks[side]) if self._ticks else new
        if isinstance(self._law, MoveLaw):
            changes["progress"] = self._law.progress
        self._drive.change(**changes)


def _per_tick(wheel: WheelState) -> float:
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
