"""What a sensor publishes, and the meter at the receiving end, which every stack shares.

This module needs only numpy, since some of the stacks have a Python of their own.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

RATES = {"scan": 40, "cloud": 10, "grid": 10, "frame": 30}  # a second
VARIANTS = 3
POOL_BYTES = 64 * 2**20  # of shared memory, for the other stacks' frames
CHANGED = 10  # the side of the square of cells that changes in a grid


@dataclasses.dataclass(frozen=True)
class Job:
    """One round: `count` readings of a kind, numbered from `first`, at that kind's rate."""

    kind: str
    scale: int
    first: int
    count: int
    pids: Sequence[int]  # the processes whose CPU time counts

    @property
    def numbers(self) -> range:
        return range(self.first, self.first + self.count)

    @property
    def period(self) -> float:
        return 1 / RATES[self.kind]

    def reading(self, number: int) -> np.ndarray:
        arrays = _arrays(self.kind, self.scale)
        if self.kind != "grid":
            return arrays[number % VARIANTS]
        arrays[0][:CHANGED, :CHANGED] = number % 100 + 1
        return arrays[0]

    def from_bytes(self, data: Any) -> np.ndarray:
        model = _arrays(self.kind, self.scale)[0]
        return np.frombuffer(data, model.dtype).reshape(model.shape)


@functools.cache
def _arrays(kind: str, scale: int) -> list[np.ndarray]:
    # Until it has freed a larger block, glibc maps new pages for every large buffer. That doubles
    # the cost of raw bytes, and depends on what a process happened to do before.
    np.empty(30 * 2**20, np.uint8)
    if kind == "grid":
        return [np.zeros((round(1000 * math.sqrt(scale)),) * 2, np.int8)]
    return [_random(kind, scale, np.random.default_rng(seed)) for seed in range(VARIANTS)]


def _random(kind: str, scale: int, random: np.random.Generator) -> np.ndarray:
    if kind == "scan":
        ranges = random.uniform(0.2, 12, 1440 * scale).round(3)
        ranges[random.random(ranges.size) < 0.1] = math.inf  # no echo
        return ranges
    if kind == "cloud":
        return random.uniform(-9, 9, (100_000 * scale, 3)).astype(np.float32)
    return random.integers(0, 256, (1080, 1920, 3), np.uint8)


def cpu_seconds(pids: Sequence[int]) -> float:
    """The CPU time of these processes, all threads included. Linux numbers their clocks so."""
    return sum(time.clock_gettime((~pid << 3) | 2) for pid in pids)


class Meter:
    """Counts CPU time from its creation until the last reading of a job has come.

    Each reading's number, length and one value are checked as it comes. The last one is compared in
    full once the count has ended. With `may_skip`, the cost is shared among the readings that came.
    """

    def __init__(self, job: Job, dtype: Any = None, may_skip: bool = False) -> None:
        self.done = False
        self._job, self._dtype, self._may_skip = job, dtype, may_skip
        self._next, self._taken = job.first, 0
        job.reading(job.first)  # the first is slow to make
        self._started = cpu_seconds(job.pids)

    def take(self, number: int, data: Any) -> None:
        if number < self._next or (number > self._next and not self._may_skip):
            raise AssertionError(f"reading {number} came instead of {self._next}")
        sent = self._job.reading(number)
        value, wanted = data, sent
        for length in sent.shape:
            index = min(CHANGED, length) - 1
            value, wanted = value[index], wanted[index]
        if len(data) != len(sent) or value != (self._dtype(wanted) if self._dtype else wanted):
            raise AssertionError(f"reading {number} has {value} instead of {wanted}")
        self._next, self._taken = number + 1, self._taken + 1
        if number == self._job.numbers[-1]:
            self.milliseconds = 1000 * (cpu_seconds(self._job.pids) - self._started) / self._taken
            if not np.array_equal(data, sent.astype(self._dtype or sent.dtype)):
                raise AssertionError(f"reading {number} is not what was sent")
            self.done = True
