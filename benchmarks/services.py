"""The services that the benchmarks run."""

import asyncio
import time
from typing import Annotated

import dssp
from dssp.contracts import Motor, SetMotorPower

PERIOD = 0.001


class SensorState(dssp.State):
    reading: int = 0
    due: Annotated[float, dssp.Field(unit="s", doc="When this reading should have been made")] = 0.0


class Burst(dssp.Submit):
    """Makes readings as fast as the loop runs."""

    readings: int


class Tick(dssp.Submit):
    """Makes readings at 1 kHz."""

    readings: int


class Sensor(dssp.Service[SensorState]):
    @dssp.on
    async def burst(self, request: Burst) -> None:
        await self.spawn(self._burst(request.readings))

    async def _burst(self, readings: int) -> None:
        for _ in range(readings):
            self.change(reading=self.state.reading + 1)
            await asyncio.sleep(0)

    @dssp.on
    async def tick(self, request: Tick) -> None:
        await self.spawn(self._tick(request.readings))

    async def _tick(self, readings: int) -> None:
        async for due in ticks(readings):
            self.change(reading=self.state.reading + 1, due=due)


async def ticks(count: int):
    """The times that ticks were due, each given as soon after it as the loop allows."""
    started = time.monotonic()
    for number in range(1, count + 1):
        due = started + number * PERIOD
        await asyncio.sleep(due - time.monotonic())
        yield due


class Times(dssp.Query[tuple[float, ...]]):
    """Takes the times that were noted since it was last asked."""


class TimedMotor(Motor):
    """Notes when a running motor is made safe, on the clock that all processes share."""

    def __init__(self) -> None:
        self.output = 0.0
        self.set_at = 0.0
        self.times: list[float] = []

    async def apply_power(self, power: float) -> None:
        self.output, self.set_at = power, time.monotonic()

    def make_safe(self) -> None:
        if self.output:
            self.output = 0.0
            self.times.append(time.monotonic())

    @dssp.on
    async def take(self, request: Times) -> tuple[float, ...]:
        times, self.times = self.times, []
        return tuple(times)


class Controller(dssp.Service):
    """Commands the motor on every reading, and notes how late each output was."""

    sensor: dssp.Partner[Sensor]
    motor: dssp.Partner[TimedMotor]

    async def run(self) -> None:
        self.lateness: list[float] = []
        async for event in self.sensor.watch():
            if event.state.due:
                await self.motor.send(
                    SetMotorPower(target_power=event.state.reading % 99 / 100 + 0.01)
                )
                self.lateness.append(self.motor.local.set_at - event.state.due)

    @dssp.on
    async def take(self, request: Times) -> tuple[float, ...]:
        lateness, self.lateness = self.lateness, []
        return tuple(lateness)
