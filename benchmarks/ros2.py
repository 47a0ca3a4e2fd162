"""A scan and a call between two processes, beside rclpy on Fast DDS, in one network namespace.

To run one part: `python -m benchmarks.ros2 call`.
"""

import functools
from collections.abc import Iterator, Sequence

from benchmarks import harness, nodes, readings_stacks, rivals
from benchmarks.harness import Ratio, Row, Samples, Unmeasured
from benchmarks.isolation import isolated

WORK = {"scan": "A 1,440-ray scan between processes", "call": "A call between nodes, p50"}
RCLPY = [str(rivals.program("rclpy")), "-B", "-m", "benchmarks.ros2_rclpy"]


def scan(rounds: int) -> Iterator[Row]:
    ours = {"dssp, a LaserScanner": "Laser", "dssp, an array field": "ArrayScan"}
    stacks = {name: readings_stacks.nodes(stem) for name, stem in ours.items()}
    stacks["rclpy"] = readings_stacks.programs([*RCLPY, "send"], [*RCLPY, "receive"])
    costs = readings_stacks.measure("scan", stacks, rounds)
    for name in ours:
        yield readings_stacks.compare(WORK["scan"], costs[name], costs["rclpy"], 0.7)


def call(rounds: int) -> Iterator[Row]:
    cases = {"dssp": nodes.time_dssp, "an rclpy service": functools.partial(nodes.time_peer, RCLPY)}
    ours, theirs = (
        Samples(name, "us", [1e6 * result["p50"] for result in results])
        for name, results in harness.interleave(cases, rounds).items()
    )
    yield Ratio(WORK["call"], ours, theirs, at_most=0.4)


def run(rounds: int, parts: Sequence[str] = tuple(WORK)) -> Iterator[Row]:
    for part in parts:
        if reason := rivals.missing("rclpy"):
            yield Unmeasured(WORK[part], reason)
        else:
            yield from isolated(WORK[part], f"benchmarks.ros2:{part}", rounds)


if __name__ == "__main__":
    harness.main(run, parts=WORK)
