"""Bodies, collisions and rays, on pymunk. No services and no clock."""

import itertools
import math
from collections.abc import Iterable, Iterator

import pymunk
from pymunk import Vec2d

from dssp.contracts import Pose

from .mechanics import SIDES, Link, Shaft
from .outlines import Outline, Sight
from .scene import RobotState, WorldState

_ROOM_COLOR = "#b8bfcc"
_LINK_COLOR = "#14b8a6"
_THICKNESS = 0.01
_TOUCH = 0.003
_STILL = 1e-4
_ANYTHING = pymunk.ShapeFilter()


class Chassis:
    """A round robot whose wheels never slip: against a wall they stall."""

    def __init__(self, arena: "Arena", name: str, build: RobotState, group: int) -> None:
        self.name = name
        self.arena = arena
        self.build = build
        self.shafts: dict[str, Shaft] = {}
        self.encoders: dict[str, str | None] = {}  # those with no motor given, and their sides
        self.scanners: set[str] = set()
        self.powered = True
        self.body = pymunk.Body(1.0, 0.02)
        self.shape = pymunk.Circle(self.body, build.radius)
        self.shape.friction = 1.0
        # A shape is invisible to queries of its own group, so a robot never senses itself.
        self.shape.filter = pymunk.ShapeFilter(group=group)
        self._wheels: tuple[list[Shaft], list[Shaft]] = [], []
        self._spare: list[Shaft] = []

    @property
    def pose(self) -> tuple[float, float, float]:
        x, y = self.body.position
        return x, y, math.remainder(self.body.angle, math.tau)

    @property
    def moving(self) -> bool:
        turning = any(shaft.turning for shaft in self.shafts.values())
        return turning or self.body.velocity.length > _STILL

    def rebuild(self, build: RobotState) -> None:
        self.build = build
        self.shape.unsafe_set_radius(build.radius)

    def set_powered(self, powered: bool) -> None:
        self.powered = powered

    def fit(self, name: str, shaft: Shaft | None) -> None:
        """Add or remove a motor. Those that name no side fill the free sides in name order."""
        if shaft is None:
            self.shafts.pop(name, None)
        else:
            self.shafts[name] = shaft
        shafts = [self.shafts[each] for each in sorted(self.shafts)]
        unplaced = [each for each in shafts if each.side is None]
        self._wheels = (
            [each for each in shafts if each.side == "left"],
            [each for each in shafts if each.side == "right"],
        )
        for side in self._wheels:
            if unplaced and not side:
                side.append(unplaced.pop(0))
        self._spare = unplaced

    def counted_by(self, encoder: str) -> Shaft | None:
        """The wheel of an encoder. Those that name no side fill the free sides in name order."""
        fitted = {side: wheel[0] for side, wheel in zip(SIDES, self._wheels, strict=True) if wheel}
        free = [side for side in fitted if side not in self.encoders.values()]
        unplaced = sorted(name for name, side in self.encoders.items() if side is None)
        sides = self.encoders | dict(zip(unplaced, free, strict=False))
        return fitted.get(sides.get(encoder) or "")

    def place(self, x: float, y: float, yaw: float) -> None:
        self.body.position, self.body.angle = (x, y), yaw
        self.arena.space.reindex_shapes_for_body(self.body)

    def cast(self, mount: Pose, angles: Iterable[float], reach: float) -> list[float]:
        """How far each ray gets from a sensor at `mount`, or infinity. For many, see `rays.py`."""
        origin = x, y = self.body.local_to_world((mount.position.x, mount.position.y))
        heading, own = self.body.angle + mount.yaw, self.shape.filter
        first_hit = self.arena.space.segment_query_first
        found = []
        for angle in angles:
            end = x + reach * math.cos(heading + angle), y + reach * math.sin(heading + angle)
            hit = first_hit(origin, end, 0, own)
            found.append(hit.alpha * reach if hit else math.inf)
        return found

    def sight(self, mount: Pose) -> Sight:
        """What a sensor at `mount` has around it now."""
        arena = self.arena
        origin = self.body.local_to_world((mount.position.x, mount.position.y))
        movable = [_outline(rod, _LINK_COLOR) for rod in arena.rods.values()]
        movable += [
            _outline(r.shape, r.build.color) for r in arena.robots.values() if r is not self
        ]
        return Sight(complex(*origin), self.body.angle + mount.yaw, arena.fixed, movable)

    def contacts(self) -> list[float]:
        """The directions, from straight ahead, in which the robot touches something."""
        body = self.body
        near = self.arena.space.point_query(
            body.position, self.build.radius + _TOUCH, self.shape.filter
        )
        return [body.world_to_local(each.point).angle for each in near]

    def push(self, elapsed: float) -> None:
        """Apply the force that takes the body to the speed its motors are about to have."""
        build, body = self.build, self.body
        left, right = (
            sum(shaft.next_speed(self.powered, elapsed) / len(side) for shaft in side)
            * build.wheel_radius
            for side in self._wheels
        )
        yaw_rate = (right - left) / build.distance_between_wheels
        # pymunk moves a body before it applies forces, so this velocity serves the step after.
        heading = body.angle + (body.angular_velocity + yaw_rate / 2) * elapsed
        velocity = Vec2d((left + right) / 2, 0).rotated(heading)
        body.force = (velocity - body.velocity) * (body.mass / elapsed)
        body.torque = (yaw_rate - body.angular_velocity) * (body.moment / elapsed)

    def roll(self, position: Vec2d, angle: float, elapsed: float) -> None:
        """Turn the shafts by what the body really did since it had this position and angle."""
        build, body = self.build, self.body
        heading = Vec2d(1, 0).rotated((angle + body.angle) / 2)
        ahead = (body.position - position).dot(heading)
        speed = body.velocity.dot(body.rotation_vector)
        for side, lever in zip(self._wheels, (-0.5, 0.5), strict=True):
            offset = lever * build.distance_between_wheels
            for shaft in side:
                turned = (ahead + offset * (body.angle - angle)) / build.wheel_radius
                shaft.turn(turned, (speed + offset * body.angular_velocity) / build.wheel_radius)
        for shaft in self._spare:
            shaft.spin(self.powered, elapsed)


class Arena:
    """A walled room with robots and arms in it."""

    def __init__(self, scene: WorldState) -> None:
        self.space = pymunk.Space()
        self.space.collision_slop = 0.001  # the default, 0.1, is meant for pixels
        self.fixed: list[Outline] = []  # the walls and posts, which never change
        self.robots: dict[str, Chassis] = {}
        self.free_shafts: dict[str, Shaft] = {}
        self.links: dict[str, Link] = {}
        self.rods: dict[str, pymunk.Segment] = {}
        self._groups = itertools.count(1)
        self._corner = x, y = scene.width / 2, scene.height / 2
        self._add_wall([(-x, -y), (x, -y), (x, y), (-x, y), (-x, -y)], _ROOM_COLOR)
        for wall in scene.walls:
            points = [(point.x, point.y) for point in wall.points]
            self._add_wall(points + points[:1] * wall.closed, wall.color)
        for post in scene.posts:
            circle = pymunk.Circle(self.space.static_body, post.radius, (post.x, post.y))
            self._add_fixed(circle, post.color)

    @property
    def moving(self) -> bool:
        return (
            any(robot.moving for robot in self.robots.values())
            or any(shaft.turning for shaft in self.free_shafts.values())
            or any(link.angle != link.target for link in self.links.values())
        )

    def add_robot(self, name: str, build: RobotState) -> Chassis:
        """Put a robot in the room, or rebuild the one of that name with its motors still on."""
        robot = self.robots.get(name)
        x, y = self._spot_for(build, robot)
        if robot is None:
            robot = self.robots[name] = Chassis(self, name, build, next(self._groups))
            self.space.add(robot.body, robot.shape)
        robot.rebuild(build)
        robot.place(x, y, build.yaw)
        return robot

    def remove_robot(self, name: str) -> None:
        robot = self.robots.pop(name)
        self.space.remove(robot.body, robot.shape)

    def is_free(self, x: float, y: float, radius: float, robot: Chassis | None) -> bool:
        inside = abs(x) < self._corner[0] and abs(y) < self._corner[1]
        ignoring = robot.shape.filter if robot else _ANYTHING
        return inside and not self.space.point_query((x, y), radius, ignoring)

    def step(self, elapsed: float) -> None:
        # A body that moved further than its radius in one step could pass through a wall.
        strides = (
            robot.body.velocity.length * elapsed / robot.build.radius
            for robot in self.robots.values()
        )
        parts = 1 + int(3 * max(strides, default=0))
        for _ in range(parts):
            self._move_robots(elapsed / parts)
        for shaft in self.free_shafts.values():
            shaft.spin(True, elapsed)
        if swinging := [link for link in self.links.values() if link.angle != link.target]:
            for link in swinging:
                link.step(elapsed)
            self.place_rods()

    def place_rods(self) -> None:
        """Put a solid rod where each link now is."""
        for rod in self.rods.values():
            self.space.remove(rod)
        self.rods = {}
        for name, link in self.links.items():
            start, angle = self._root_of(link, {name})
            end = start + Vec2d(link.length, 0).rotated(angle + link.angle)
            self.rods[name] = pymunk.Segment(self.space.static_body, start, end, _THICKNESS)
            self._add_solid(self.rods[name])

    def _root_of(self, link: Link, seen: set[str]) -> tuple[Vec2d, float]:
        if link.parent not in self.links or link.parent in seen:
            return Vec2d(*link.base[:2]), link.base[2]
        parent = self.links[link.parent]
        start, angle = self._root_of(parent, seen | {link.parent})
        angle += parent.angle
        return start + Vec2d(parent.length, 0).rotated(angle), angle + link.base[2]

    def _move_robots(self, elapsed: float) -> None:
        before = [(robot, robot.body.position, robot.body.angle) for robot in self.robots.values()]
        for robot, _, _ in before:
            robot.push(elapsed)
        self.space.step(elapsed)
        for robot, position, angle in before:
            robot.roll(position, angle, elapsed)

    def _spot_for(self, build: RobotState, robot: Chassis | None) -> tuple[float, float]:
        x, y = build.x or 0.0, build.y or 0.0
        if build.x is not None or build.y is not None:
            if not self.is_free(x, y, build.radius, robot):
                raise ValueError(f"x = {x:g}, y = {y:g} is outside the room or already taken")
            return x, y
        for x, y in self._grid(4 * build.radius):
            if self.is_free(x, y, build.radius, robot):
                return x, y
        raise ValueError("the room is full: make the world wider or higher")

    def _grid(self, pitch: float) -> Iterator[tuple[float, float]]:
        """Spots in rings around the middle of the room, side by side before one behind another."""
        for ring in range(int(max(self._corner) / pitch) + 1):
            steps = sorted(range(-ring, ring + 1), key=abs)
            for column, row in itertools.product(steps, steps):
                if ring in (abs(column), abs(row)):
                    yield column * pitch, row * pitch

    def _add_wall(self, points: list[tuple[float, float]], color: str) -> None:
        for start, end in itertools.pairwise(points):
            self._add_fixed(pymunk.Segment(self.space.static_body, start, end, _THICKNESS), color)

    def _add_fixed(self, shape: pymunk.Circle | pymunk.Segment, color: str) -> None:
        self._add_solid(shape)
        self.fixed.append(_outline(shape, color))

    def _add_solid(self, shape: pymunk.Shape) -> None:
        shape.friction = 1.0
        self.space.add(shape)


def _outline(shape: pymunk.Circle | pymunk.Segment, color: str) -> Outline:
    if isinstance(shape, pymunk.Segment):  # all are on the static body, which is at 0, 0
        return Outline(complex(*shape.a), complex(*shape.b), shape.radius, color)
    assert shape.body is not None
    centre = complex(*shape.body.local_to_world(shape.offset))
    return Outline(centre, centre, shape.radius, color)
