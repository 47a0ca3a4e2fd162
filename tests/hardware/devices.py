"""Each adapter's counterpart, wired up one way, with probes on its physical side.

`parts(kind, **state)` gives the services of a manifest, in which the one under test is `it`.
"""

import asyncio
import contextlib
import json
import math
import struct
import time

import pytest

import dssp.testing

from .counterparts.cable import Cable
from .counterparts.servos import DynamixelChain, FeetechChain

LONGEST_WAIT = 30
TIMEOUT = 10  # For a device that must not be given up just because the machine is busy.


async def eventually(probe, expected=True):
    """Pins and bytes send no events, so look until they show what is expected."""
    deadline = time.monotonic() + LONGEST_WAIT
    while (seen := await asyncio.to_thread(probe)) != expected:
        assert time.monotonic() < deadline, f"still {seen!r}, not {expected!r}"
        await asyncio.sleep(0.01)


def near(value, within=0.02):
    return pytest.approx(value, abs=within)


def failed(state):
    return state.health == "failed"


def healthy(state):
    return state.health == "ok"


@contextlib.asynccontextmanager
async def start(parts, *manifests, settings=()):
    services = {
        name: dssp.testing.use(part["use"], state=part.get("state"), partners=part.get("partners"))
        for name, part in parts.items()
    }
    async with dssp.testing.start(
        *manifests, services=services, settings=settings, real_time=True
    ) as bench:
        # On a busy machine it would halt the motors. test_safety.py tries it in real processes.
        bench._node.watchdog.close()
        yield bench


def write_manifest(path, parts):
    def inline(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{k} = {inline(v)}" for k, v in value.items()) + "}"
        return (
            f"[{', '.join(map(inline, value))}]" if isinstance(value, list) else json.dumps(value)
        )

    tables = (
        f"[services.{name}]\n" + "".join(f"{k} = {inline(v)}\n" for k, v in part.items())
        for name, part in parts.items()
    )
    path.write_text("\n".join(tables))
    return path


class _Device:
    hub = None

    def part(self, kind, **state):
        return {"use": f"{self.prefix}.{kind}", "state": self.wiring.get(kind, {}) | state}

    def parts(self, kind, **state):
        return ({"hub": self.hub} if self.hub else {}) | {"it": self.part(kind, **state)}

    def unplug(self):
        self.cable.unplug()

    def plug(self):
        self.cable.plug()

    close = unplug


class _PinDevice(_Device):
    """An L298N on pins 7, 8 and 5, and a servo on 9."""

    def power(self):
        duty = self.duties()
        assert not (duty[7] and duty[8])
        return duty[5] * (duty[7] - duty[8])

    def angle(self):
        pulse = self.pulse(9)
        return 0.0 if pulse is None else (pulse - 0.0015) / 0.001 * math.pi

    def levels(self):
        return {pin: duty == 1 for pin, duty in self.duties().items()}


_PIN_WIRING = {"motor": {"forward_pin": 7, "backward_pin": 8, "pwm_pin": 5}, "joint": {"pin": 9}}


class FirmataDevice(_PinDevice):
    prefix = "firmata"
    wiring = _PIN_WIRING | {"analog": {"channel": 0}}

    def __init__(self, folder, uno):
        self.uno = uno
        uno.reset()
        self.cable = Cable(folder / "uno", uno.serial)
        uno.on_serial = self.cable.send
        self.hub = {"use": "firmata.board", "state": {"port": self.cable.path, "timeout": TIMEOUT}}

    def duties(self):
        return {number: pin["duty"] for number, pin in enumerate(self.uno.measure())}

    def pulse(self, pin):
        microseconds = self.uno.measure(45)[pin]["pulse"]
        return microseconds and microseconds / 1e6

    def force(self, pin, high):
        self.uno.force(pin, high)

    def set_analog(self, fraction):
        self.uno.set_volts(0, 5 * fraction)


class GpioDevice(_PinDevice):
    prefix = "gpio"
    wiring = _PIN_WIRING | {
        "encoder": {"a_pin": 20, "b_pin": 21},
        "sonar": {"trigger_pin": 23, "echo_pin": 24},
    }

    def __init__(self, folder):
        from .counterparts import header

        self.record = folder / "pins"
        self.factory = header.install(self.record)
        self.history = lambda: header.history(self.record)

    def close(self):
        import gpiozero

        from dssp.hardware.gpio import driver

        while driver._holding:
            driver._holding.popitem()[1].close()
        self.factory.close()
        gpiozero.Device.pin_factory = None

    def duties(self):
        return dict.fromkeys(range(28), 0) | dict(self.history())

    def pulse(self, pin):
        pin = self.factory.pin(pin)
        return pin.state / pin.frequency if pin.state and pin.frequency else None

    def force(self, pin, high):
        pin = self.factory.pin(pin)
        (pin.drive_low if high is False else pin.drive_high)()

    def turn(self, ticks):
        first, second = (20, 21) if ticks > 0 else (21, 20)
        for _ in range(abs(ticks)):
            for pin, high in ((first, False), (second, False), (first, True), (second, True)):
                self.force(pin, high)

    def echo(self, metres):
        """Answer every ping from this far away; with None, an echo that never ends."""
        seconds = None if metres is None else 2 * metres / 343
        self.factory.pin(23).on_rise = lambda: self.factory.pin(24).pulse(seconds)


class _ServoDevice(_Device):
    """Servos 1, 2 and 3. The one under test is 1."""

    wiring = {"motor": {"id": 1}, "joint": {"id": 1}}

    def __init__(self, folder):
        self.chain = self.chain_class(1, 2, 3)
        self.servo = self.chain.servos[1]
        self.cable = Cable(folder / "bus", lambda data: self.cable.send(self.chain.answer(data)))
        state = {"port": self.cable.path, "baud_rate": 1_000_000, "timeout": 2} | self.settings
        self.hub = {"use": f"{self.prefix}.bus", "state": state}

    def power(self):
        return self.servo.velocity / 5

    def angle(self):
        return (self.servo["position"] - 2048) / 4096 * math.tau


class DynamixelDevice(_ServoDevice):
    prefix = "dynamixel"
    chain_class = DynamixelChain
    settings = {"watchdog": 2.5}


class FeetechDevice(_ServoDevice):
    prefix = "feetech"
    chain_class = FeetechChain
    settings = {}


class _ModbusDevice(_Device):
    prefix = "modbus"
    wiring = {
        "motor": {"register": {"address": 10, "type": "int16", "scale": 0.001}},
        "analog": {"register": {"address": 0, "table": "input"}, "raw_measurement_range": 1000},
    }

    def __init__(self):
        from .counterparts.plc import Plc

        self.plc = Plc()

    def power(self):
        return struct.unpack("h", struct.pack("H", self.plc.holding[10]))[0] / 1000

    def levels(self):
        return dict(enumerate(self.plc.coils))

    def force(self, pin, high):
        self.plc.discrete_inputs[pin] = high

    def set_analog(self, fraction):
        self.plc.inputs[0] = round(1000 * fraction)

    def close(self):
        self.plc.close()


class ModbusTcpDevice(_ModbusDevice):
    def __init__(self, folder):
        super().__init__()
        self.plc.serve_tcp()
        self.unplug, self.plug = self.plc.switch_off, self.plc.serve_tcp
        state = {"host": "127.0.0.1", "port": self.plc.port, "timeout": TIMEOUT}
        self.hub = {"use": "modbus.tcp", "state": state | {"poll_period": 0.02}}


class ModbusRtuDevice(_ModbusDevice):
    def __init__(self, folder):
        super().__init__()
        self._far_end = Cable(folder / "plc", lambda data: self.cable.send(data))
        self.cable = Cable(folder / "line", self._far_end.send)
        self.plc.serve_rtu(self._far_end.path)
        state = {"port": self.cable.path, "baud_rate": 115200, "timeout": TIMEOUT}
        self.hub = {"use": "modbus.rtu", "state": state | {"poll_period": 0.02}}

    def close(self):
        super().close()
        self.cable.unplug()
        self._far_end.unplug()
