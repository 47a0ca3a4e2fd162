"""Services as an author would write them, with no thought for stops."""

import asyncio

import dssp
from dssp.contracts import ContactSensors, Motor, SetMotorPower

GO = SetMotorPower(target_power=0.5)


class Looper(dssp.Service):
    """Commands ten times a second."""

    motor: dssp.Partner[Motor]

    async def run(self):
        async for _ in self.clock.every(0.1):
            await self.motor.send(GO)


class Repeater(dssp.Service):
    motor: dssp.Partner[Motor]

    async def run(self):
        async with self.motor.repeat(GO):
            await asyncio.Event().wait()


class SoftButton(ContactSensors):
    """Only the ContactSensor message presses it."""

    async def on_start(self):
        self.change(sensors=[{"name": "red"}])


async def brief_stop(node):
    await node["estop"].call("Engage")
    await node["estop"].call("Release")


async def until_refused(block):
    """Hold a `repeat` or a `lease` until it ends by itself, and give the fault."""
    try:
        async with block:
            await asyncio.Event().wait()
    except dssp.Refused as fault:
        return fault
