from typing import Annotated

import dssp
from dssp import Field
from dssp.contracts import Joint, JointState

from .mechanics import Link
from .member import WorldMember
from .motor import Lag
from .scene import Coordinate, Heading, Length


class SimJointState(JointState):
    length: Annotated[Length, Field(doc="Of the rod it swings")] = 0.3
    x: Annotated[Coordinate, Field(doc="Where it stands, if it has no parent")] = 0.0
    y: Coordinate = 0.0
    yaw: Annotated[Heading, Field(doc="Where the rod points at position 0")] = 0.0
    lag: Lag = 0.03


class SimJoint(WorldMember, Joint):
    """A servo that swings a rod. Chain them with `parent` to make an arm.

    [services.elbow]
    use = "sim.joint"
    partners = { parent = "shoulder" }
    state = { length = 0.25, min_position = -2.5, max_position = 2.5 }
    """

    state: SimJointState
    parent: dssp.Partner[Joint] | None
    measures = True

    link: Link | None = None

    def join(self) -> None:
        state = self.state
        rest = state.position  # The contract starts it within its limits.
        parent = self.parent.name if self.parent else None
        self.link = self.link or Link(
            (state.x, state.y, state.yaw), parent, state.length, state.lag, rest, rest
        )
        self.home.arena.links[self.name] = self.link
        self.home.arena.place_rods()
        self.change(position=self.link.angle, target_position=self.link.target)

    def leave(self) -> None:
        del self.home.arena.links[self.name]
        self.home.arena.place_rods()

    def observe(self) -> None:
        assert self.link is not None
        self.report(self.link.angle)

    async def apply_position(self, position: float) -> None:
        assert self.link is not None
        self.link.command(position)
        self.home.wake()

    def make_safe(self) -> None:
        if self.link is not None:  # Even outside its limits: a halt moves nothing.
            self.link.command(self.link.angle)
