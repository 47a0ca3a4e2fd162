"""Slamtec RPLIDAR laser scanners, over `driver.py` and `protocol.py`."""

import math
from typing import Annotated

from dssp import Field
from dssp.contracts import LaserScanner, LaserScannerState

from ..link.services import BaudRate, SerialOwner, SerialPort, Timeout
from .driver import Rplidar


class RplidarState(LaserScannerState):
    port: SerialPort
    baud_rate: BaudRate = 115200
    timeout: Timeout = 1.0
    rays: Annotated[int, Field(ge=4, le=3600, doc="In a whole turn")] = 360


class RplidarScanner(SerialOwner, LaserScanner):
    """An RPLIDAR on its USB adapter.

    [services.laser]
    use = "rplidar.scanner"
    state = { port = "/dev/ttyUSB0", baud_rate = 115200 }
    """

    state: RplidarState
    _extra = "rplidar"
    _libraries = ("serial",)

    async def on_start(self) -> None:
        self.change(angle_min=-math.pi, angle_increment=math.tau / self.state.rays)
        await super().on_start()

    def _connect(self) -> Rplidar:
        state = self.state
        limits = state.range_min, state.range_max
        return Rplidar(state.port, state.baud_rate, state.timeout, state.rays, limits)

    def _receive(self, reading: tuple[float, ...]) -> None:
        self.change(ranges=reading)
