"""Drive until something is in the way, back off, turn, and drive on."""

import contextlib
import random
from collections import deque
from collections.abc import Sequence
from typing import Annotated, Literal

import dssp
from dssp import Field
from dssp.contracts import ContactSensors, Drive, DriveDifferentialTwoWheelState, SetDrivePower

from .behaviour import STOPS, Behaviour, BehaviourState

_TICK = 0.1
_BACKING_TIME = 0.8
_TURNING_TIME = 0.6, 1.6
_YIELD_TIME = 1.0
_COMMANDS = "SetDrivePower", "SetDriveSpeed", "DriveDistance", "RotateDegrees", *STOPS

Activity = Literal["off", "waiting", "cruising", "backing", "turning"]


class WanderState(BehaviourState):
    power: Annotated[dssp.Writable[float], Field(gt=0, le=1)] = 0.5
    seed: Annotated[int, Field(doc="Of how far it turns")] = 0
    activity: Annotated[Activity, Field(live=True)] = "off"
    bumps: Annotated[int, Field(live=True)] = 0


class Wander(Behaviour[WanderState]):
    """Roams, and backs away from whatever it bumps into.

        [services.wander]
        use = "wander"
        partners = { drive = "drive", bumper = "bumper" }

    It gives way to anyone else who commands the drive, until a second after they have finished.
    AllStop or Halt switches it off, unless somebody holds the drive's lease.
    """

    drive: dssp.Partner[Drive]
    bumper: dssp.Partner[ContactSensors]

    def __init__(self) -> None:
        self._random = random.Random(f"{self.state.seed}/{self.name}")
        self._in_flight: deque[SetDrivePower] = deque(maxlen=8)  # sent, and not yet seen
        self._in_control = False
        self._bumper_ok = False
        self._touch: float | None = None  # how far left of centre, while a sensor is pressed
        self._bump: float | None = None  # the same, for a press that has had no answer yet
        self._overruled_at: float | None = None

    async def on_start(self) -> None:
        self.spawn(self._watch_bumper())
        self.spawn(self._watch_commands())

    def actuators(self) -> Sequence[dssp.Partner[Drive]]:
        return (self.drive,)

    async def act(self) -> None:
        self._bump = None
        try:
            while True:
                await self._cruise_and_turn()
        finally:
            await self._stop_if_ours()
            self.change(activity="off")

    async def _cruise_and_turn(self) -> None:
        while (side := self._touch if self._bump is None else self._bump) is None:
            await self._step("cruising", 1, 1)
        self.change(bumps=self.state.bumps + 1)
        await self._hold("backing", -1, -1, _BACKING_TIME)
        self._bump = None
        away = self._random.choice((-1, 1)) if side == 0 else -1 if side > 0 else 1
        await self._hold("turning", -away, away, self._random.uniform(*_TURNING_TIME))

    async def _hold(self, activity: Activity, left: int, right: int, seconds: float) -> None:
        steps = round(seconds / _TICK)
        while steps:
            steps -= await self._step(activity, left, right)

    async def _step(self, activity: Activity, left: int, right: int) -> bool:
        """Command the drive for one tick, and say whether it took the command."""
        bumper_ok = self._bumper_ok and self.bumper.reachable
        if not bumper_ok:
            await self._stop_if_ours()
        moving = bumper_ok and await self._drive_is_free() and await self._send(left, right)
        self.change(activity=activity if moving else "waiting")
        await self.clock.sleep(_TICK)
        return moving

    async def _stop_if_ours(self) -> None:
        """Stop the drive if its last command was ours. It may have been told never to lapse."""
        if self._in_control:
            await self._send(0, 0)

    async def _send(self, left: int, right: int) -> bool:
        power = self.state.power
        command = SetDrivePower(left_wheel_power=left * power, right_wheel_power=right * power)
        self._in_flight.append(command)
        self._in_control = command.moves()
        taken = await self.attempt(self.drive, command)
        if not taken and command in self._in_flight:
            self._in_flight.remove(command)
        return taken

    async def _drive_is_free(self) -> bool:
        if self._overruled_at is None:
            return True
        with contextlib.suppress(dssp.Fault):
            if _is_busy(await self.drive.get()):
                self._overruled_at = self.clock.now()
        if self.clock.now() - self._overruled_at >= _YIELD_TIME:
            self._overruled_at = None
        return self._overruled_at is None

    async def _watch_commands(self) -> None:
        async for event in self.drive.watch(messages=_COMMANDS):
            if event.resync:
                self._in_flight.clear()
            elif event.body in self._in_flight:
                self._in_flight.remove(event.body)
            elif event.message in _COMMANDS:
                # A command of ours that is still on its way will land after theirs.
                self._in_control = any(command.moves() for command in self._in_flight)
                if not self.heed_stop(self.drive, event):
                    self._overruled_at = self.clock.now()

    async def _watch_bumper(self) -> None:
        async for event in self.bumper.watch():
            self._bumper_ok = getattr(event.state, "health", None) == "ok"
            sensors = event.state.sensors if self._bumper_ok else ()
            pressed = [sensor.pose.position.y for sensor in sensors if sensor.pressed]
            self._touch = sum(pressed) if pressed else None
            if pressed:
                self._bump = self._touch
        self._bumper_ok = False


def _is_busy(drive: DriveDifferentialTwoWheelState) -> bool:
    wheels = drive.left_wheel, drive.right_wheel
    powered = any(wheel.motor_state.current_power for wheel in wheels)
    return powered or "Started" in (drive.drive_distance_stage, drive.rotate_degrees_stage)
