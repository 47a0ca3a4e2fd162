"""Slamtec RPLIDAR laser scanners, whose bytes `protocol.py` decodes."""

import math
import threading
import time
from collections.abc import Iterator
from typing import Annotated

from dssp import Field
from dssp.contracts import LaserScanner, LaserScannerState

from ..link.driver import Connection, DeviceError
from ..link.serial_line import SerialLine
from ..link.services import BaudRate, SerialOwner, SerialPort, Timeout
from . import protocol

_MOTOR_DUTY = 660  # Of 1023: the default in Slamtec's SDK.
_SPIN_UP_TIME = 3.0


class RplidarState(LaserScannerState):
    port: SerialPort
    baud_rate: BaudRate = 115200
    timeout: Timeout = 1.0
    rays: Annotated[int, Field(ge=4, le=3600, doc="In a whole turn")] = 360


class _Scanner(Connection):
    def __init__(self, state: RplidarState) -> None:
        super().__init__()
        self._state = state
        self._turn: list[protocol.Sample] | None = None
        self._line = SerialLine(state.port, state.baud_rate)
        self._parser = protocol.ScanParser()
        self._received = b""
        self._deadline = 0.0

    def open(self, closing: threading.Event) -> None:
        self._line.send(protocol.STOP)  # It may still be scanning for a program that was killed.
        closing.wait(0.02)
        health = self._request(
            protocol.GET_HEALTH, protocol.HEALTH_DESCRIPTOR, protocol.HEALTH.size
        )
        status, code = protocol.HEALTH.unpack(health)
        if status == protocol.HEALTH_ERROR:
            self._line.send(protocol.RESET)
            raise DeviceError(f"the scanner reports error {code:#06x}, and is being reset")
        # The A1's adapter runs the motor from DTR; those of the A2 and A3 take a command.
        self._line.set_dtr(False)
        self._line.send(protocol.set_motor_pwm(_MOTOR_DUTY))
        self._request(protocol.SCAN, protocol.SCAN_DESCRIPTOR, 0)
        self._deadline = time.monotonic() + _SPIN_UP_TIME + self._state.timeout

    def poll(self) -> None:
        overdue = time.monotonic() > self._deadline
        data, self._received = self._received + self._line.receive(), b""
        turns = self._parser.feed(data)
        self._turn = turns[-1] if turns else None
        if turns:
            self._deadline = time.monotonic() + self._state.timeout
        elif overdue:
            raise DeviceError(f"no scan from {self._line.port}. Check that the scanner is turning")

    def readings(self) -> Iterator[tuple[float, ...]]:
        if self._turn:
            state = self._state
            valid = [s for s in self._turn if state.range_min <= s.metres <= state.range_max]
            yield protocol.to_ranges(valid, state.rays)

    def close(self) -> None:
        try:
            self._line.send(protocol.STOP)
            time.sleep(0.002)  # The protocol asks for a millisecond's pause after STOP.
            self._line.send(protocol.set_motor_pwm(0))
            self._line.set_dtr(True)
        finally:
            self._line.close()

    def _request(self, request: bytes, descriptor: bytes, size: int) -> bytes:
        self._line.receive()
        self._line.send(request)
        deadline = time.monotonic() + self._state.timeout
        received = b""
        while time.monotonic() < deadline:
            received += self._line.receive(wait=True)
            _, found, rest = received.partition(descriptor)
            if found and len(rest) >= size:
                self._received = rest[size:]
                return rest[:size]
        raise DeviceError(
            f"no answer from an RPLIDAR on {self._line.port}. Check the port, and `baud_rate`: "
            "115200 for the A1 and A2M8, 256000 for the A2M12, A3 and S1, 460800 for the C1"
        )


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

    def _connect(self) -> _Scanner:
        return _Scanner(self.state)

    def _receive(self, reading: tuple[float, ...]) -> None:
        self.change(ranges=reading)
