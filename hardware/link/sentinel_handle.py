"""The node's end of one sentinel process. `sentinel.py` describes what the two say."""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

# Counted in beats, not seconds, so that a freeze of the node is not blamed on the sentinel.
_BEATS_TO_START = 50
_BEATS_TO_ANSWER = 10


class SentinelHandle:
    """Starts a sentinel and talks to it without ever waiting. One thread may use it at a time.

    It is starting until `has_answered`, then running until `fault` is set, which is final.
    """

    def __init__(self) -> None:
        self.has_answered = False
        self.fault: str | None = None
        """Why it is of no more use."""
        self.busy: Sequence[int] = ()
        """The keys of the failsafes that it is carrying out."""
        self._pending: dict[int, int] = {}  # For each key, the number of its latest message.
        self._sent = self._unanswered_beats = 0
        self._unsent = self._unread = b""
        self.socket, theirs = socket.socketpair()
        self.socket.setblocking(False)
        try:
            with theirs:
                script = Path(__file__).with_name("sentinel.py")
                self.process = subprocess.Popen(
                    [sys.executable, "-P", script, str(os.getpid())],
                    stdin=theirs.fileno(),
                    stdout=subprocess.DEVNULL,
                    start_new_session=True,  # So that a signal to the node's group misses it.
                )
        except OSError:
            self.socket.close()
            raise

    def send_failsafe(self, key: int, failsafe: dict[str, Any], fds: Sequence[int]) -> bool:
        """Send a failsafe, or with an empty one revoke it. False if there is no room for it yet."""
        if not self._send(json.dumps({"key": key, **failsafe}).encode() + b"\n", fds):
            return False
        self._sent += 1
        self._pending[key] = self._sent
        return True

    def has_acknowledged(self, key: int) -> bool:
        return key not in self._pending

    def beat(self) -> None:
        """Show that the node is alive, and expect the same in return."""
        self.ping()
        self._unanswered_beats += 1
        if self._unanswered_beats > (_BEATS_TO_ANSWER if self.has_answered else _BEATS_TO_START):
            self.fault = "does not answer"

    def ping(self) -> None:
        """Show that the node is alive."""
        self._send(b"\n")

    def listen(self) -> None:
        """Take in its answers. Each says all there is to say, so only the last one counts."""
        try:
            while data := self.socket.recv(65536):
                self._unread += data
            self.fault = "has ended"
        except BlockingIOError:
            pass
        except OSError:
            self.fault = "has ended"
        *answers, self._unread = self._unread.split(b"\n")
        if answers:
            heard, self.busy = json.loads(answers[-1])
            self._pending = {key: n for key, n in self._pending.items() if n > heard}
            self.has_answered, self._unanswered_beats = True, 0

    def kill(self) -> None:
        """Kill it before closing the socket, which it would take for the node's death."""
        self.process.kill()
        self.socket.close()

    def _send(self, message: bytes, fds: Sequence[int] = ()) -> bool:
        with suppress(OSError):  # The socket is full, or closed, which `listen` will find.
            if self._unsent:
                self._unsent = self._unsent[self.socket.send(self._unsent) :]
            if not self._unsent:
                if fds:
                    sent = socket.send_fds(self.socket, [message], fds)
                else:
                    sent = self.socket.send(message)
                self._unsent = message[sent:]
                return True
        return False
