"""The start of a child node: it reads its parent's `Handover`, and ends when its parent does."""

import os
import runpy
import signal
import sys
import threading
import time

import msgspec

from dssp.access.stdio import exit_now

GRACE_SECONDS = 5.0


class Handover(msgspec.Struct, frozen=True):
    """Sent on standard input, which unlike arguments and environment no other process sees."""

    path: list[str]
    listen: dict[str, str]
    token: str | None


inherited: Handover | None = None


def main() -> None:
    global inherited
    with open(0, "rb", buffering=0, closefd=False) as pipe:
        line = pipe.readline()
    if not line:
        return
    inherited = msgspec.json.decode(line, type=Handover)
    sys.path[:] = inherited.path
    threading.Thread(target=_follow_parent, name="dssp-parent", daemon=True).start()
    runpy.run_module("dssp", run_name="__main__")


def _follow_parent() -> None:
    # The pipe closes however the parent ends, kill -9 included, and on every platform.
    while os.read(0, 1):
        pass
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    else:
        signal.raise_signal(signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    exit_now(1, f"still stopping {GRACE_SECONDS:g} s after its parent hung up; exiting")
