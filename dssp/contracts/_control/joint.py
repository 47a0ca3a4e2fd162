"""The loop that turns a joint's move into a stream of setpoints."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import dssp

from .._joint_types import JointState, allows, within_limits
from . import CONTROL_PERIOD, clamp

_SETTLING_TIME = 1.0


@dataclass
class JointController:
    """Ramps a setpoint towards `target_position`, and waits for the joint to arrive.

    A move is Started until it is Completed, within `tolerance` of the target, or Canceled by a
    halt. A new move carries on from the last setpoint; after a halt, from where the joint is.
    """

    joint: dssp.Actuator[JointState]
    check_sensor: Callable[[], None]
    apply_position: Callable[[float], Awaitable[None]]
    on_applied: Callable[[float], None]
    _setpoint: float | None = None
    _speed: float = 0.0
    _origin: float = 0.0
    _settling_time: float = _SETTLING_TIME
    _task: asyncio.Task[None] | None = None

    def move(self, target: float, speed: float | None) -> None:
        state = self.joint.state
        self._speed = min(speed or math.inf, state.max_speed)
        self._origin = state.position
        # From outside its limits, the joint has further to go than its setpoints have.
        way_back = abs(state.position - within_limits(state, state.position))
        self._settling_time = _SETTLING_TIME + way_back / state.max_speed
        if self._setpoint is not None:  # The limits may have changed since it was sent.
            self._setpoint = within_limits(state, self._setpoint)
        self.joint.change(target_position=target, move_joint_stage="Started", progress=0.0)
        if self._task is None or self._task.done():
            self._task = self.joint.spawn(self._run())

    def on_halt(self) -> None:
        if self._task is not None:
            self._task.cancel()
        self._task = self._setpoint = None
        state = self.joint.state
        if state.move_joint_stage == "Started":
            target = within_limits(state, state.position)
            self.joint.change(move_joint_stage="Canceled", target_position=target)

    async def _run(self) -> None:
        joint = self.joint
        waited, earlier = 0.0, joint.state
        while waited < self._settling_time:
            await joint.clock.sleep(CONTROL_PERIOD)
            try:
                arrived = await self._advance()
            except dssp.Fault as fault:
                return self._abandon(str(fault))
            state = joint.state
            left = abs(state.target_position - state.position)
            if arrived and left <= state.tolerance:
                return joint.change(move_joint_stage="Completed", progress=1.0)
            whole = abs(state.target_position - self._origin)
            joint.change(progress=1 - left / whole if left < whole else 0.0)
            # A joint that tracks a moving target is always a little short of it.
            moved = abs(state.position - earlier.position) > state.tolerance
            if not arrived or (moved and state.target_position != earlier.target_position):
                waited, earlier = 0.0, state
            else:
                waited += CONTROL_PERIOD
        return self._abandon(f"it is blocked at {joint.state.position:.3f} rad")

    def _abandon(self, reason: str) -> None:
        self.joint.halt(reason)
        self.joint.log.warning("%s gave up its move: %s", self.joint.name, reason)

    async def _advance(self) -> bool:
        """Send the next setpoint, and say whether it was the target."""
        self.check_sensor()
        state = self.joint.state
        start = within_limits(state, state.position) if self._setpoint is None else self._setpoint
        # A setpoint lies between these two, so this keeps it within the limits.
        if not (allows(state, start) and allows(state, state.target_position)):
            raise dssp.Refused(
                f"the move no longer fits its limits, "
                f"{state.min_position:g} to {state.max_position:g} rad"
            )
        gap, stride = state.target_position - start, self._speed * CONTROL_PERIOD
        setpoint = state.target_position if abs(gap) <= stride else start + clamp(gap, stride)
        await self.apply_position(setpoint)
        if self._task is not asyncio.current_task():
            raise asyncio.CancelledError  # It was halted from inside `apply_position`.
        self._setpoint = setpoint
        self.on_applied(setpoint)
        return setpoint == self.joint.state.target_position
