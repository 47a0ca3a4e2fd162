"""A node run as a child process, and started again when it crashes."""

import asyncio
import contextlib
import logging
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from urllib.parse import urlsplit

import anyio
import msgspec

from dssp.fleet.child import GRACE_SECONDS, Handover

log = logging.getLogger("dssp.fleet")

_FIRST_BACKOFF, _LONGEST_BACKOFF = 0.5, 30.0
_LAST_LINES_SECONDS = 0.5

Arguments = Callable[[str], Sequence[str]]  # of `dssp run` for a node, made anew at each start


@dataclass(eq=False)
class Child:
    """Starts at once, and restarts with a growing delay after each crash.

    Closing its standard input tells it to stop, so it also stops if this process is killed.
    """

    name: str
    arguments: Arguments
    port: int
    handover: Handover
    failed: Callable[[str], None]  # called if the first start fails: a launch is all or nothing

    def __post_init__(self) -> None:
        self._process: asyncio.subprocess.Process | None = None
        self._stopping = asyncio.Event()
        self.ready = asyncio.Event()
        self._task = asyncio.create_task(self._supervise(), name=f"node {self.name}")

    def tell_to_stop(self) -> None:
        self._stopping.set()
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()

    async def stop(self) -> None:
        self.tell_to_stop()
        await asyncio.wait([self._task], timeout=GRACE_SECONDS + 1)
        if self._process is not None and self._process.returncode is None:
            log.warning('node "%s" did not stop in time, and is killed', self.name)
            with contextlib.suppress(ProcessLookupError):
                self._process.kill()
        await self._task

    def send_signal(self, number: int) -> None:
        if (process := self._process) is not None and process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(process.pid, number)

    async def _supervise(self) -> None:
        backoff = _FIRST_BACKOFF
        while not self._stopping.is_set():
            started = time.monotonic()
            status = await self._run_once()
            ended = f'node "{self.name}" {_describe_exit(status)}'
            if self._stopping.is_set():
                return
            if not self.ready.is_set():
                self.failed(f"{ended} before it was ready")
                return
            if status == 0:
                log.warning('node "%s" was told to stop, and stays stopped', self.name)
                return
            if time.monotonic() - started > _LONGEST_BACKOFF:
                backoff = _FIRST_BACKOFF
            log.error("%s; it restarts in %g s", ended, backoff)
            with anyio.move_on_after(backoff):
                await self._stopping.wait()
            backoff = min(backoff * 2, _LONGEST_BACKOFF)

    async def _run_once(self) -> int:
        self._process = process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-c", "from dssp.fleet.child import main; main()"),
            *("run", *self.arguments(self.name), "--node", self.name, "--port", str(self.port)),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env={**os.environ, "PYTHONUNBUFFERED": "1"},
            # Otherwise Ctrl-C would reach it twice, and the second signal means "at once".
            start_new_session=True,
        )
        assert process.stdin is not None and process.stdout is not None
        with contextlib.suppress(RuntimeError):  # uvloop's way to say that it has died already
            process.stdin.write(msgspec.json.encode(self.handover) + b"\n")
        if self._stopping.is_set():
            process.stdin.close()
        with contextlib.closing(process.stdin):
            async with anyio.create_task_group() as relay:
                relay.start_soon(self._relay, process.stdout, process.pid)
                status = await process.wait()
                # Its last lines may still be in the pipe, which its own children may keep open.
                relay.cancel_scope.deadline = anyio.current_time() + _LAST_LINES_SECONDS
        return status

    async def _relay(self, output: asyncio.StreamReader, pid: int) -> None:
        """Pass on what the child's services print. Only the parent says "ready"."""
        ready = False
        while line := await _line(output):
            printed, found, url = (line, b"", b"") if ready else line.partition(b"ready: http")
            with contextlib.suppress(OSError, ValueError):
                sys.stdout.write(printed.decode(errors="replace"))
                sys.stdout.flush()
            if found:
                ready, address = True, f"http{url.decode().strip()}"
                self.port = urlsplit(address).port or self.port  # its URL survives a restart
                log.info('node "%s" is ready at %s (process %d)', self.name, address, pid)
                self.ready.set()


async def _line(stream: asyncio.StreamReader) -> bytes:
    try:
        return await stream.readuntil()
    except asyncio.IncompleteReadError as end:
        return end.partial
    except asyncio.LimitOverrunError as long:
        return await stream.read(long.consumed)


def _describe_exit(status: int) -> str:
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
