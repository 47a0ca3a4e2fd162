from typing import TYPE_CHECKING

import dssp
from dssp.contracts import Drive, DriveDifferentialTwoWheelState, WheelState

from .mechanics import Shaft
from .motor import DEFAULT_LAG
from .robot import Part
from .scene import RobotState

if TYPE_CHECKING:
    from .physics import Chassis

_USUAL = DriveDifferentialTwoWheelState()


class SimDrive(Part, Drive):
    """A drive with its simulated motors and encoders built in.

        [services.drive]
        use = "sim.drive"

    Without a `robot` it builds one to its own wheel radius and distance between wheels.
    """

    state: DriveDifferentialTwoWheelState

    _shafts: tuple[Shaft, ...] = ()
    _chassis: "Chassis"

    def join(self) -> None:
        self.change(
            left_wheel=_complete(self.state.left_wheel),
            right_wheel=_complete(self.state.right_wheel),
            distance_between_wheels=self.state.distance_between_wheels
            or _USUAL.distance_between_wheels,
        )
        self._chassis = self.chassis if self.robot else self._build_robot()
        top_speed = self.state.top_speed / self._chassis.build.wheel_radius
        self._shafts = self._shafts or tuple(
            Shaft(top_speed, DEFAULT_LAG, side) for side in ("left", "right")
        )
        for shaft in self._shafts:
            self._chassis.fit(f"{self.name}:{shaft.side}", shaft)
        self.observe()

    def leave(self) -> None:
        for shaft in self._shafts:
            self._chassis.fit(f"{self.name}:{shaft.side}", None)

    def observe(self) -> None:
        left, right = self._shafts
        self.report(
            left.ticks(self.state.left_wheel.encoder_state.ticks_per_revolution),
            right.ticks(self.state.right_wheel.encoder_state.ticks_per_revolution),
        )

    async def apply_powers(self, left: float, right: float) -> None:
        self._shafts[0].command(left)
        self._shafts[1].command(right)
        self.home.wake()

    def make_safe(self) -> None:
        for shaft in self._shafts:
            shaft.command(0.0)

    def _build_robot(self) -> "Chassis":
        """Take over the robot that parts share, or make another if it has its wheels."""
        track, shared = self.state.distance_between_wheels, self.chassis
        build = RobotState(
            radius=track / 2 + 0.02,
            wheel_radius=self.state.left_wheel.radius,
            distance_between_wheels=track,
        )
        return self.home.add_robot(self.name if shared.shafts else shared.name, build)


def _complete(wheel: WheelState) -> WheelState:
    """MRDS simulations leave a wheel's dimensions at 0, to be taken from the scene."""
    usual, encoder = _USUAL.left_wheel, wheel.encoder_state
    ticks = encoder.ticks_per_revolution or usual.encoder_state.ticks_per_revolution
    return dssp.replace(
        wheel,
        radius=wheel.radius or usual.radius,
        encoder_state=dssp.replace(encoder, ticks_per_revolution=ticks),
    )
