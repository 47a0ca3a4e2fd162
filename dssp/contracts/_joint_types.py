"""The state and messages of the Joint contract."""

import math
from typing import Annotated

import dssp
from dssp import Field

from ._moves import Progress, Stage

JOINT = "urn:dssp:joint"


class JointState(dssp.ActuatorState, namespace=JOINT):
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


def within_limits(state: JointState, position: float) -> float:
    """The nearest position that the limits allow."""
    return min(state.max_position, max(state.min_position, position))


def allows(state: JointState, position: float) -> bool:
    return state.min_position <= position <= state.max_position


class MoveJoint(dssp.Move):
    """Turn to a position within the joint's limits, and hold it."""

    position: Annotated[float, Field(unit="rad")]
    speed: Annotated[float | None, Field(unit="rad/s", gt=0, doc="At most max_speed")] = None
