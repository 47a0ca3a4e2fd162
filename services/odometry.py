"""Dead reckoning from a drive's wheels."""

import math

import dssp
from dssp.contracts import Drive, DriveDifferentialTwoWheelState, Odometry

from .missed import ChangesMissed
from .reachability import fail_while_unreachable


class WheelOdometry(Odometry):
    """Adds up how far a drive's wheels have rolled.

        [services.odometry]
        use = "odometry"
        partners = { drive = "drive" }

    It is as good as the drive's `travel`, which without encoders is only an estimate.
    """

    drive: dssp.Partner[Drive]

    async def run(self) -> None:
        self.spawn(fail_while_unreachable(self, self.drive))
        before = None
        async for event in self.drive.watch():
            drive = event.state
            if event.resync:
                self.announce(ChangesMissed(service=self.drive.name))
            if problem := self._problem(drive):
                self.mark_failed(problem)
                self.change(speed=0.0, yaw_rate=0.0)
                before = None
                continue
            self.mark_ok()
            # After a resync the drive may have restarted, with its travel back at zero.
            if before is not None and not event.resync:
                self._roll(before, drive)
            before = drive
        self.mark_failed(f"{self.drive.name} was dropped")

    def _problem(self, drive: object) -> str | None:
        if not isinstance(drive, DriveDifferentialTwoWheelState):
            return f"{self.drive.name} is a stand-in"
        if drive.health == "failed":
            return f"{self.drive.name} has failed: {drive.error}"
        if not drive.distance_between_wheels:
            return f"{self.drive.name} has no distance_between_wheels"
        return None

    def _roll(
        self, before: DriveDifferentialTwoWheelState, now: DriveDifferentialTwoWheelState
    ) -> None:
        state, track = self.state, now.distance_between_wheels
        left = now.left_wheel.travel - before.left_wheel.travel
        right = now.right_wheel.travel - before.right_wheel.travel
        half_turn = (right - left) / track / 2
        chord = (left + right) / 2 * (math.sin(half_turn) / half_turn if half_turn else 1.0)
        self.change(
            x=state.x + chord * math.cos(state.yaw + half_turn),
            y=state.y + chord * math.sin(state.yaw + half_turn),
            yaw=math.remainder(state.yaw + 2 * half_turn, math.tau),
            speed=(now.left_wheel.wheel_speed + now.right_wheel.wheel_speed) / 2,
            yaw_rate=(now.right_wheel.wheel_speed - now.left_wheel.wheel_speed) / track,
        )
