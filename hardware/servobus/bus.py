"""A servo bus, through its maker's SDK. Feetech's SDK is a fork of Robotis's, so one fits both."""

import time
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from ..link.driver import AnyChannel, ChannelError, Connection
from ..link.failsafe import Failsafe
from ..link.serial_line import SerialLine

_SUCCESS = 0


class Register(NamedTuple):
    """A run of bytes in a servo's control table."""

    address: int
    size: int


Read = Callable[[int, Register], bytes]


class SdkPort:
    """Stands in for the SDKs' PortHandler, whose method names it keeps.

    Theirs spins a core while it waits, times out by the wall clock, never times out while garbage
    keeps coming, and shares the port with any other program.
    """

    def __init__(self, line: SerialLine, timeout: float) -> None:
        self.is_using = False
        self.line = line
        self._timeout = timeout
        self._received = b""
        self._deadline = 0.0
        self._expired = False

    def clearPort(self) -> None:
        self.line.receive()
        self._received = b""

    def writePort(self, packet: list[int]) -> int:
        self.line.send(bytes(packet))
        return len(packet)

    def setPacketTimeout(self, length: int) -> None:
        self._deadline = time.monotonic() + self._timeout + self.line.time_for(length)
        self._expired = False

    def isPacketTimeout(self) -> bool:
        return self._expired

    def readPort(self, length: int) -> bytes:
        if len(self._received) < length and not self._expired:
            self._expired = time.monotonic() > self._deadline
            self._received += self.line.receive(wait=True)
        length = max(0, length)
        data, self._received = self._received[:length], self._received[length:]
        return data


class _PacketRecorder:
    """A PortHandler that keeps the packets it is given."""

    def __init__(self) -> None:
        self.is_using = False
        self.packets: list[bytes] = []

    def clearPort(self) -> None:
        pass

    def writePort(self, packet: list[int]) -> int:
        self.packets.append(bytes(packet))
        return len(packet)


class ServoBus(Connection):
    """Reads all its servos with one sync read, and gathers their goals into sync writes.

    `read` and `write_number` are one exchange with one servo. `sample` shares one sync read of a
    register until the next poll. `stage` only collects: `flush` sends, and no servo answers it.
    """

    def __init__(
        self, sdk: ModuleType, packets: Any, port: SdkPort, period: float, watchdog: float = 0.0
    ) -> None:
        super().__init__()
        self.period = period
        self.watchdog = watchdog
        self._sdk = sdk
        self._packets = packets
        self._port = port
        self._members: dict[int, AnyChannel] = {}
        self._staged: dict[Register, dict[int, bytes]] = {}
        self._samples: dict[Register, dict[int, bytes]] = {}
        self._deferred: list[Callable[[ServoBus], None]] = []
        self._failsafe_goals: dict[Register, dict[int, bytes]] = {}
        self._recoveries: dict[int, Callable[[ServoBus], None]] = {}

    def join(self, servo: int, channel: AnyChannel) -> None:
        self.claim(f"servo ID {servo}", channel)
        self._members[servo] = channel
        self._recoveries.pop(servo, None)
        for goals in self._failsafe_goals.values():
            goals.pop(servo, None)  # It may be a joint now.

    def release(self, channel: AnyChannel) -> None:
        super().release(channel)
        self._members = {n: member for n, member in self._members.items() if member is not channel}

    def poll(self) -> None:
        self._samples = {}

    def recover(self) -> None:
        self._port.is_using = False
        self._staged, self._samples = {}, {}
        steps = [step for servo, step in self._recoveries.items() if servo in self._members]
        self._deferred = steps + self._deferred

    def after_freeze(self, servo: int, step: Callable[["ServoBus"], None]) -> None:
        """Run a step for this servo after each freeze, once the stops have gone out."""
        self._recoveries[servo] = step

    def close(self) -> None:
        self._port.line.close()

    def failsafe(self) -> Failsafe | None:
        recorder = _PacketRecorder()
        self._send_goals(recorder, self._failsafe_goals)
        return self._port.line.failsafe(recorder.packets)

    def register_failsafe(self, servo: int, register: Register, data: bytes) -> None:
        """Add to the sync write that is sent if this process dies or freezes."""
        self._failsafe_goals.setdefault(register, {})[servo] = data

    def read(self, servo: int, register: Register) -> bytes:
        data, result, error = self._packets.readTxRx(self._port, servo, *register)
        self._check(servo, result, error)
        if len(data) != register.size:
            raise ChannelError(f"servo {servo} sent a reply of the wrong length")
        return bytes(data)

    def read_number(self, servo: int, register: Register) -> int:
        return int.from_bytes(self.read(servo, register), "little")

    def write_number(self, servo: int, register: Register, value: int) -> None:
        """Write now, and wait for the servo to accept it."""
        data = list(value.to_bytes(register.size, "little"))
        self._check(servo, *self._packets.writeTxRx(self._port, servo, *register, data))

    def sample(self, servo: int, register: Register) -> bytes:
        """This servo's share of the current poll's sync read."""
        if register not in self._samples:
            self._samples[register] = self._sync_read(register)
        # Servos answer in turn, so one that is missing silences those after it: ask them singly.
        return self._samples[register].get(servo) or self.read(servo, register)

    def stage(self, servo: int, register: Register, data: bytes) -> None:
        """Add to the next sync write."""
        self._staged.setdefault(register, {})[servo] = data

    def defer(self, step: Callable[["ServoBus"], None]) -> None:
        """Run a step that needs a fresh sample, once the goals that need none have gone out."""
        self._deferred.append(step)

    def flush(self) -> None:
        self._sync_write()
        deferred, self._deferred = self._deferred, []
        if deferred:
            self._samples = {}
        for step in deferred:
            step(self)
        self._sync_write()

    def _sync_write(self) -> None:
        staged, self._staged = self._staged, {}
        self._send_goals(self._port, staged)

    def _send_goals(self, port: object, staged: dict[Register, dict[int, bytes]]) -> None:
        for register, goals in staged.items():
            group = self._sdk.GroupSyncWrite(port, self._packets, *register)
            for servo, data in goals.items():
                group.addParam(servo, list(data))
            group.txPacket()

    def _sync_read(self, register: Register) -> dict[int, bytes]:
        group = self._sdk.GroupSyncRead(self._port, self._packets, *register)
        for servo in self._members:
            group.addParam(servo)
        group.txPacket()
        samples = {}
        # The group's own rxPacket throws away each servo's error byte.
        for servo in self._members:
            data, result, error = self._packets.readRx(self._port, servo, register.size)
            if result != _SUCCESS:
                break
            if not error and len(data) == register.size:
                samples[servo] = bytes(data)
        return samples

    def _check(self, servo: int, result: int, error: int) -> None:
        if result != _SUCCESS:
            raise ChannelError(
                f"no valid answer from servo {servo} on {self._port.line.port}. "
                "Check its power, its cable, its `id` and the bus's `baud_rate`"
            )
        if error:
            text = self._packets.getRxPacketError(error).removeprefix("[RxPacketError] ")
            raise ChannelError(f"servo {servo} reports: {text or f'error {error:#04x}'}")
