"""Real `dssp run` processes with motors, watched at the pins and on the bus."""

import asyncio
import contextlib
import os
from pathlib import Path

from tests.support.needs import need
from tests.support.process import running

from .counterparts import header
from .devices import eventually, near, write_manifest

# Starting a process is most of a test's time, so they share. Firmata alone needs Node.js.
DEVICE_SETS = ["firmata", "gpio+dynamixel+feetech+modbus_tcp+modbus_rtu"]


class Robot:
    """One of a node's motors."""

    def __init__(self, node, name, device, folder):
        self.node, self.name, self.device, self.folder = node, name, device, folder

    def command(self, power, lease=None):
        headers = {"DSSP-Lease": lease} if lease else None
        path = f"{self.name}:SetMotorPower"
        return self.node.request(path, {"target_power": power}, headers=headers)[0]

    def post(self, path, **body):
        status, reply = self.node.request(path, body)
        assert status < 300, reply

    async def drive(self, power=0.5, lease=None, output=None):
        """Repeats the command, since a busy machine can set off the watchdog meanwhile."""
        await eventually(
            lambda: (self.command(power, lease), self.device.power()), (204, near(output or power))
        )

    async def stops(self, reason=None):
        await eventually(lambda: {self.name: self.device.power()}, {self.name: 0})
        if reason:
            await eventually(lambda: reason in self.node.get(self.name)["halt_reason"])


@contextlib.contextmanager
def robots(devices, folder, **state):
    parts, env = {}, {}
    for name, device in devices.items():
        parts[name] = device.part("motor", **{"command_timeout": 0} | state)
        parts[name]["restart"] = {"policy": "on-failure", "backoff": 0.01}
        if device.hub:
            parts[f"{name}_hub"] = device.hub
            role = "board" if device.prefix == "firmata" else "bus"
            parts[name]["partners"] = {role: f"{name}_hub"}
        else:
            env = header.environment(device.record)
        parts[f"{name}_buggy"] = {
            "use": "tests.hardware.counterparts.buggy:BuggyService",
            "partners": {"motor": name},
        }
    with running(write_manifest(folder / "robot.toml", parts), env=env) as node:
        yield [Robot(node, name, device, folder) for name, device in devices.items()]


@contextlib.contextmanager
def robot(device, folder):
    with robots({"it": device}, folder) as (it,):
        yield it


async def all_drive(motors):
    await eventually(
        lambda: {motor.name: (motor.command(0.5), motor.device.power()) for motor in motors},
        {motor.name: (204, near(0.5)) for motor in motors},
    )


async def all_stop(motors, reason=None):
    await asyncio.gather(*(motor.stops(reason) for motor in motors))


def sentinels_of(node):
    """Its living children. One that is being replaced may overlap with the next."""
    need(Path("/proc/self/stat").exists(), "finding a node's sentinel needs Linux")
    return [int(pid) for pid in os.listdir("/proc") if _parent_of(pid) == node.process.pid]


def sentinel_of(node):
    (child,) = sentinels_of(node)
    return child


def _parent_of(pid):
    with contextlib.suppress(OSError):
        state, parent = Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split()[:2]
        return None if state == "Z" else int(parent)
