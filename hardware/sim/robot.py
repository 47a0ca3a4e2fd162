from typing import TYPE_CHECKING

import dssp

from .member import WorldMember
from .scene import RobotState

if TYPE_CHECKING:
    from .physics import Chassis

DEFAULT_ROBOT = "robot"


class SimRobot(WorldMember):
    """A robot's body, for its parts to name as their `robot`. One robot alone needs none.

    [services.robot]
    use = "sim.robot"
    state = { x = -1, y = 0, yaw = 1.57, color = "#e11d48" }
    """

    state: RobotState

    def join(self) -> None:
        self.home.add_robot(self.name, self.state)

    def leave(self) -> None:
        if not self.home.arena.robots[self.name].shafts:
            self.home.arena.remove_robot(self.name)


class Part(WorldMember):
    """A motor or sensor on a robot. Parts that name no `robot` share one."""

    robot: dssp.Partner[SimRobot] | None

    @property
    def chassis(self) -> "Chassis":
        body = self.robot.local if self.robot else None
        name = body.name if body else self.robot.name if self.robot else DEFAULT_ROBOT
        found = self.home.arena.robots.get(name)
        return found or self.home.add_robot(name, body.state if body else RobotState())
