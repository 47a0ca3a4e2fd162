"""The moving parts that services command and the physics moves."""

import math
from dataclasses import dataclass

SIDES = "left", "right"


def approach(value: float, target: float, lag: float, elapsed: float) -> float:
    """A first-order lag: 63% of the way after `lag` seconds."""
    return target + (value - target) * math.exp(-elapsed / lag) if lag else target


def side_in(name: str) -> str | None:
    """The side of a robot that a service's name speaks of."""
    own = name.rpartition("/")[2].lower()
    return next((side for side in SIDES if side in own), None)


@dataclass
class Shaft:
    """A motor's output. Speeds are in rad/s."""

    top_speed: float
    lag: float
    side: str | None
    power: float = 0.0
    speed: float = 0.0
    angle: float = 0.0

    @property
    def turning(self) -> bool:
        return bool(self.power) or abs(self.speed) > 1e-3

    def command(self, power: float) -> None:
        self.power = power

    def next_speed(self, powered: bool, elapsed: float) -> float:
        return approach(self.speed, self.power * self.top_speed * powered, self.lag, elapsed)

    def spin(self, powered: bool, elapsed: float) -> None:
        """Turn with nothing attached."""
        speed = self.next_speed(powered, elapsed)
        self.turn(speed * elapsed, speed)

    def turn(self, by: float, speed: float) -> None:
        self.angle, self.speed = self.angle + by, speed

    def ticks(self, per_revolution: int) -> int:
        return round(self.angle / math.tau * per_revolution)


@dataclass
class Link:
    """A joint and the rod it swings, fixed at `base` (x, y, yaw) or to the end of `parent`."""

    base: tuple[float, float, float]
    parent: str | None
    length: float
    lag: float
    angle: float = 0.0
    target: float = 0.0

    def command(self, target: float) -> None:
        self.target = target

    def step(self, elapsed: float) -> None:
        near = abs(self.target - self.angle) < 1e-5
        self.angle = self.target if near else approach(self.angle, self.target, self.lag, elapsed)
