"""Every adapter passes the suite of its contract, as the simulator does."""

import asyncio
import contextlib

import pytest

from tests.contracts import suites

from .devices import TIMEOUT, start

pytestmark = pytest.mark.slow


def _rig(parts, read=None, stimulate=None):
    @contextlib.asynccontextmanager
    async def rig(**state):
        async with start(parts(**state)) as bench:
            yield suites.Rig(bench["it"], bench, lambda: asyncio.to_thread(read), stimulate)

    return rig


def _on(*devices):
    return pytest.mark.parametrize("device", devices, indirect=True)


@_on("firmata", "gpio", "dynamixel", "feetech", "modbus_tcp", "modbus_rtu")
class TestMotors(suites.MotorSuite):
    @pytest.fixture
    def rig(self, device):
        return _rig(lambda **state: device.parts("motor", **state), device.power)


@_on("firmata", "gpio", "dynamixel", "feetech")
class TestJoints(suites.JointSuite):
    @pytest.fixture
    def rig(self, device):
        return _rig(lambda **state: device.parts("joint", **state), device.angle)


@_on("firmata", "gpio")
class TestBumpers(suites.ContactSensorsSuite):
    @pytest.fixture
    def rig(self, device):
        def press(pressed):
            for pin, down in zip((4, 12), pressed, strict=True):
                device.force(pin, False if down else None)

        sensors = [{"hardware_identifier": pin} for pin in (4, 12)]
        return _rig(lambda: device.parts("bumper", sensors=sensors), stimulate=press)


@_on("firmata", "gpio", "modbus_tcp", "modbus_rtu")
class TestPins(suites.PinsSuite):
    @pytest.fixture
    def rig(self, device):
        pins = [{"number": 13, "pin_direction": "Out"}, {"number": 12}]
        return _rig(
            lambda: device.parts("pins", pins=pins),
            lambda: {13: device.levels()[13]},
            lambda levels: device.force(12, levels[12]),
        )


@_on("firmata", "modbus_tcp", "modbus_rtu")
class TestAnalogSensors(suites.AnalogSensorSuite):
    @pytest.fixture
    def rig(self, device):
        return _rig(lambda: device.parts("analog"), stimulate=device.set_analog)


class TestGpioEncoder(suites.EncoderSuite):
    @pytest.fixture
    def rig(self, gpio):
        return _rig(lambda **state: gpio.parts("encoder", **state), stimulate=gpio.turn)


class TestGpioSonar(suites.SonarSuite):
    @pytest.fixture
    def rig(self, gpio):
        gpio.echo(1.0)
        return _rig(lambda **state: gpio.parts("sonar", **state), stimulate=gpio.echo)


class TestRplidar(suites.LaserScannerSuite):
    @pytest.fixture
    def rig(self, lidar):
        def place(metres):
            lidar.millimetres = lambda degrees: {270: metres * 1000, 9: 10}.get(degrees, 3000)

        state = {"port": lidar.cable.path, "timeout": TIMEOUT}
        return _rig(lambda: {"it": {"use": "rplidar.scanner", "state": state}}, stimulate=place)


class TestOpencvCamera(suites.CameraSuite):
    @pytest.fixture
    def rig(self, video):
        state = {"camera_device_name": str(video), "timeout": TIMEOUT}
        return _rig(lambda: {"it": {"use": "opencv.camera", "state": state}})
