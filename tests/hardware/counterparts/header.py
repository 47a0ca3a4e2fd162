"""gpiozero's mock pins, with a sonar on them and a record that outlives the process."""

import json
import os
from pathlib import Path

import gpiozero
from gpiozero.pins.mock import MockFactory, MockPWMPin

from tests.support.needs import ROOT


class _Pin(MockPWMPin):
    on_rise = None

    def _set_state(self, value):
        super()._set_state(value)
        # Only deliberate writes: closing a mock pin zeroes it, but leaves a real one floating.
        with self.factory.record.open("a") as record:
            record.write(json.dumps([self.info.name, value]) + "\n")
        if value and self.on_rise:
            self.on_rise()

    def pulse(self, seconds):
        """An input pulse with exact timestamps, as the kernel or pigpio would give them."""
        for time, level in ((0.0, True), (seconds, False)):
            if time is not None:
                self._state, self._last_change = level, time
                self._call_when_changed()


class _ExclusivePin(_Pin):
    """As under lgpio, it belongs to the first process that uses it, until that process ends."""

    def __init__(self, factory, info):
        import fcntl

        self._claim = os.open(f"{factory.record}.{info.name}", os.O_CREAT | os.O_RDWR)
        try:
            fcntl.flock(self._claim, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(self._claim)
            raise OSError("GPIO busy") from None
        super().__init__(factory, info)


class LGPIOFactory(MockFactory):
    """Goes by the name of gpiozero's factory for lgpio."""


def install(record, pin_class=_Pin, factory_class=MockFactory):
    factory = gpiozero.Device.pin_factory = factory_class(pin_class=pin_class)
    factory.record = Path(record)
    factory.record.touch()
    return factory


def environment(record, exclusive=""):
    """Makes this the pin factory of other processes, through gpiozero's own entry point.

    With `exclusive`, a pin serves one process at a time. "lgpio" also names the factory after it.
    """
    package = Path(record).with_name("recorded_pins-1.dist-info")
    package.mkdir(exist_ok=True)
    (package / "METADATA").write_text("Name: recorded-pins\nVersion: 1\n")
    (package / "entry_points.txt").write_text(
        "[gpiozero_pin_factories]\nrecorded = tests.hardware.counterparts.header:from_environment\n"
    )
    return {
        "GPIOZERO_PIN_FACTORY": "recorded",
        "MOCK_PIN_RECORD": str(record),
        "MOCK_PINS_EXCLUSIVE": exclusive,
        "PYTHONPATH": os.pathsep.join(map(str, [ROOT, package.parent])),
    }


def from_environment():
    exclusive = os.environ.get("MOCK_PINS_EXCLUSIVE")
    factory_class = LGPIOFactory if exclusive == "lgpio" else MockFactory
    return install(
        os.environ["MOCK_PIN_RECORD"], _ExclusivePin if exclusive else _Pin, factory_class
    )


def history(record):
    """Every write so far, as (BCM number, level)."""
    lines = Path(record).read_text().split("\n")[:-1]
    return [(int(name.removeprefix("GPIO")), level) for name, level in map(json.loads, lines)]
