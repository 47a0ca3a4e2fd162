"""Stopping on a signal, even when the event loop or a thread will not.

Python runs a signal's handler only in the main thread, between two bytecodes, and a handler that
blocks the loop may be holding that thread. So the signal is sent down a socket to a thread of its
own, which makes the outputs safe at once and ends the process if the orderly stop takes too long.

Ctrl-Z stops the robot first, and only then the process. A fleet's children are told too. They stop
moving but stay awake, since one that was suspended would never notice its parent being killed.
"""

import asyncio
import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable

from dssp.access.stdio import exit_now
from dssp.cli import STOP_SIGNALS
from dssp.core.node.node import Node

_SUSPEND_SIGNALS = [getattr(signal, n) for n in ("SIGTSTP", "SIGCONT") if hasattr(signal, n)]
_FINISHED = 0  # Sent down the same socket; no signal has this number.
_POLL_SECONDS = 0.25
_SUSPEND_SECONDS = 0.15  # for the adapters' threads to send the stop
_WIRE_SECONDS = 0.5
_BLOCKED_SECONDS = 5.0
_STOP_SECONDS = 30.0
_EXIT_SECONDS = 2.0


class Signals:
    """Create it on the main thread, inside the running loop. It lasts as long as the process."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self.received: asyncio.Future[None] = self._loop.create_future()
        self._node: Node | None = None
        self._relay: Callable[[int], None] = lambda number: None
        self._timer: threading.Timer | None = None  # to suspend this process
        self._status = 1
        self._last_seen = 0.0
        self._receiver, self._sender = socket.socketpair()
        self._sender.setblocking(False)
        signal.set_wakeup_fd(self._sender.fileno())
        for number in (*STOP_SIGNALS, *_SUSPEND_SIGNALS):
            signal.signal(number, lambda *_: None)
        threading.Thread(target=self._take_signals, name="dssp-signals", daemon=True).start()

    def protect(self, node: Node) -> None:
        """From now on, a signal makes this node's outputs safe."""
        self._node = node

    def relay_to(self, signal_children: Callable[[int], None]) -> None:
        """From now on, pass Ctrl-Z and its end on."""
        self._relay = signal_children

    def finished(self, status: int) -> None:
        """Every service has stopped. Exit with `status` if a stray thread or task holds us up."""
        self._status = status
        self._sender.send(bytes([_FINISHED]))

    def _take_signals(self) -> None:
        while (number := self._next(None)) not in (_FINISHED, *STOP_SIGNALS):
            if number is not None and number in _SUSPEND_SIGNALS:
                self._suspend_or_resume(number)
        if number != _FINISHED:
            self._supervise_stop()
        time.sleep(_EXIT_SECONDS)
        exit_now(self._status, "a thread or task did not end; exiting without it")

    def _suspend_or_resume(self, number: int) -> None:
        """It must not block, or the next signal would wait."""
        self._relay(number)
        if self._timer is not None:
            self._timer.cancel()
        suspends = number == signal.SIGTSTP
        if self._node is not None:
            self._node.safety.set_suspended(suspends)
            if suspends:
                threading.Thread(target=_stop, args=(self._node,), daemon=True).start()
        if suspends and not _is_child():
            self._timer = threading.Timer(_SUSPEND_SECONDS, os.kill, (os.getpid(), signal.SIGSTOP))
            self._timer.daemon = True
            self._timer.start()

    def _supervise_stop(self) -> None:
        if self._node is not None:
            # On yet another thread, so that a device that hangs cannot hold up a second Ctrl-C.
            threading.Thread(target=self._node.make_safe, daemon=True).start()
        self._on_loop(lambda: self.received.set_result(None))
        began = self._last_seen = time.monotonic()
        while (number := self._next(_POLL_SECONDS)) != _FINISHED:
            now = time.monotonic()
            self._on_loop(self._note_alive)
            if number == signal.SIGINT:
                reason = "interrupted again; exiting at once"
            elif now - self._last_seen > _BLOCKED_SECONDS:
                reason = "a service is blocking the event loop; exiting without stopping it"
            elif now - began > _STOP_SECONDS:
                reason = f"still stopping after {_STOP_SECONDS:g} s; exiting"
            else:
                continue
            # An adapter's own thread may still be putting the stop on the wire.
            time.sleep(max(0.0, began + _WIRE_SECONDS - time.monotonic()))
            exit_now(1, reason)

    def _note_alive(self) -> None:
        self._last_seen = time.monotonic()

    def _on_loop(self, callback: Callable[[], None]) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has just closed.
            self._loop.call_soon_threadsafe(callback)

    def _next(self, timeout: float | None) -> int | None:
        self._receiver.settimeout(timeout)
        try:
            return self._receiver.recv(1)[0]
        except TimeoutError:
            return None


def _stop(node: Node) -> None:
    node.safety.make_safe()
    node.at_once(lambda: node.safety.stop("the run was suspended, as by Ctrl-Z"))


def _is_child() -> bool:
    return getattr(sys.modules.get("dssp.fleet.child"), "inherited", None) is not None
