"""Serial ports, with errors that say what to do."""

import errno
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from . import freezes
from .driver import DeviceError
from .failsafe import Frames

if TYPE_CHECKING:
    from serial import Serial

_BITS_PER_BYTE = 10
_USB_LATENCY = 0.02  # An FTDI adapter holds bytes back for 16 ms.


def open_port(port: str, baud_rate: int, **settings: Any) -> "Serial":
    """Open a port for this process alone."""
    import serial

    try:
        return serial.Serial(port, baud_rate, exclusive=True, write_timeout=1, **settings)
    except (OSError, ValueError) as error:
        raise DeviceError(explain_open_error(port, error)) from error


def failsafe_for(port: "Serial", frames: Sequence[bytes], timeout: float = 0.0) -> Frames | None:
    """A failsafe that sends `frames`, each when the line is free."""
    if not frames or os.name != "posix":
        return None
    longest = max(map(len, frames)) * _BITS_PER_BYTE / port.baudrate
    return Frames(port.fileno(), frames, _USB_LATENCY + longest, timeout)


def explain_open_error(port: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code == errno.ENOENT:
        from serial.tools.list_ports import comports

        found = ", ".join(sorted(candidate.device for candidate in comports())) or "none"
        return (
            f"there is no serial port {port}. Plug the device in, or set `port` to one that "
            f"`dssp devices` lists (now: {found})"
        )
    if code in (errno.EACCES, errno.EPERM):
        return f"no permission to open {port}. {permission_advice(port)}"
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"{port} is in use. Close the program that has it open; `fuser -v {port}` names it"
    return f"cannot use {port} as a serial port: {error}. `dssp devices` lists the ports"


def permission_advice(path: str) -> str:
    try:
        import grp

        group = grp.getgrgid(os.stat(path).st_gid).gr_name
    except (ImportError, KeyError, OSError):
        group = "root"
    if group == "root":
        return "Give your user access to it, for instance with a udev rule"
    return f"Run `sudo usermod -aG {group} $USER`, then log in again"


class SerialLine:
    """An open port that never lets output pile up in the operating system."""

    def __init__(self, port: str, baud_rate: int) -> None:
        self.port = port
        self._serial = open_port(port, baud_rate, timeout=0.01)
        self._byte_time = _BITS_PER_BYTE / baud_rate

    def send(self, data: bytes) -> None:
        """Write, and return when the bytes have had time to leave.

        A stop can overtake only output that is still queued here. The driver's own `tcdrain`
        would do, but it has no timeout.
        """
        with self._noticing_loss():
            freezes.check()
            self._serial.write(data)
        time.sleep(self.time_for(len(data)))

    def time_for(self, byte_count: int) -> float:
        return byte_count * self._byte_time

    def receive(self, *, wait: bool = False) -> bytes:
        """Whatever has arrived; with `wait`, giving the first byte a moment to come."""
        with self._noticing_loss():
            freezes.check()
            first = self._serial.read(1) if wait else b""
            return first + self._serial.read(self._serial.in_waiting)

    def failsafe(self, frames: Sequence[bytes]) -> Frames | None:
        return failsafe_for(self._serial, frames)

    def set_dtr(self, asserted: bool) -> None:
        try:
            self._serial.dtr = asserted
        except OSError as error:
            if error.errno not in (errno.ENOTTY, errno.EINVAL):  # Some ports have no such line.
                raise

    def close(self) -> None:
        self._serial.close()

    @contextmanager
    def _noticing_loss(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise DeviceError(f"lost {self.port}; is it unplugged? ({error})") from error
