import functools
import math

import dssp

from ._control.drive import DriveController
from ._drive_types import (
    DRIVE,
    AllStop,
    DriveDifferentialTwoWheelState,
    DriveDistance,
    EnableDrive,
    RotateDegrees,
    SetDrivePower,
    SetDriveSpeed,
)


class Drive(dssp.Actuator[DriveDifferentialTwoWheelState]):
    """A robot steered by two wheels.

    An implementation provides `apply_powers` and `make_safe`. If it has encoders it calls
    `report`, and speeds and moves close the loop on them; if not, they are timed.
    """

    contract = DRIVE

    @functools.cached_property
    def __controller(self) -> DriveController:
        """Made on first use, since an implementation need not call `super().__init__()`."""
        return DriveController(self, lambda powers: self.apply_powers(*powers))

    async def apply_powers(self, left: float, right: float) -> None:
        """Set both outputs, or raise a Fault. Repeated ten times a second while they are not 0."""
        raise NotImplementedError

    def report(self, left: int, right: int) -> None:
        """Give the encoders' counts since the service started, from `on_start` on."""
        self.__controller.count(left, right)

    @dssp.on
    async def set_drive_power(self, request: SetDrivePower) -> None:
        await self.__controller.hold_powers(request.left_wheel_power, request.right_wheel_power)

    @dssp.on
    async def set_drive_speed(self, request: SetDriveSpeed) -> None:
        await self.__controller.hold_speeds(request.left_wheel_speed, request.right_wheel_speed)

    @dssp.on
    async def drive_distance(self, request: DriveDistance) -> None:
        await self.__controller.move(request.distance, request.distance, request.power)
        self.change(drive_distance_stage="Started", progress=0.0)

    @dssp.on
    async def rotate_degrees(self, request: RotateDegrees) -> None:
        if not self.state.distance_between_wheels:
            raise dssp.Fault(f"{self.name} cannot measure a turn: set distance_between_wheels")
        arc = math.radians(request.degrees) * self.state.distance_between_wheels / 2
        await self.__controller.move(-arc, arc, request.power)
        self.change(rotate_degrees_stage="Started", progress=0.0)

    @dssp.on
    async def enable_drive(self, request: EnableDrive) -> None:
        if not request.enable:
            self.halt("the drive was disabled")
        self.change(is_enabled=request.enable)

    @dssp.on
    async def all_stop(self, request: AllStop) -> None:
        await self.__controller.hold_powers(0.0, 0.0)

    def on_halt(self) -> None:
        self.__controller.on_halt()
