"""Control laws: each turns the travel of two wheels into their powers. No I/O and no clock."""

import math
from dataclasses import dataclass, field

from . import clamp

Pair = tuple[float, float]

_STALL_TIME = 2.0
_SETTLE_TIME = 0.1
_TOLERANCE = 0.0005
_LOOSEST_TOLERANCE = 0.008
_MOST_CROSSINGS = 8
_STUCK_TIME = 0.3
_STUCK_BOOST = 0.3  # of full power: enough to overcome friction


@dataclass
class PowerLaw:
    """Holds two powers."""

    power: Pair

    def powers(self, travel: Pair, elapsed: float) -> Pair:
        return self.power


@dataclass
class SpeedLaw:
    """Holds two speeds by keeping each wheel up with where that speed would have taken it.

    Working on distance, not measured speed, keeps a coarse encoder from shaking the output.
    """

    speed: Pair
    top_speed: float
    max_power: float
    resolution: float
    _last: Pair | None = None
    _behind: list[float] = field(default_factory=lambda: [0.0, 0.0])
    _stuck_for: list[float] = field(default_factory=lambda: [0.0, 0.0])

    @property
    def stalled(self) -> bool:
        # A slow wheel with a coarse encoder may rightly go longer than that between ticks.
        return any(
            stuck >= _STALL_TIME and stuck * abs(speed) > 3 * self.resolution
            for stuck, speed in zip(self._stuck_for, self.speed, strict=True)
        )

    def set_speeds(self, speeds: Pair) -> None:
        self.speed = speeds

    def powers(self, travel: Pair, elapsed: float) -> Pair:
        last, self._last = self._last or travel, travel
        return (
            self._wheel(0, travel[0] - last[0], elapsed),
            self._wheel(1, travel[1] - last[1], elapsed),
        )

    def _wheel(self, side: int, moved: float, elapsed: float) -> float:
        speed, gain = self.speed[side], 3.0
        if not speed:
            self._behind[side] = self._stuck_for[side] = 0.0
            return 0.0
        wanted = speed + gain * (self._behind[side] + speed * elapsed - moved)
        self._stuck_for[side] = 0.0 if moved * speed > 0 else self._stuck_for[side] + elapsed
        limit = self.max_power
        if self._stuck_for[side] > _STUCK_TIME:
            # A broken or reversed encoder would otherwise take a free wheel to full power.
            limit = min(limit, abs(speed) / self.top_speed + _STUCK_BOOST)
        power = clamp(wanted / self.top_speed, limit)
        # Forgetting what the power limit cannot make up stops a freed wheel from racing.
        self._behind[side] = (power * self.top_speed - speed) / gain
        return power


@dataclass
class MoveLaw:
    """Takes each wheel a given distance, slowing as it nears and keeping the two in step."""

    start: Pair
    distance: Pair
    power: float
    top_speed: float
    resolution: float
    progress: float = 0.0
    _nearest: float = math.inf
    _stuck_for: float = 0.0
    _there_for: float = 0.0
    _crossings: int = 0

    @property
    def done(self) -> bool:
        return self._there_for >= _SETTLE_TIME

    @property
    def stalled(self) -> bool:
        return self._stuck_for >= _STALL_TIME

    def powers(self, travel: Pair, elapsed: float) -> Pair:
        left, right = (self.start[side] + self.distance[side] - travel[side] for side in (0, 1))
        self._count_crossings(left * self.distance[0] + right * self.distance[1] < 0)
        # Late readings, or backlash, would have it oscillate for ever around too fine a target.
        wanted = min(_TOLERANCE * 4**self._crossings, _LOOSEST_TOLERANCE)
        tolerance = max(wanted, self.resolution)
        worst, whole = max(abs(left), abs(right)), abs(self.distance[0])
        self.progress = 1 - worst / whole if worst < whole else 0.0
        if worst <= tolerance:
            self._there_for += elapsed
            return 0.0, 0.0
        self._there_for = 0.0
        if worst < self._nearest - tolerance:
            self._nearest, self._stuck_for = worst, 0.0
        self._stuck_for += elapsed
        return self._approach(left, right, worst)

    def _count_crossings(self, beyond: bool) -> None:
        """Count overshoots. After one the target is further away, which is no sign of a stall."""
        if beyond != self._crossings % 2 and self._crossings < _MOST_CROSSINGS:
            self._crossings += 1
            self._nearest = math.inf

    def _approach(self, left: float, right: float, worst: float) -> Pair:
        # Friction stops a real motor at low power, so push harder while nothing moves.
        least = 0.02 + 0.4 * max(0.0, self._stuck_for - 0.2)
        power = min(self.power, max(least, 3.0 * worst / self.top_speed))

        def wheel(remaining: float) -> float:
            lead = (worst - abs(remaining)) / min(worst, 0.05)
            return math.copysign(power * (1 - min(lead, 1.0)), remaining)

        return wheel(left), wheel(right)


ControlLaw = PowerLaw | SpeedLaw | MoveLaw
