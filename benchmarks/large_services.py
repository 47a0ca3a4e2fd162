"""The services of `benchmarks.large`: a holder and a relay for each content, and a ticker."""

import asyncio
import time
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

import dssp
from benchmarks.large_contents import CONTENTS


class Gaps(dssp.Submit[dict[str, float]]):
    """Takes the longest time between two ticks since it was last asked, and the most CPU time."""


class Ticker(dssp.Service):
    """Sleeps for 1 ms at a time, so a longer gap is time for which the event loop was held."""

    seconds = cpu = 0.0

    async def run(self) -> None:
        while True:
            started, used = time.perf_counter(), time.process_time()
            await asyncio.sleep(0.001)
            gap = time.perf_counter() - started
            self.seconds = max(self.seconds, gap)
            self.cpu = max(self.cpu, min(gap, time.process_time() - used))  # threads add up

    @dssp.on
    async def gaps(self, request: Gaps) -> dict[str, float]:
        await asyncio.sleep(0.005)  # a gap that has just ended is noted at the next tick
        gaps = {"seconds": self.seconds, "cpu": self.cpu}
        self.seconds = self.cpu = 0.0
        return gaps


class Point(dssp.State):
    x: float = 0.0
    y: float = 0.0
    z: float = 0.0


class Prepare(dssp.Submit):
    """Makes the content of the next write, so that making it is not timed."""

    count: int
    write: int


class Forward(dssp.Submit):
    """Sends the prepared content to the holder."""


class Follow(dssp.Submit):
    """Starts to watch the holder."""


class Receive(dssp.Submit):
    """Waits for the holder's next event."""


class Compare(dssp.Submit[bool]):
    """Whether the last event's state had the prepared content."""


def _services(name: str, kind: Any, empty: Any) -> tuple[type, type]:
    content = CONTENTS[name]

    class Held(dssp.State):
        data: dssp.Writable[kind] = empty

    class Load(dssp.Update):
        data: kind

    class Holder(dssp.Service[Held]):
        contract = "urn:example:holder"

        @dssp.on
        async def load(self, request: Load) -> None:
            self.change(data=request.data)

    class Relay(dssp.Service):
        """On another node, it writes to the holder or watches it."""

        holder: dssp.Partner[Holder]

        @dssp.on
        async def prepare(self, request: Prepare) -> None:
            data = content.make(request.count, request.write)
            self.data = np.array(data) if name == "array" else msgspec.convert(data, kind)

        @dssp.on
        async def forward(self, request: Forward) -> None:
            await self.holder.send(Load(data=self.data), timeout=60)

        @dssp.on
        async def follow(self, request: Follow) -> None:
            self.events = self.holder.watch()
            await anext(self.events)

        @dssp.on
        async def receive(self, request: Receive) -> None:
            self.received = (await anext(self.events)).state.data

        @dssp.on
        async def compare(self, request: Compare) -> bool:
            if name == "array":
                return np.array_equal(self.received, self.data)
            return _json(self.received) == _json(self.data)

    return Holder, Relay


def _json(value: Any) -> bytes:
    return msgspec.json.encode(value, enc_hook=dict)


PointsHolder, PointsRelay = _services("points", tuple[Point, ...], ())
DocumentHolder, DocumentRelay = _services("document", Any, None)
FloatsHolder, FloatsRelay = _services("floats", tuple[float, ...], ())
MappingHolder, MappingRelay = _services("mapping", dict[str, float], {})
StringHolder, StringRelay = _services("string", str, "")
ArrayHolder, ArrayRelay = _services("array", NDArray[np.float64], np.zeros(0))
