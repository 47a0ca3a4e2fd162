"""The thread that owns a device: connect, poll, fail, reconnect."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress

from . import freezes
from .driver import AnyChannel, ChannelError, Connection, DeviceError
from .failsafe import register_failsafe, wait_for_sentinel

log = logging.getLogger(__name__)

RETRY_PERIOD = 0.5
_LONGEST_REVOCATION = 2.0


class Link:
    """A thread that keeps one connection open and serves its channels, writing before it reads.

    It starts when it is made. An output waits for at most one exchange with the device, and needs
    no event loop.

    A channel is set up, waits until the sentinel has its failsafe, and is then ready. A
    ChannelError fails that channel, and any other error the whole connection; either starts over
    after RETRY_PERIOD. A ready channel is sent its safe state as it fails, leaves or closes.

    After a freeze of the process, the thread abandons what it was doing and makes every channel
    safe. The connection stays open, and an exchange that the freeze spoiled is not held against
    the device, so that its sensors carry on.
    """

    def __init__(self, name: str, connect: Callable[[], Connection]) -> None:
        self._name = name
        self._connect = connect
        # Replaced, never mutated, so that the thread can iterate without a lock.
        self._channels: tuple[AnyChannel, ...] = ()
        self._lock = threading.Lock()
        self._leaving: dict[AnyChannel, Future[None]] = {}
        self._retry_at: dict[AnyChannel, float] = {}
        # Set up, but given no output until the sentinel has their failsafe.
        self._unprotected: dict[AnyChannel, Future[None]] = {}
        self._revocation: list[Future[None]] = []
        self._failure: str | None = None
        self._next_poll = 0.0
        self._wake = threading.Event()
        self._closing = threading.Event()
        self._closed = _uncancellable()
        freezes.heartbeat.listeners.add(self._on_freeze)
        threading.Thread(target=self._run, name=f"dssp-{name}", daemon=True).start()

    def attach(self, channel: AnyChannel) -> None:
        """Serve a channel from now on. It soon reports a reading or a failure."""
        channel.serve_with(self._wake.set)
        with self._lock:
            self._channels += (channel,)
            if self._failure is not None:
                channel.fail(self._failure)
        channel.resume()
        self._wake.set()

    def detach(self, channel: AnyChannel) -> Future[None]:
        """Stop serving a channel. The future is done once its safe state has been sent."""
        done = _uncancellable()
        with self._lock:
            self._leaving[channel] = done
            if self._failure is not None:
                self._remove(channel)
        self._wake.set()
        return done

    def close(self) -> Future[None]:
        """Make every channel safe, then close. The future is done when the thread is."""
        self._closing.set()
        self._wake.set()
        return self._closed

    def _on_freeze(self) -> None:
        for channel in self._channels:
            channel.on_freeze()
        self._wake.set()

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                self._connect_and_serve()
            except Exception as error:  # Device libraries raise what they like.
                kind = "" if isinstance(error, DeviceError) else f"{type(error).__name__}: "
                self._fail_all(f"{kind}{error}")
                log.debug("dssp-%s lost its device", self._name, exc_info=True)
                self._closing.wait(RETRY_PERIOD)
        self._fail_all("the connection was closed")
        freezes.heartbeat.listeners.discard(self._on_freeze)
        wait(self._revocation, _LONGEST_REVOCATION)  # Until then the sentinel has the port open.
        self._closed.set_result(None)

    def _connect_and_serve(self) -> None:
        connection = self._connect()
        connection.on_failsafe_change(lambda: self._renew_failsafe(connection))
        try:
            connection.open(self._closing)
            freezes.acknowledge()
            with self._lock:
                self._failure = None
            self._serve(connection)
        finally:
            if freezes.missed():
                with suppress(Exception, freezes.Interrupted):
                    self._recover(connection)
            # A device that sends garbage, or nothing, may still receive a stop.
            for channel in self._channels:
                self._try_to_stop(connection, channel)
            self._revocation = [register_failsafe(self, self._name, None)]
            with suppress(Exception):
                connection.close()

    def _serve(self, connection: Connection) -> None:
        self._next_poll = 0.0
        while True:
            self._wake.clear()
            if self._closing.is_set():
                return
            try:
                if freezes.missed():
                    self._recover(connection)
                with freezes.interruptible():
                    self._write(connection)
                    self._remove_leaving(connection)
                    self._set_up(connection)
                    if time.monotonic() >= self._next_poll:
                        self._next_poll = time.monotonic() + connection.period
                        self._poll(connection)
            except (Exception, freezes.Interrupted):
                if not freezes.missed():
                    raise
            else:
                self._wake.wait(max(0.0, self._next_poll - time.monotonic()))

    def _recover(self, connection: Connection) -> None:
        """Stop the outputs even if the sentinel should have: it may be missing, or paused too."""
        freezes.acknowledge()
        wait_for_sentinel(self)
        connection.recover()
        for channel in self._channels:
            if channel.ready:
                self._attempt(connection, channel, channel.write_safe)
            elif channel not in self._unprotected:
                connection.release(channel)  # Its setup may have been cut short.
        connection.flush()

    def _write(self, connection: Connection) -> None:
        wrote = False
        for channel in self._channels:
            freezes.check()
            wrote |= self._attempt(connection, channel, channel.write_next) is True
        if wrote:
            connection.flush()
            self._wake.set()  # More may be queued.

    def _set_up(self, connection: Connection) -> None:
        for channel in self._channels:
            if channel.ready or time.monotonic() < self._retry_at.get(channel, 0.0):
                continue
            if channel not in self._unprotected:
                self._retry_at.pop(channel, None)
                self._attempt(connection, channel, channel.setup)
                connection.flush()
                registered = self._renew_failsafe(connection)
                if channel not in self._retry_at:
                    self._unprotected[channel] = registered
                    registered.add_done_callback(lambda _: self._wake.set())
            if channel in self._unprotected and self._unprotected[channel].done():
                del self._unprotected[channel]
                channel.mark_ready()
                self._next_poll = 0.0
            self._write(connection)

    def _poll(self, connection: Connection) -> None:
        connection.poll()
        for channel in self._channels:
            if channel.ready:
                self._attempt(connection, channel, channel.read)
                self._write(connection)
        connection.flush()

    def _remove_leaving(self, connection: Connection) -> None:
        for channel in self._leaving.copy():
            self._try_to_stop(connection, channel)
            connection.release(channel)
            self._renew_failsafe(connection)
            with self._lock:
                self._remove(channel)

    def _renew_failsafe(self, connection: Connection) -> Future[None]:
        return register_failsafe(self, self._name, connection.failsafe())

    def _attempt(
        self, connection: Connection, channel: AnyChannel, step: Callable[[Connection], object]
    ) -> object:
        try:
            return step(connection)
        except ChannelError as error:
            if freezes.missed():
                raise freezes.Interrupted from error
            self._try_to_stop(connection, channel)
            connection.release(channel)
            self._retry_at[channel] = time.monotonic() + RETRY_PERIOD
            channel.fail(str(error))
            return None

    def _try_to_stop(self, connection: Connection, channel: AnyChannel) -> None:
        if channel.ready:
            with suppress(Exception):  # The failure that matters is being reported already.
                channel.write_safe(connection)
                connection.flush()

    def _fail_all(self, reason: str) -> None:
        with self._lock:
            self._failure = reason
            for channel in self._leaving.copy():
                self._remove(channel)
            self._unprotected.clear()
            for channel in self._channels:
                channel.fail(reason)

    def _remove(self, channel: AnyChannel) -> None:
        self._channels = tuple(other for other in self._channels if other is not channel)
        self._retry_at.pop(channel, None)
        self._unprotected.pop(channel, None)
        self._leaving.pop(channel).set_result(None)


def _uncancellable() -> Future[None]:
    """A future that whoever waits for it cannot cancel."""
    future: Future[None] = Future()
    future.set_running_or_notify_cancel()
    return future
