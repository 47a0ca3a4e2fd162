"""Satellite receivers that speak NMEA 0183, which `sentences.py` decodes."""

import time
from typing import Annotated, Any

from dssp import Field
from dssp.contracts import Gps, GpsState

from ..link.driver import Connection, DeviceError
from ..link.serial_line import SerialLine
from ..link.services import BaudRate, SerialOwner, SerialPort, Timeout
from .sentences import NO_FIX, Decoder


class _Receiver(Connection):
    period = 0.05

    def __init__(self, port: str, baud_rate: int, timeout: float) -> None:
        super().__init__()
        self._fields: dict[str, Any] = {}
        self._timeout = timeout
        self._line = SerialLine(port, baud_rate)
        self._decoder = Decoder()
        self._heard_at = time.monotonic()
        self._given_at: dict[str, float] = {}

    def poll(self) -> None:
        now = time.monotonic()
        for update in self._decoder.feed(self._line.receive()):
            known = self._fields or NO_FIX
            self._fields = known | update | {"bad_sentences": self._decoder.rejected}
            self._heard_at = now
            self._given_at |= dict.fromkeys(update.keys() & NO_FIX.keys() - {"fix"}, now)
            # A receiver may go on with one kind of sentence, and stop sending the other.
            stale = [name for name, at in self._given_at.items() if now - at > self._timeout]
            self._fields |= dict.fromkeys(stale)
        if now - self._heard_at > self._timeout:
            raise DeviceError(
                f"no valid GGA or RMC sentence on {self._line.port} for {self._timeout:g} s. "
                "Check the wiring and `baud_rate` (often 4800, 9600 or 38400)"
            )

    def readings(self) -> list[dict[str, Any]]:
        return [self._fields] if self._fields else []

    def close(self) -> None:
        self._line.close()


class NmeaGpsState(GpsState):
    port: SerialPort
    baud_rate: BaudRate = 9600
    timeout: Timeout = 3.0
    bad_sentences: Annotated[int, Field(live=True, doc="Dropped since it last connected")] = 0


class NmeaGps(SerialOwner, Gps):
    """A receiver on USB, or with its TX on a serial port's RX.

    [services.gps]
    use = "nmea.gps"
    state = { port = "/dev/ttyUSB0", baud_rate = 9600 }
    """

    state: NmeaGpsState
    _extra = "nmea"
    _libraries = ("serial", "pynmea2")

    def _connect(self) -> _Receiver:
        return _Receiver(self.state.port, self.state.baud_rate, self.state.timeout)

    def _receive(self, reading: dict[str, Any]) -> None:
        self.change(**reading)
