"""A process that stops a node's devices if the node dies or freezes without doing so.

It runs as a script and imports nothing of dssp, so that it stays small. Its standard input is a
socket, on which the node sends lines: a failsafe (see `failsafe.py`), the revocation of one, or an
empty line as a heartbeat. It answers with how many of the first two it has received, and which
failsafes it is carrying out.

When the node falls silent, it carries out the failsafes and goes on listening. When the socket
closes, it carries them out and exits. The main thread only listens. Whatever can block has a
thread: each port or socket, the pins, and standard error.
"""

import fcntl
import json
import os
import queue
import select
import signal
import socket
import sys
import termios
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Failsafe = dict[str, Any]

_SILENCE = 0.7  # For this long, and the node is frozen.
_GRACE = 0.15  # For a node that was paused along with this process to show that it is back.
_FIRST_WAIT = 0.03  # For an answer, beyond the port's own delays, until every frame has gone once.
_LAST_WAIT = 0.25  # For an answer, at most, once the run is superseded.
_PIN_ATTEMPTS = 100
_SENT = "were sent their safe state"

_opening = threading.Lock()  # gpiozero has no lock of its own around its choice of a pin library.


def _start_thread(target: Callable[..., object], *args: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=args, daemon=True)
    thread.start()
    return thread


class QueuedStderr:
    """Stands in for standard error, which may be a stopped terminal or a full pipe."""

    def __init__(self) -> None:
        self._queue: queue.Queue[str | None] = queue.Queue(100)
        with open(os.devnull, "w") as nowhere:
            self._target = os.dup(2)
            os.dup2(nowhere.fileno(), 2)  # A pin library's C code may write there too.
        self._writer = _start_thread(self._pass_on)

    def write(self, text: str | None) -> None:
        with suppress(queue.Full):
            self._queue.put_nowait(text)

    def flush(self) -> None:
        pass

    def finish(self) -> None:
        self.write(None)
        self._writer.join(0.5)

    def _pass_on(self) -> None:
        while (text := self._queue.get()) is not None:
            with suppress(OSError):  # The terminal may have gone with the node.
                os.write(self._target, text.encode(errors="replace"))


class Port:
    """Sends a failsafe's frames on a port or socket that it shares with the node.

    A frozen node may be waiting for an answer, or have readings still to collect. So this takes
    nothing from the port and changes none of its flags. It follows the answers by counting the
    bytes that wait to be read.
    """

    def __init__(self, failsafe: Failsafe, superseded: threading.Event) -> None:
        self._fd, self._timeout = failsafe["fd"], failsafe["timeout"]
        self._quiet, self._gap = failsafe["quiet"], failsafe["gap"]
        self._answer_size = failsafe["answer_size"]
        units = failsafe["units"] or [None] * len(failsafe["frames"])
        self._frames = list(zip(units, map(bytes.fromhex, failsafe["frames"]), strict=True))
        self._superseded = superseded

    def send_frames(self) -> bool:
        """Send every frame at least twice, and say whether all answers came.

        The first may be lost, behind half a frame of the node's or under an answer to it. The
        first round hardly waits for answers, so that a dead unit holds up no other. While some
        stay away, each round waits longer, since a slow unit misses what is sent too soon.
        """
        self._await_quiet()
        wait = self._quiet + _FIRST_WAIT
        answered = self._send_round(wait, first=True)
        while True:
            wait *= 4
            answered_again = self._send_round(min(wait, self._timeout), first=False)
            if self._superseded.is_set():
                return answered
            # One good round proves little, since a late answer passes for the next frame's.
            if (answered and answered_again) or wait >= self._timeout:
                return answered_again
            answered = answered_again

    def discard_input(self) -> None:
        """Closing a socket with input unread would reset it, and might lose what was sent."""
        if waiting := self._waiting():
            os.read(self._fd, waiting)

    def _send_round(self, wait: float, *, first: bool) -> bool:
        frames, silent = list(self._frames), set[int | None]()
        while frames and (first or not self._superseded.is_set()):
            unit, frame = frames.pop(0)
            if not self._exchange(frame, wait):
                silent.add(unit)
                frames.sort(key=lambda entry: entry[0] in silent)
        return not silent

    def _exchange(self, frame: bytes, wait: float) -> bool:
        """Send a frame, and return when the port is free. False if an answer failed to come."""
        before = self._waiting()
        while frame:
            if not select.select([], [self._fd], [], 1)[1]:
                raise TimeoutError("the port takes no output")
            frame = frame[os.write(self._fd, frame) :]
        sent_at = time.monotonic()
        while self._timeout and self._waiting() == before:
            if self._superseded.is_set():
                wait = min(wait, _LAST_WAIT)
            if time.monotonic() - sent_at > wait:
                return False
            time.sleep(0.001)
        self._await_quiet(before + self._answer_size if self._answer_size else None)
        return True

    def _await_quiet(self, whole_answer: int | None = None) -> None:
        """A board that never falls silent is not waited for."""
        began = changed_at = time.monotonic()
        seen = self._waiting()
        while (now := time.monotonic()) < began + 3 * self._quiet:
            if (waiting := self._waiting()) != seen:
                seen, changed_at = waiting, now
            if now - changed_at >= (self._gap if seen == whole_answer else self._quiet):
                return
            time.sleep(0.001)

    def _waiting(self) -> int:
        return int.from_bytes(fcntl.ioctl(self._fd, termios.FIONREAD, bytes(4)), sys.byteorder)


def set_pin(pin: int, high: bool, attempts: int) -> None:
    from gpiozero import DigitalOutputDevice

    for left in reversed(range(attempts)):
        try:
            with _opening:
                DigitalOutputDevice(pin, initial_value=high).close()
            return
        except Exception:  # The kernel may not have taken the pin from the dead node yet.
            if not left:
                raise
            time.sleep(0.01)


def _load_gpiozero(exclusive: bool) -> None:
    """Ahead of need, since it takes a Pi about a second."""
    with suppress(Exception):  # It is tried again, and reported, when a pin is wanted.
        import gpiozero

        if not exclusive:  # Otherwise the pin library is of no use until the node has gone.
            with _opening:
                gpiozero.Device.ensure_pin_factory()


class Execution:
    """One run of the failsafes. Each waits until the run before has finished with its device."""

    def __init__(self, node: int, failsafes: list[Failsafe], last: "Execution | None", dead: bool):
        self.superseded = threading.Event()
        """The node is back, or has died since. What has not been sent once is still sent."""
        self._node, self._dead = node, dead
        self._earlier: dict[int, threading.Thread] = last._threads if last else {}
        self._threads: dict[int, threading.Thread] = {
            key: thread for key, thread in self._earlier.items() if thread.is_alive()
        }
        for failsafe in failsafes:
            if "fd" in failsafe:  # Duplicated, since the failsafe may be revoked meanwhile.
                self._begin(self._send_frames, [failsafe | {"fd": os.dup(failsafe["fd"])}])
        self._begin(self._set_pins, [failsafe for failsafe in failsafes if "pins" in failsafe])

    def busy(self) -> list[int]:
        return [key for key, thread in self._threads.items() if thread.is_alive()]

    def join(self) -> None:
        for thread in self._threads.values():
            thread.join()

    def _begin(self, carry_out: Callable[[Failsafe], str], failsafes: list[Failsafe]) -> None:
        thread = _start_thread(self._run, carry_out, failsafes)
        self._threads |= {failsafe["key"]: thread for failsafe in failsafes}

    def _run(self, carry_out: Callable[[Failsafe], str], failsafes: list[Failsafe]) -> None:
        for failsafe in failsafes:
            if failsafe["key"] in self._earlier:
                self._earlier[failsafe["key"]].join()
            try:
                outcome = carry_out(failsafe)
            except Exception as error:
                outcome = f"MAY STILL BE ON: {error}"
            name, event = failsafe["name"], "died" if self._dead else "froze"
            sys.stderr.write(f"dssp: the node {event}. The outputs of {name} {outcome}\n")

    def _send_frames(self, failsafe: Failsafe) -> str:
        port = Port(failsafe, self.superseded)
        try:
            answered = port.send_frames()
            if self._dead:
                port.discard_input()
        finally:
            os.close(failsafe["fd"])
        return _SENT if answered else f"{_SENT}, but not every unit answered"

    def _set_pins(self, failsafe: Failsafe) -> str:
        if failsafe["exclusive"] and not self._dead:
            return self._kill_node("its pin library holds them")
        errors: list[str] = []
        for pin, high in failsafe["pins"]:
            try:
                set_pin(pin, high, _PIN_ATTEMPTS if self._dead and not errors else 1)
            except Exception as error:  # The other pins must go safe all the same.
                errors.append(f"GPIO {pin}: {error}")
        if not errors:
            return _SENT
        return f"MAY STILL BE ON: {errors[0]}" if self._dead else self._kill_node(errors[0])

    def _kill_node(self, why: str) -> str:
        """The kernel gives a GPIO line to one process, and takes it back only at its end."""
        if self.superseded.is_set() or os.getppid() != self._node:
            return "could not be taken from it while it was frozen"
        os.kill(self._node, signal.SIGKILL)
        return f"are on and cannot be taken from it ({why}), so the node was killed"


class Sentinel:
    """Listens to the node. Whatever it hears, a heartbeat or a death, supersedes the last run."""

    def __init__(self, node: int, connection: socket.socket) -> None:
        self._node, self._connection = node, connection
        self._failsafes: dict[int, Failsafe] = {}
        self._received = 0
        self._unread, self._fds = b"", deque[int]()
        self._execution: Execution | None = None
        self._has_gpiozero = False

    def run(self) -> None:
        while True:
            if self._failsafes and self._falls_silent():
                self._act_on_freeze()
            alive = self._receive()
            if self._execution is not None:
                self._execution.superseded.set()
            if not alive:
                break
            self._answer()
        Execution(self._node, list(self._failsafes.values()), self._execution, dead=True).join()
        for failsafe in self._failsafes.values():
            _close_port(failsafe)

    def _falls_silent(self) -> bool:
        deadline, excused = time.monotonic() + _SILENCE, False
        while (now := time.monotonic()) < deadline:
            wait = min(_GRACE, deadline - now)
            if self._hears(wait):
                return False
            if not excused and time.monotonic() > now + wait + _GRACE:  # This was paused too.
                deadline, excused = max(deadline, time.monotonic() + _GRACE), True
        return True

    def _hears(self, within: float) -> bool:
        return bool(select.select([self._connection], [], [], within)[0])

    def _act_on_freeze(self) -> None:
        failsafes = [each for each in self._failsafes.values() if "fd" in each or each["driven"]]
        # Say so first, then look once more. `wait_for_sentinel` in the node is the other half.
        self._answer(*(failsafe["key"] for failsafe in failsafes))
        if not self._hears(0):
            self._execution = Execution(self._node, failsafes, self._execution, dead=False)

    def _answer(self, *about_to_begin: int) -> None:
        busy = [*about_to_begin, *(self._execution.busy() if self._execution else ())]
        with suppress(OSError):  # Nobody is reading. The next answer says as much.
            answer = json.dumps([self._received, busy]).encode() + b"\n"
            self._connection.send(answer, socket.MSG_DONTWAIT)

    def _receive(self) -> bool:
        """Wait for the node to say something. False if it has died."""
        try:
            data, fds, _, _ = socket.recv_fds(self._connection, 65536, 16)
        except ConnectionError:
            return False
        self._fds += fds
        *messages, self._unread = (self._unread + data).split(b"\n")
        for message in filter(None, messages):
            self._note(json.loads(message))
        return bool(data)

    def _note(self, failsafe: Failsafe) -> None:
        _close_port(self._failsafes.pop(failsafe["key"], {}))
        if "fd" in failsafe:
            failsafe["fd"] = self._fds.popleft()
        if "name" in failsafe:
            self._failsafes[failsafe["key"]] = failsafe
        if "pins" in failsafe and not self._has_gpiozero:
            self._has_gpiozero = True
            _start_thread(_load_gpiozero, failsafe["exclusive"])
        self._received += 1


def _close_port(failsafe: Failsafe) -> None:
    if "fd" in failsafe:  # The last to close a serial port waits for its output to drain.
        _start_thread(os.close, failsafe["fd"]).join(0.05)


def main() -> None:
    # A service manager signals every process of the node, and this one has to go last.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    stderr = sys.stderr = QueuedStderr()
    try:
        Sentinel(int(sys.argv[1]), socket.socket(fileno=sys.stdin.fileno())).run()
    except Exception as error:
        stderr.write(f"dssp: the sentinel failed: {error!r}\n")
        raise
    finally:
        stderr.finish()


if __name__ == "__main__":
    main()
