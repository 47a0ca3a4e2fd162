"""The sensors that measure distance by casting rays."""

import importlib
import math
from typing import TYPE_CHECKING, Annotated

from dssp import Field
from dssp.contracts import (
    AnalogSensor,
    AnalogSensorState,
    LaserScanner,
    LaserScannerState,
    Pose,
    Sonar,
    SonarState,
)

from .member import Noise, Rate, Sensor
from .robot import Part

if TYPE_CHECKING:
    from .rays import Scanner

_FARTHEST = 1e4
# A laser with no more rays than this does without numpy, whose import would slow the node's start.
_FEW_RAYS = 180


class _Ranger(Sensor, Part):
    def distances(self, pose: Pose, angles: list[float], reach: float) -> list[float]:
        """How far each ray gets, with noise. Infinity stays infinity."""
        hits, deviation = self.chassis.cast(pose, angles, min(reach, _FARTHEST)), self.state.noise
        return [max(0.0, distance + self.noise(deviation)) for distance in hits]


class SimSonarState(SonarState):
    rate: Rate = 10.0
    noise: Noise = 0.005


class SimSonar(_Ranger, Sonar):
    """The nearest echo in a cone.

    [services.sonar]
    use = "sim.sonar"
    state.pose.position.x = 0.15
    """

    state: SimSonarState

    def sample(self) -> None:
        state = self.state
        if not state.max_distance:
            self.change(max_distance=SonarState().max_distance)
        angles = [state.angular_range * step / 6 for step in range(-3, 4)]
        self.report(min(self.distances(state.pose, angles, self.state.max_distance)))


class SimInfraredState(AnalogSensorState):
    raw_measurement_range: Annotated[float, Field(unit="m", ge=0, doc="How far it sees")] = 0.8
    rate: Rate = 20.0
    noise: Noise = 0.003


class SimInfrared(_Ranger, AnalogSensor):
    """The distance along one ray, in metres. With nothing in range it reads full scale.

    [services.infrared]
    use = "sim.infrared"
    """

    state: SimInfraredState

    def sample(self) -> None:
        if not self.state.raw_measurement_range:
            self.change(raw_measurement_range=SimInfraredState().raw_measurement_range)
        reach = self.state.raw_measurement_range
        self.report(min(reach, *self.distances(self.state.pose, [0.0], reach)))


class SimLaserState(LaserScannerState):
    angle_increment: Annotated[
        float, Field(unit="rad", gt=0, le=math.tau, doc="From ray to ray, counter-clockwise")
    ] = math.tau / 180
    rays: Annotated[int, Field(ge=1, le=4096)] = 180
    rate: Rate = 5.0
    noise: Noise = 0.005


class SimLaser(_Ranger, LaserScanner):
    """A scanner; by default all round, with a ray every two degrees.

    [services.laser]
    use = "sim.laser"
    """

    state: SimLaserState
    _scanner: "Scanner | None" = None

    async def on_start(self) -> None:
        if self.state.rays > _FEW_RAYS:
            await self.clock.run_in_executor(None, importlib.import_module, f"{__package__}.rays")
        await super().on_start()

    def join(self) -> None:
        self.chassis.scanners.add(self.name)

    def leave(self) -> None:
        self.chassis.scanners.discard(self.name)

    def sample(self) -> None:
        self.change(ranges=self._all_at_once() if self.state.rays > _FEW_RAYS else self._in_turn())

    def _angles(self) -> list[float]:
        state = self.state
        return [state.angle_min + ray * state.angle_increment for ray in range(state.rays)]

    def _in_turn(self) -> tuple[float, ...]:
        state = self.state
        return tuple(
            round(distance, 3) if state.range_min <= distance <= state.range_max else math.inf
            for distance in self.distances(state.pose, self._angles(), state.range_max)
        )

    def _all_at_once(self) -> tuple[float, ...]:
        state = self.state
        if self._scanner is None:
            from .rays import Scanner

            self._scanner = Scanner(self._angles(), seed=self.random.getrandbits(64))
        sight = self.chassis.sight(state.pose)
        return self._scanner.scan(sight, state.range_min, state.range_max, state.noise)
