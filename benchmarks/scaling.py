"""The CPU time to move a scan, a cloud and a grid of ten times the size between nodes.

The smaller of each is that of `benchmarks.sensors`. In both grids 100 cells change. To run one kind
of reading: `python -m benchmarks.scaling grid`.
"""

from collections.abc import Iterator, Sequence

from benchmarks import harness
from benchmarks.harness import Row
from benchmarks.readings_stacks import compare, measure, nodes

SIZES = {
    "scan": ("14,400 rays", "1,440 rays"),
    "cloud": ("1,000,000 points", "100,000 points"),
    "grid": ("3162x3162 cells", "1000x1000 cells"),
}
ROUNDS = 3


def run(rounds: int, kinds: Sequence[str] = tuple(SIZES)) -> Iterator[Row]:
    for kind in kinds:
        large, small = SIZES[kind]
        for form in ("plain", "array"):
            stacks = {size: nodes(form.title() + kind.title()) for size in (large, small)}
            costs = measure(kind, stacks, min(rounds, ROUNDS), scales={large: 10})
            yield compare(f"Ten times the {kind}, {form}", costs[large], costs[small], 12)


if __name__ == "__main__":
    harness.main(run, parts=SIZES)
