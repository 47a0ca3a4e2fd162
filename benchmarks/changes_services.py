"""The services of `benchmarks.changes`: large states that change a little at each `Step`."""

import asyncio

import numpy as np
from numpy.typing import NDArray

import dssp

ROWS = 9
COLUMNS = 1000


class Fill(dssp.Update):
    """Starts again, with this many entries or rows."""

    size: int


class Step(dssp.Submit):
    """Makes this many changes, each in a pass of the event loop of its own."""

    times: int


class Stall(dssp.Submit):
    """Starts a watch of the service, and does not read it."""


class CatchUp(dssp.Query[bool]):
    """Reads the stalled watch. Does it arrive at the present state?"""


class Stepping:
    """A subclass has `filled(size)`, the first value of `data`, and `step()`."""

    steps = 0

    @dssp.on
    async def fill(self, request: Fill) -> None:
        self.change(data=self.filled(request.size))

    @dssp.on
    async def take_steps(self, request: Step) -> None:
        await self.spawn(self._steps(request.times))

    async def _steps(self, times: int) -> None:
        for _ in range(times):
            self.steps += 1
            self.step()
            await asyncio.sleep(0)

    @dssp.on
    async def stall(self, request: Stall) -> None:
        self.events = self.find(self.name).watch()
        await anext(self.events)

    @dssp.on
    async def catch_up(self, request: CatchUp) -> bool:
        async with asyncio.timeout(30):
            async for event in self.events:
                if np.array_equal(event.state.data[: self.steps], self.state.data[: self.steps]):
                    return True
        return False


class Pose(dssp.State):
    x: float = 0.0
    y: float = 0.0


class Trail(dssp.State):
    data: tuple[Pose, ...] = ()


class Append(Stepping, dssp.Service[Trail]):
    def filled(self, size: int) -> list[Pose]:
        return [Pose(x=float(number)) for number in range(size)]

    def step(self) -> None:
        self.change(data=[*self.state.data, Pose(y=float(self.steps))])


class Window(Append):
    def step(self) -> None:
        self.change(data=[*self.state.data[1:], Pose(y=float(self.steps))])


class Rows(dssp.State):
    data: tuple[tuple[int, ...], ...] = ()


class PlainRows(Stepping, dssp.Service[Rows]):
    def filled(self, size: int) -> list[list[int]]:
        return [[0] * COLUMNS for _ in range(size)]

    def step(self) -> None:
        rows = [[self.steps % 9 + 1] * COLUMNS for _ in range(ROWS)]
        self.change(data=[*rows, *self.state.data[ROWS:]])


class Grid(dssp.State):
    data: NDArray[np.int8] = np.zeros((0, COLUMNS), np.int8)


class ArrayRows(Stepping, dssp.Service[Grid]):
    def filled(self, size: int) -> NDArray[np.int8]:
        self.grid = np.zeros((size, COLUMNS), np.int8)
        return self.grid

    def step(self) -> None:
        self.grid[:ROWS] = self.steps % 9 + 1
        self.change(data=self.grid)


class ArrayCell(ArrayRows):
    def step(self) -> None:
        self.grid.flat[self.steps] = 1
        self.change(data=self.grid)


class Cells(dssp.State):
    data: tuple[int, ...] = ()


class PlainCell(Stepping, dssp.Service[Cells]):
    def filled(self, size: int) -> list[int]:
        return [0] * size

    def step(self) -> None:
        self.put_entry(("data", self.steps - 1), 1)
