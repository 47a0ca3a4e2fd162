import contextlib

import pytest

from . import devices
from .counterparts.lidar import Lidar
from .counterparts.uno import Uno


@pytest.fixture(scope="package")
def uno():
    with contextlib.closing(Uno()) as board:
        yield board


@pytest.fixture
def firmata(tmp_path, uno):
    with contextlib.closing(devices.FirmataDevice(tmp_path, uno)) as made:
        yield made


def _fixture(make):
    @pytest.fixture
    def fixture(tmp_path_factory):
        with contextlib.closing(make(tmp_path_factory.mktemp("device"))) as made:
            yield made

    return fixture


gpio = _fixture(devices.GpioDevice)
dynamixel = _fixture(devices.DynamixelDevice)
feetech = _fixture(devices.FeetechDevice)
modbus_tcp = _fixture(devices.ModbusTcpDevice)
modbus_rtu = _fixture(devices.ModbusRtuDevice)
lidar = _fixture(lambda folder: Lidar(folder / "lidar"))


@pytest.fixture
def device(request):
    """The device that `parametrize("device", [...], indirect=True)` names."""
    return request.getfixturevalue(request.param)


@pytest.fixture
def video(tmp_path):
    """Ten frames of 64 by 48 pixels: five of blue, then five of red."""
    import cv2
    import numpy

    path = tmp_path / "two colours.avi"
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter.fourcc(*"MJPG"), 30, (64, 48))
    for colour in [(255, 0, 0)] * 5 + [(0, 0, 255)] * 5:
        writer.write(numpy.full((48, 64, 3), colour, numpy.uint8))
    writer.release()
    return path
