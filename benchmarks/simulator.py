"""The bundled rover, wandering with a 1,440-ray laser at 40 Hz, on a test's clock.

All of its other sensors run as usual, and a reader takes every scan.
"""

import asyncio
import math
import time

import dssp.testing
from benchmarks import harness
from benchmarks.harness import Figure, Samples

RAYS = 1440
RATE = 40
SECONDS = 10  # of the robot's time
SETTINGS = [
    f"laser.rays={RAYS}",
    f"laser.rate={RATE}",
    f"laser.angle_increment={math.tau / RAYS}",
]


async def speed() -> tuple[float, float]:
    """Simulated seconds for each second of real time, and for each second of CPU time."""
    scans, ranges = 0, ()

    async def read(laser: dssp.Partner) -> None:
        nonlocal scans, ranges
        async for event in laser.watch():
            scans += len(event.state.ranges) == RAYS and event.state.ranges != ranges
            ranges = event.state.ranges

    async with dssp.testing.start("rover", settings=SETTINGS) as bench:
        reader = asyncio.create_task(read(bench["laser"]))
        await bench.advance(0.5)
        before, scans = await bench["odometry"].get(), 0
        started, used = time.perf_counter(), time.process_time()
        await bench.advance(SECONDS)
        real, cpu = time.perf_counter() - started, time.process_time() - used
        after = await bench["odometry"].get()
        reader.cancel()
    assert abs(scans - RATE * SECONDS) <= 1, f"{scans} scans came"
    assert all(0 < distance < 6 for distance in ranges), "the room's walls are all in range"
    assert math.dist((before.x, before.y), (after.x, after.y)) > 0.1, "the rover did not move"
    return SECONDS / real, SECONDS / cpu


def run(rounds: int) -> list[Figure]:
    real, cpu = zip(*(asyncio.run(speed()) for _ in range(rounds)), strict=True)
    work = f"The simulator with a {RAYS:,}-ray laser at {RATE} Hz"
    by_cpu = Samples("by its CPU time", "x real time", cpu)
    return [Figure(work, Samples("dssp", "x real time", real), at_least=15, details=[by_cpu])]


if __name__ == "__main__":
    harness.main(run)
