"""A service that misbehaves on request."""

import asyncio
import time
from typing import Annotated

import dssp


class AwkwardState(dssp.State):
    password: Annotated[str, dssp.Field(secret=True)] = ""


class Hold(dssp.Update):
    """Holds the write lock until LetGo."""


class LetGo(dssp.Submit):
    pass


class Block(dssp.Submit):
    """Blocks the event loop."""


class Blurt(dssp.Submit):
    """Raises an error that quotes the state."""


class Awkward(dssp.Service[AwkwardState]):
    async def on_start(self):
        self.free = asyncio.Event()

    @dssp.on
    async def hold(self, request: Hold) -> None:
        await self.free.wait()

    @dssp.on
    async def let_go(self, request: LetGo) -> None:
        self.free.set()

    @dssp.on
    async def block(self, request: Block) -> None:
        time.sleep(1.5)

    @dssp.on
    async def blurt(self, request: Blurt) -> None:
        raise RuntimeError(f"cannot log in with {self.state}")
