"""The CPU time to move a scan, a cloud and a grid between nodes, beside raw bytes on Zenoh.

Raw Zenoh has shared memory off, and sends the whole grid each time. To run one kind of reading:
`python -m benchmarks.sensors scan`.
"""

from collections.abc import Iterator, Sequence

from benchmarks import harness
from benchmarks.harness import Row
from benchmarks.readings_stacks import compare, measure, nodes, raw_zenoh

WORK = {
    "scan": "A 1,440-ray scan",
    "cloud": "A 100,000-point cloud",
    "grid": "100 cells of a 1000x1000 grid",
}
PLAIN = {"scan": "a tuple of floats", "cloud": "bytes", "grid": "a tuple of tuples"}
PLAIN_TARGETS = {"scan": 2.5, "cloud": 2.5, "grid": 3}
ARRAY_TARGET = 1.5


def run(rounds: int, kinds: Sequence[str] = tuple(WORK)) -> Iterator[Row]:
    for kind in kinds:
        stacks = {
            "dssp, plain": nodes(f"Plain{kind.title()}"),
            "dssp, array": nodes(f"Array{kind.title()}"),
            "raw Zenoh": raw_zenoh("tcp"),
        }
        costs = measure(kind, stacks, rounds)
        plain, array, floor = (costs[name] for name in stacks)
        yield compare(f"{WORK[kind]}, as {PLAIN[kind]}", plain, floor, PLAIN_TARGETS[kind])
        yield compare(f"{WORK[kind]}, as an array", array, floor, ARRAY_TARGET)


if __name__ == "__main__":
    harness.main(run, parts=WORK)
