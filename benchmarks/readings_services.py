"""The dssp services that publish and receive readings: a sensor and a reader for each form."""

import asyncio
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

import dssp
from benchmarks.readings import CHANGED, Job, Meter
from dssp.contracts import Camera, LaserScanner, QueryImage


class Play(dssp.Submit[float]):
    """A job. A sensor starts to publish it. A reader has it published, and gives the ms of CPU."""

    kind: str
    scale: int
    first: int
    count: int
    pids: tuple[int, ...]

    def job(self) -> Job:
        job = Job(**msgspec.structs.asdict(self))
        job.reading(job.first)  # the first is slow to make, which must not hold up a stream
        return job


async def publish(job: Job, report: Callable[[int, np.ndarray], None]) -> None:
    for number in job.numbers:
        await asyncio.sleep(job.period)
        report(number, job.reading(number))


def _reader(sensor_class: type, read: Callable[[Job, Any], tuple[int, Any]]) -> type:
    class Reader(dssp.Service):
        sensor: dssp.Partner[sensor_class]
        events = None

        @dssp.on
        async def play(self, request: Play) -> float:
            if self.events is None:
                self.events = self.sensor.watch()
                await anext(self.events)
            job = request.job()
            await self.sensor.send(request)
            meter = Meter(job)
            while not meter.done:
                meter.take(*read(job, (await anext(self.events)).state))
            return meter.milliseconds

    return Reader


def _pair(kind: Any, empty: Any, convert: Callable[[np.ndarray, Any], Any]) -> tuple[type, type]:
    """`convert` makes the field's new value from the reading and the field's old value."""

    class Reading(dssp.State):
        number: int = 0
        data: kind = empty

    class Sensor(dssp.Service[Reading]):
        @dssp.on
        async def play(self, request: Play) -> float:
            self.spawn(publish(request.job(), self.report))
            return 0.0

        def report(self, number: int, data: np.ndarray) -> None:
            self.change(number=number, data=convert(data, self.state.data))

    def read(job: Job, state: Reading) -> tuple[int, Any]:
        if not isinstance(state.data, type(empty)):
            raise AssertionError(f"the reading came as a {type(state.data).__name__}")
        return state.number, job.from_bytes(state.data) if kind is bytes else state.data

    return Sensor, _reader(Sensor, read)


def _rows(grid: np.ndarray, old: tuple) -> list:
    """The rows that have not changed stay the same objects."""
    return [*grid[:CHANGED].tolist(), *old[CHANGED:]] if old else grid.tolist()


def _array_pair(dtype: type) -> tuple[type, type]:
    return _pair(NDArray[dtype], np.zeros(0, dtype), lambda data, old: data)


PlainScanSensor, PlainScanReader = _pair(tuple[float, ...], (), lambda data, old: data.tolist())
PlainCloudSensor, PlainCloudReader = _pair(bytes, b"", lambda data, old: data.tobytes())
PlainGridSensor, PlainGridReader = _pair(tuple[tuple[int, ...], ...], (), _rows)
ArrayScanSensor, ArrayScanReader = _array_pair(np.float64)
ArrayCloudSensor, ArrayCloudReader = _array_pair(np.float32)
ArrayGridSensor, ArrayGridReader = _array_pair(np.int8)


class LaserSensor(LaserScanner):
    """The contract's state has no field for a scan's number, so `range_max` carries it."""

    @dssp.on
    async def play(self, request: Play) -> float:
        self.spawn(publish(request.job(), self._scanned))
        return 0.0

    def _scanned(self, number: int, ranges: np.ndarray) -> None:
        self.change(range_max=12.0 + number, ranges=ranges.tolist())


LaserReader = _reader(LaserSensor, lambda job, state: (int(state.range_max) - 12, state.ranges))


class FrameSensor(Camera):
    async def on_start(self) -> None:
        await super().on_start()
        self._captured(0, np.zeros((1, 1, 3), np.uint8))

    @dssp.on
    async def play(self, request: Play) -> float:
        self.spawn(publish(request.job(), self._captured))
        return 0.0

    def _captured(self, number: int, pixels: np.ndarray) -> None:
        self._pixels = pixels
        self.report(pixels.shape[1], pixels.shape[0])

    async def rgb_pixels(self) -> np.ndarray:
        return self._pixels


class FrameReader(dssp.Service):
    sensor: dssp.Partner[FrameSensor]

    @dssp.on
    async def play(self, request: Play) -> float:
        last = await self.sensor.send(QueryImage())
        offset = last.number + 1 - request.first  # a camera numbers its frames itself
        job = request.job()
        await self.sensor.send(request)
        meter = Meter(job, may_skip=True)
        while not meter.done:
            last = await self.sensor.send(QueryImage(after=last.number))
            if not isinstance(last.pixels, np.ndarray) or last.compressed:
                raise AssertionError("the frame did not come as raw pixels")
            meter.take(last.number - offset, last.pixels)
        return meter.milliseconds
