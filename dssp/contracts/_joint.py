import asyncio
import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import dssp
from dssp import Field

from ._moves import CONTROL_PERIOD, Progress, Stage, clamp

_CONTRACT = "urn:dssp:joint"
_SETTLING_TIME = 1.0
_NO_POSITION = "its position reading is not a finite number. Check its sensor"


class JointState(dssp.ActuatorState, namespace=_CONTRACT):
    name: str = ""
    position: Annotated[float, Field(unit="rad", live=True)] = 0.0
    target_position: Annotated[float, Field(unit="rad", live=True)] = 0.0
    min_position: Annotated[float, Field(unit="rad")] = -math.pi / 2
    max_position: Annotated[float, Field(unit="rad")] = math.pi / 2
    max_speed: Annotated[float, Field(unit="rad/s", gt=0)] = 2.0
    tolerance: Annotated[float, Field(unit="rad", gt=0, doc="This near counts as there")] = 0.03
    passive: Annotated[bool, Field(doc="Unpowered, to be moved by hand and read")] = False
    move_joint_stage: Stage = "InitialRequest"
    progress: Progress = 0.0

    def __post_init__(self) -> None:
        if not self.min_position <= self.max_position:
            raise ValueError("min_position must not be above max_position")


def _within_limits(state: JointState, position: float) -> float:
    """The nearest position that the limits allow."""
    return min(state.max_position, max(state.min_position, position))


def _allows(state: JointState, position: float) -> bool:
    return state.min_position <= position <= state.max_position


class MoveJoint(dssp.Move):
    """Turn to a position within the joint's limits, and hold it."""

    position: Annotated[float, Field(unit="rad")]
    speed: Annotated[float | None, Field(unit="rad/s", gt=0, doc="At most max_speed")] = None


class Joint(dssp.Actuator[JointState]):
    """A joint that turns to a position and holds it.

    A move becomes a stream of close setpoints, so the speed limit holds even for a hobby servo,
    and a joint whose controller dies stays where it is. An implementation provides
    `apply_position`. One that measures its position sets `measures`, calls `report` from
    `on_start` on, and holds the measured position in `make_safe`.

    Every setpoint lies within the limits as they are at that moment. A joint that is found outside
    them stays there until it is told to move, and that move begins at the nearest limit.
    """

    contract = _CONTRACT
    measures: ClassVar[bool] = False

    __setpoint: float | None = None
    __speed = 0.0
    __origin = 0.0
    __patience = _SETTLING_TIME
    __ramp: asyncio.Task[None] | None = None
    __position_lost = False

    @classmethod
    def _dssp_until_started(cls, state: Any) -> Mapping[str, Any]:
        """Until something says where it is, it is taken to be at 0, or the limit nearest to 0."""
        rest = _within_limits(state, 0.0)
        return {"position": rest, "target_position": rest}

    async def apply_position(self, position: float) -> None:
        """Go to this setpoint, in radians, or raise a Fault."""
        raise NotImplementedError

    def make_safe(self) -> None:
        """A servo holds its last setpoint by itself."""

    def report(self, position: float) -> None:
        """Publish the measured position, in radians. NaN or infinity fails the joint."""
        self.__position_lost = not math.isfinite(position)
        if self.__position_lost:
            # It stays out of the state, from where `make_safe` might send it to the device.
            if self.state.health == "ok":
                self.mark_failed(_NO_POSITION)
            return
        if position != self.state.position:
            self.change(position=position)
        if self.state.error == _NO_POSITION:
            self.mark_ok()

    @dssp.on
    async def move_joint(self, request: MoveJoint) -> None:
        state = self.state
        self.__check(request)
        self.__speed = min(request.speed or math.inf, state.max_speed)
        self.__origin = state.position
        # From outside its limits, the joint has further to go than its setpoints have.
        way_back = abs(state.position - _within_limits(state, state.position))
        self.__patience = _SETTLING_TIME + way_back / state.max_speed
        if self.__setpoint is not None:  # The limits may have changed since it was sent.
            self.__setpoint = _within_limits(state, self.__setpoint)
        self.change(target_position=request.position, move_joint_stage="Started", progress=0.0)
        if self.__ramp is None or self.__ramp.done():
            self.__ramp = self.spawn(self.__approach())

    def on_halt(self) -> None:
        if self.__ramp is not None:
            self.__ramp.cancel()
        self.__ramp = self.__setpoint = None
        state = self.state
        if state.move_joint_stage == "Started":
            target = _within_limits(state, state.position)
            self.change(move_joint_stage="Canceled", target_position=target)

    def __check(self, request: MoveJoint) -> None:
        state = self.state
        if state.passive:
            raise dssp.Refused(f"{self.name} is passive: move it by hand, or set passive = false")
        if not _allows(state, request.position):
            raise dssp.InvalidValue(
                f"{request.position:g} is outside the limits of {self.name}, "
                f"{state.min_position:g} to {state.max_position:g} rad",
                path="/position",
            )
        self.__check_position()

    def __check_position(self) -> None:
        if self.__position_lost or not math.isfinite(self.state.position):
            raise dssp.Unreachable(f"{self.name} has failed: {_NO_POSITION}")

    async def __approach(self) -> None:
        waited, mark = 0.0, self.state
        while waited < self.__patience:
            await self.clock.sleep(CONTROL_PERIOD)
            try:
                arrived = await self.__advance()
            except dssp.Fault as fault:
                return self.__abandon(str(fault))
            state = self.state
            left = abs(state.target_position - state.position)
            if arrived and left <= state.tolerance:
                self.change(move_joint_stage="Completed", progress=1.0)
                return None
            whole = abs(state.target_position - self.__origin)
            self.change(progress=1 - left / whole if left < whole else 0.0)
            # A joint that tracks a moving target is always a little short of it.
            moved = abs(state.position - mark.position) > state.tolerance
            if not arrived or (moved and state.target_position != mark.target_position):
                waited, mark = 0.0, state
            else:
                waited += CONTROL_PERIOD
        return self.__abandon(f"it is blocked at {self.state.position:.3f} rad")

    def __abandon(self, reason: str) -> None:
        self.halt(reason)
        self.log.warning("%s gave up its move: %s", self.name, reason)

    async def __advance(self) -> bool:
        """Send the next setpoint, and say whether it was the target."""
        self.__check_position()
        state, start = self.state, self.__setpoint
        if start is None:
            start = _within_limits(state, state.position)
        # A setpoint lies between these two, so this keeps it within the limits.
        if not (_allows(state, start) and _allows(state, state.target_position)):
            raise dssp.Refused(
                f"the move no longer fits its limits, "
                f"{state.min_position:g} to {state.max_position:g} rad"
            )
        gap, stride = state.target_position - start, self.__speed * CONTROL_PERIOD
        setpoint = state.target_position if abs(gap) <= stride else start + clamp(gap, stride)
        await self.apply_position(setpoint)
        if self.__ramp is not asyncio.current_task():
            raise asyncio.CancelledError  # It was halted from inside `apply_position`.
        self.__setpoint = setpoint
        if not self.measures:
            self.report(setpoint)
        return setpoint == self.state.target_position
