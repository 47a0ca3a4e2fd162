"""Ctrl-Z: stop the robot first, and only then the process.

A fleet's children are told too. They stop moving but stay awake, since one that was suspended
would never notice its parent being killed.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable

from dssp.core.node.node import Node

SIGNALS = [getattr(signal, name) for name in ("SIGTSTP", "SIGCONT") if hasattr(signal, name)]
_WIRE_SECONDS = 0.15  # for the adapters' threads to send the stop


class Suspension:
    def __init__(self) -> None:
        self.node: Node | None = None
        self._relay: Callable[[int], None] = lambda number: None
        self._timer: threading.Timer | None = None

    def protect(self, node: Node) -> None:
        self.node = node

    def relay_to(self, signal_children: Callable[[int], None]) -> None:
        self._relay = signal_children

    def handle(self, number: int) -> None:
        """Runs on the signal thread, so it must not block."""
        self._relay(number)
        if self._timer is not None:
            self._timer.cancel()
        suspends = number == signal.SIGTSTP
        if self.node is not None:
            self.node.safety.set_suspended(suspends)
            if suspends:
                threading.Thread(target=_stop, args=(self.node,), daemon=True).start()
        if suspends and not _is_child():
            self._timer = threading.Timer(_WIRE_SECONDS, os.kill, (os.getpid(), signal.SIGSTOP))
            self._timer.daemon = True
            self._timer.start()


def _stop(node: Node) -> None:
    node.safety.make_safe()
    node.at_once(lambda: node.safety.stop("the run was suspended, as by Ctrl-Z"))


def _is_child() -> bool:
    return getattr(sys.modules.get("dssp.fleet.child"), "inherited", None) is not None
