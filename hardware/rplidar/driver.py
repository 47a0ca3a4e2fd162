"""An RPLIDAR on a serial port."""

import threading
import time
from collections.abc import Iterator

from ..link.driver import Connection, DeviceError
from ..link.serial_line import SerialLine
from . import protocol

_MOTOR_DUTY = 660  # Of 1023: the default in Slamtec's SDK.
_SPIN_UP_TIME = 3.0


class Rplidar(Connection):
    def __init__(
        self, port: str, baud_rate: int, timeout: float, rays: int, limits: tuple[float, float]
    ) -> None:
        super().__init__()
        self._rays = rays
        self._nearest, self._farthest = limits
        self._turn: list[protocol.Sample] | None = None
        self._timeout = timeout
        self._line = SerialLine(port, baud_rate)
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
        self._deadline = time.monotonic() + _SPIN_UP_TIME + self._timeout

    def poll(self) -> None:
        overdue = time.monotonic() > self._deadline
        data, self._received = self._received + self._line.receive(), b""
        turns = self._parser.feed(data)
        self._turn = turns[-1] if turns else None
        if turns:
            self._deadline = time.monotonic() + self._timeout
        elif overdue:
            raise DeviceError(f"no scan from {self._line.port}. Check that the scanner is turning")

    def readings(self) -> Iterator[tuple[float, ...]]:
        if self._turn:
            valid = [s for s in self._turn if self._nearest <= s.metres <= self._farthest]
            yield protocol.to_ranges(valid, self._rays)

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
        deadline = time.monotonic() + self._timeout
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
