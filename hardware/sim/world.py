import asyncio
from collections.abc import Callable
from typing import TYPE_CHECKING

import dssp

from .scene import Coordinate, Heading, LinkView, Point, RobotState, RobotView, WorldState

if TYPE_CHECKING:
    from .physics import Arena, Chassis

STEP = 0.02
_STEPS_PER_PUBLISH = 3
_MOST_STEPS_AT_ONCE = 25


class PlaceRobot(dssp.Update):
    """Pick a robot up and put it down elsewhere. Its encoders do not notice."""

    robot: str
    x: Coordinate = 0.0
    y: Coordinate = 0.0
    yaw: Heading = 0.0


class World(dssp.Service[WorldState]):
    """A walled room that moves whatever the other `sim.*` services put in it.

    [services.world]
    use = "sim.world"
    state.width = 4
    state.walls = [{ points = [{ x = 1, y = -1 }, { x = 1, y = 0.5 }] }]
    state.posts = [{ x = -1, y = 1, radius = 0.2 }]
    """

    arena: "Arena"
    observers: dict[str, Callable[[], None]]
    _stepping: asyncio.Task[None] | None = None

    async def on_start(self) -> None:
        from .physics import Arena

        self.arena = Arena(self.state)
        self.observers = {}
        self.change(running=True)

    def add_robot(self, name: str, build: RobotState) -> "Chassis":
        try:
            return self.arena.add_robot(name, build)
        except ValueError as error:
            raise dssp.Fault(f"{name} cannot be placed in {self.name}: {error}") from None

    def add_observer(self, name: str, observe: Callable[[], None]) -> None:
        self.observers[name] = observe

    def remove_observer(self, name: str) -> bool:
        return self.observers.pop(name, None) is not None

    def wake(self) -> None:
        """Run the physics until everything is at rest again."""
        if self._stepping is None or self._stepping.done():
            self._stepping = self.spawn(self._step_while_moving())

    def show(self) -> None:
        """Publish where everything is."""
        robots = {}
        for name, robot in self.arena.robots.items():
            x, y, yaw = robot.pose
            build, scanners = robot.build, tuple(sorted(robot.scanners))
            robots[name] = RobotView(
                x=x, y=y, yaw=yaw, radius=build.radius, color=build.color, scanners=scanners
            )
        links = {
            name: LinkView(start=Point(x=rod.a.x, y=rod.a.y), end=Point(x=rod.b.x, y=rod.b.y))
            for name, rod in self.arena.rods.items()
        }
        self.change(robots=robots, links=links)

    @dssp.on
    async def place_robot(self, request: PlaceRobot) -> None:
        robot = self.arena.robots.get(request.robot)
        if robot is None:
            known = ", ".join(self.arena.robots) or "none"
            raise dssp.UnknownEntry(
                f'there is no robot "{request.robot}". Robots here: {known}', path="/robot"
            )
        if not self.arena.is_free(request.x, request.y, robot.build.radius, robot):
            raise dssp.InvalidValue("that spot is outside the room or already taken", path="/x")
        robot.place(request.x, request.y, request.yaw)
        self.show()
        self.wake()

    async def _step_while_moving(self) -> None:
        started, steps, published = self.clock.now(), 0, 0
        moving = True
        while moving:
            await self.clock.sleep(max(0.0, started + (steps + 1) * STEP - self.clock.now()))
            # Steps have one size, so that a busy machine changes when they happen, not what.
            due = max(1, int((self.clock.now() - started) / STEP) - steps)
            for _ in range(min(due, _MOST_STEPS_AT_ONCE)):
                self.arena.step(STEP)
            steps += due
            for observe in self.observers.values():
                observe()
            moving = self.arena.moving
            if steps - published >= _STEPS_PER_PUBLISH or not moving:
                published = steps
                self.show()
