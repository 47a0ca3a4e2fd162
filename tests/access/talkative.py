"""A service that writes output in every way that it can."""

import atexit
import logging
import multiprocessing
import sys
import threading
import warnings

import click

import dssp

# Made on import, so it holds whatever `sys.stderr` was before the node started.
_own = logging.Logger("own")
_own.addHandler(logging.StreamHandler())


class Talk(dssp.Submit):
    way: str = "log"
    text: str = "line"
    times: int = 1


class TalkativeState(dssp.State):
    first: int = 0  # how many lines to print at the start
    last: int = 0  # and at the stop
    hang: bool = False
    fail: bool = False


class Talkative(dssp.Service[TalkativeState]):
    async def on_start(self):
        for number in range(self.state.first):
            print("first", number, "x" * 1000)
        if self.state.hang:
            threading.Thread(target=threading.Event().wait).start()
        if self.state.fail:
            raise OSError("no such device")

    async def on_stop(self):
        for number in range(self.state.last):
            print("last", number)
            self.log.info("last %d", number)

    @dssp.on
    async def talk(self, request: Talk) -> None:
        say = {
            "log": self.log.error,
            "print": print,
            "stderr": lambda text: print(text, file=sys.stderr, flush=True),
            "buffer": lambda text: sys.stdout.buffer.write(f"{text}\n".encode()),
            "echo": lambda text: click.echo(text, err=True),
            "handler": _own.warning,
            "warning": lambda text: warnings.warn(text, stacklevel=1),
            "fork": _print_from_a_fork,
            "at exit": lambda text: atexit.register(print, text, end=""),
            "streams": lambda text: print(text, *map(_describe, (sys.stdout, sys.stderr))),
            # For these two, the text is the name of a source file.
            "raise in": lambda _: exec(compile("1 / 0", request.text, "exec")),
            "warn in": lambda _: warnings.warn_explicit("careful", UserWarning, request.text, 1),
        }[request.way]
        for number in range(request.times):
            say(f"{request.text} {number}")


def _describe(stream):
    return stream.fileno(), stream.isatty(), stream.encoding, stream.errors


def _print_from_a_fork(text):
    process = multiprocessing.get_context("fork").Process(target=print, args=[text])
    process.start()
    process.join()
