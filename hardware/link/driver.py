"""The two halves of a driver: a connection, and the channels that share it.

Drivers block, so they run on a link's thread. They know nothing of services or the event loop.
"""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from .freezes import heartbeat
from .wills import Will


class DeviceError(Exception):
    """The connection is unusable. Its message says why, and how to mend it."""


class ChannelError(DeviceError):
    """One channel is unusable, and the others on its connection carry on."""


class Connection:
    """An open port, bus or socket. A new one is made for every attempt to connect."""

    period = 0.02
    """Seconds from one poll to the next."""

    def __init__(self) -> None:
        self.renew_will: Callable[[], object] = lambda: None
        """Call this when `will` has changed other than by a channel's coming or going."""
        self._owners: dict[str, AnyChannel] = {}

    def open(self, closing: threading.Event) -> None:
        """Connect. A long wait ends early when `closing` is set."""

    def poll(self) -> None:
        """Take in what the device has to say, before the channels read."""

    def flush(self) -> None:
        """Send together what the channels have just written."""

    def recover(self) -> None:
        """After a freeze, forget the exchange that it cut short, and all output not yet sent.

        The sentinel may have used the device meanwhile. Every channel is put to rest next.
        """

    def close(self) -> None:
        """Let go of the device, also after `open` has failed."""

    def will(self) -> Will | None:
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
    """Stands among a channel's readings where the device stopped working."""

    reason: str


ConnectionT = TypeVar("ConnectionT", bound=Connection)
OutputT = TypeVar("OutputT")
ReadingT = TypeVar("ReadingT")


class Channel(Generic[ConnectionT, OutputT, ReadingT]):
    """One service's share of a connection: a motor's pins, a servo's ID, a register.

    A driver overrides `setup`, `write`, `rest` and `read`. The other methods pass outputs in and
    readings out, and may be called from any thread.
    """

    backlog = 1
    """How many outputs, and how many readings, may wait. At 1 the newest replaces the last."""

    def __init__(self) -> None:
        self.ready = False
        self.on_output: Callable[[], None] = lambda: None
        self.on_news: Callable[[], None] = lambda: None
        self.on_freeze: Callable[[], None] = self.resume
        """After a freeze, outputs are dropped until this has led to a call of `resume`."""
        self._freezes = 0
        self._lock = threading.Lock()
        self._outputs: deque[OutputT] = deque(maxlen=self.backlog)
        self._must_rest = False
        self._news: list[ReadingT | Failure] = []
        self._last: list[ReadingT | Failure] = []

    def setup(self, connection: ConnectionT) -> None:
        """Configure the device, leaving its outputs safe whatever they were."""

    def write(self, connection: ConnectionT, output: OutputT) -> None:
        """Apply an output."""

    def rest(self, connection: ConnectionT) -> None:
        """Put the outputs in their safe state."""

    def read(self, connection: ConnectionT) -> None:
        """Call `report` with what is known. A channel is healthy from its first report."""

    def send(self, output: OutputT) -> None:
        """Queue an output. One sent to an absent device is dropped, never kept for its return."""
        with self._lock:
            if self.ready:
                self._outputs.append(output)
        self.on_output()

    def make_safe(self) -> None:
        """Discard the queued outputs and go to the safe state, ahead of any later ones."""
        with self._lock:
            self._outputs.clear()
            self._must_rest = self.ready
        self.on_output()

    def resume(self) -> None:
        """Take outputs again, now that their sender has given up what it meant before a freeze."""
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
            must_rest, self._must_rest = self._must_rest, False
            outputs = [self._outputs.popleft()] if self._outputs and not must_rest else []
        if must_rest:
            self.rest(connection)
        for output in outputs:
            self.write(connection, output)
        return must_rest or bool(outputs)

    def report(self, news: ReadingT | Failure) -> None:
        """Pass on a reading or a failure, unless it repeats the last."""
        with self._lock:
            if self._last == [news]:
                return
            self._last = [news]
            first = not self._news
            recent = self._news[-self.backlog :]
            # While the loop is blocked readings replace one another, but no failure is lost.
            if len(recent) == self.backlog and not any(isinstance(n, Failure) for n in recent):
                del self._news[-self.backlog]
            self._news.append(news)
        if first:
            self.on_news()

    def fail(self, reason: str) -> None:
        """Drop what was queued, and report why."""
        with self._lock:
            self.ready = self._must_rest = False
            self._outputs.clear()
        self.report(Failure(reason))

    def take_news(self) -> list[ReadingT | Failure]:
        """The readings and failures since the last call, in order."""
        with self._lock:
            news, self._news = self._news, []
        return news


AnyChannel = Channel[Any, Any, Any]


class Presence(Channel[Connection, None, None]):
    """Reports only that its connection is open."""

    def read(self, connection: Connection) -> None:
        self.report(None)
