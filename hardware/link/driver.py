"""The two halves of a driver: a connection, and the channels that share it.

Drivers block, so they run on a link's thread. They know nothing of services or the event loop.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .failsafe import Failsafe
from .freezes import heartbeat


class DeviceError(Exception):
    """The connection is unusable. Its message says why, and how to mend it."""


class ChannelError(DeviceError):
    """One channel is unusable, and the others on its connection carry on."""


class Connection:
    """An open port, bus or socket. A new one is made for every attempt to connect."""

    period = 0.02
    """Seconds from one poll to the next."""

    def __init__(self) -> None:
        self._renew_failsafe: Callable[[], object] = lambda: None
        self._owners: dict[str, AnyChannel] = {}

    def on_failsafe_change(self, renew: Callable[[], object]) -> None:
        """Set what a driver calls when `failsafe` changes while its channels stay the same."""
        self._renew_failsafe = renew

    def open(self, closing: threading.Event) -> None:
        """Connect. A long wait ends early when `closing` is set."""

    def poll(self) -> None:
        """Take in what the device has to say, before the channels read."""

    def readings(self) -> Iterable[object]:
        """What to report to the service that opened the connection. None says that it is open."""
        return [None]

    def flush(self) -> None:
        """Send together what the channels have just written."""

    def recover(self) -> None:
        """After a freeze, forget the exchange that it cut short, and all output not yet sent.

        The sentinel may have used the device meanwhile. Every channel is made safe next.
        """

    def close(self) -> None:
        """Let go of the device, also after `open` has failed."""

    def failsafe(self) -> Failsafe | None:
        """What makes the outputs safe from another process, should this one die or freeze."""
        return None

    def claim(self, resource: str, channel: "AnyChannel") -> None:
        """Reserve a pin or an address. `dssp check` cannot see services created at run time."""
        if self._owners.setdefault(resource, channel) is not channel:
            raise ChannelError(f"{resource} is in use by another service")

    def release(self, channel: "AnyChannel") -> None:
        """Forget a channel that has stopped or failed."""
        self._owners = {what: who for what, who in self._owners.items() if who is not channel}


@dataclass(frozen=True, slots=True)
class Failure:
    """Marks the place among a channel's readings at which the device stopped working."""

    reason: str


ConnectionT = TypeVar("ConnectionT", bound=Connection)
OutputT = TypeVar("OutputT")
ReadingT = TypeVar("ReadingT")


class Channel(Generic[ConnectionT, OutputT, ReadingT]):
    """One service's share of a connection: a motor's pins, a servo's ID, a register.

    A driver overrides `setup`, `write`, `write_safe` and `read`. The other methods pass outputs in
    and readings out, and may be called from any thread. Outputs are dropped before its setup,
    after a failure until it is set up again, and after a freeze until `resume`.
    """

    backlog = 1
    """How many outputs, and how many readings, may wait. At 1 the newest replaces the last."""

    def __init__(self) -> None:
        self.ready = False
        self._on_output: Callable[[], None] = lambda: None
        self._on_report: Callable[[], None] = lambda: None
        self.on_freeze: Callable[[], None] = self.resume
        self._freezes = 0
        self._lock = threading.Lock()
        self._outputs: deque[OutputT] = deque(maxlen=self.backlog)
        self._stop_due = False
        self._reports: list[ReadingT | Failure | None] = []
        self._last: list[ReadingT | Failure | None] = []

    def setup(self, connection: ConnectionT) -> None:
        """Configure the device, leaving its outputs safe whatever they were."""

    def write(self, connection: ConnectionT, output: OutputT) -> None:
        """Apply an output."""

    def write_safe(self, connection: ConnectionT) -> None:
        """Put the outputs in their safe state."""

    def read(self, connection: ConnectionT) -> None:
        """Call `report` with what is known. A channel is healthy from its first report."""
        self.report(None)

    def listen(self, on_report: Callable[[], None], on_freeze: Callable[[], None]) -> None:
        """Set the service's callbacks. `on_freeze` must lead to a call of `resume`."""
        self._on_report, self.on_freeze = on_report, on_freeze

    def serve_with(self, wake: Callable[[], None]) -> None:
        """Set what wakes the link's thread when there is something to write."""
        self._on_output = wake

    def mark_ready(self) -> None:
        self.ready = True

    def send(self, output: OutputT) -> None:
        """Queue an output. One sent to an absent device is dropped, never kept for its return."""
        with self._lock:
            if self.ready:
                self._outputs.append(output)
        self._on_output()

    def make_safe(self) -> None:
        """Discard the queued outputs and go to the safe state, ahead of any later ones."""
        with self._lock:
            self._outputs.clear()
            self._stop_due = self.ready
        self._on_output()

    def resume(self) -> None:
        """Take outputs again, once their sender has dropped its commands from before a freeze."""
        freezes = heartbeat.count()
        with self._lock:
            if self._freezes < freezes:
                self._outputs.clear()
                self._freezes = freezes

    def write_next(self, connection: ConnectionT) -> bool:
        """Apply the most urgent output, and say whether there was one."""
        freezes = heartbeat.count()
        with self._lock:
            if self._freezes < freezes:
                self._outputs.clear()
            stop_due, self._stop_due = self._stop_due, False
            outputs = [self._outputs.popleft()] if self._outputs and not stop_due else []
        if stop_due:
            self.write_safe(connection)
        for output in outputs:
            self.write(connection, output)
        return stop_due or bool(outputs)

    def report(self, item: ReadingT | Failure | None) -> None:
        """Pass on a reading or a failure, unless it repeats the last."""
        with self._lock:
            if self._last == [item]:
                return
            self._last = [item]
            first = not self._reports
            recent = self._reports[-self.backlog :]
            # While the loop is blocked readings replace one another, but no failure is lost.
            if len(recent) == self.backlog and not any(isinstance(n, Failure) for n in recent):
                del self._reports[-self.backlog]
            self._reports.append(item)
        if first:
            self._on_report()

    def fail(self, reason: str) -> None:
        """Drop what was queued, and report why."""
        with self._lock:
            self.ready = self._stop_due = False
            self._outputs.clear()
        self.report(Failure(reason))

    def take_reports(self) -> list[ReadingT | Failure | None]:
        """The readings and failures since the last call, in order."""
        with self._lock:
            reports, self._reports = self._reports, []
        return reports


AnyChannel = Channel[Any, Any, Any]


class OwnerChannel(Channel[Connection, None, object]):
    def read(self, connection: Connection) -> None:
        for reading in connection.readings():
            self.report(reading)
