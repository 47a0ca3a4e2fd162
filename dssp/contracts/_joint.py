import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import dssp

from ._control.joint import JointController
from ._joint_types import JOINT, JointState, MoveJoint, allows, within_limits

_NO_POSITION = "its position reading is not a finite number. Check its sensor"


class Joint(dssp.Actuator[JointState]):
    """A joint that turns to a position and holds it.

    A move becomes a stream of close setpoints, so the speed limit holds even for a hobby servo,
    and a joint whose controller dies stays where it is. An implementation provides
    `apply_position`. One that measures its position sets `measures`, calls `report` from
    `on_start` on, and holds the measured position in `make_safe`.

    Every setpoint lies within the limits as they are at that moment. A joint that is found outside
    them stays there until it is told to move, and that move begins at the nearest limit.
    """

    contract = JOINT
    measures: ClassVar[bool] = False

    __position_lost = False

    @functools.cached_property
    def __controller(self) -> JointController:
        """Made on first use, since an implementation need not call `super().__init__()`."""
        return JointController(
            self,
            check_sensor=self.__check_sensor,
            apply_position=lambda setpoint: self.apply_position(setpoint),
            on_applied=lambda setpoint: None if self.measures else self.report(setpoint),
        )

    @classmethod
    def _dssp_until_started(cls, state: Any) -> Mapping[str, Any]:
        """Until something says where it is, it is taken to be at 0, or the limit nearest to 0."""
        rest = within_limits(state, 0.0)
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
        if state.passive:
            raise dssp.Refused(f"{self.name} is passive: move it by hand, or set passive = false")
        if not allows(state, request.position):
            raise dssp.InvalidValue(
                f"{request.position:g} is outside the limits of {self.name}, "
                f"{state.min_position:g} to {state.max_position:g} rad",
                path="/position",
            )
        self.__check_sensor()
        self.__controller.move(request.position, request.speed)

    def on_halt(self) -> None:
        self.__controller.on_halt()

    def __check_sensor(self) -> None:
        if self.__position_lost or not math.isfinite(self.state.position):
            raise dssp.Unreachable(f"{self.name} has failed: {_NO_POSITION}")
