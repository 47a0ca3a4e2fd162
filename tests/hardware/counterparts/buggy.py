"""A service for a real `dssp run` that does, on request, what a buggy one would."""

import asyncio
import contextlib
import ctypes
import logging
import os
import sys
import time

import dssp
from dssp.contracts import Motor


class Block(dssp.Submit):
    while_exists: str


class Crash(dssp.Submit):
    pass


class HoldGil(dssp.Submit):
    """Holds it, in a C call on a thread, until somebody opens this named pipe for writing."""

    fifo: str


class LeadGroup(dssp.Submit):
    """Gives the node a process group, as a shell does. Without one, Ctrl-Z may be discarded."""


class SetPython(dssp.Submit):
    """Changes what the next sentinel is run with."""

    program: str


class StallStderr(dssp.Submit):
    """Makes standard error a full pipe, for the next sentinel. The node itself falls silent."""


class BuggyService(dssp.Service):
    motor: dssp.Partner[Motor]

    @dssp.on
    async def block(self, request: Block) -> None:
        while os.path.exists(request.while_exists):
            time.sleep(0.01)

    @dssp.on
    async def crash(self, request: Crash) -> None:
        async def bug():
            raise RuntimeError("a bug in the motor's service")

        self.motor.local.spawn(bug())

    @dssp.on
    async def hold_gil(self, request: HoldGil) -> None:
        os.close(await asyncio.to_thread(ctypes.PyDLL(None).open, request.fifo.encode(), 0))

    @dssp.on
    async def lead_group(self, request: LeadGroup) -> None:
        os.setpgid(0, 0)

    @dssp.on
    async def set_python(self, request: SetPython) -> None:
        sys.executable = request.program

    @dssp.on
    async def stall_stderr(self, request: StallStderr) -> None:
        logging.disable()
        _, pipe = os.pipe()
        os.set_blocking(pipe, False)
        with contextlib.suppress(BlockingIOError):
            while True:
                os.write(pipe, bytes(4096))
        os.set_blocking(pipe, True)
        os.dup2(pipe, 2)
