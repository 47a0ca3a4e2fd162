"""What every benchmark shares: interleaved rounds, medians with their spread, and ratios.

A benchmark is a module with `def run(rounds) -> list[Row]`, ending in `harness.main(run)`.
"""

import argparse
import asyncio
import dataclasses
import statistics
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Samples:
    name: str
    unit: str
    values: Sequence[float]

    @property
    def median(self) -> float:
        return statistics.median(self.values)

    def __str__(self) -> str:
        low, high = min(self.values), max(self.values)
        return f"{self.name}: {show(self.median)} {self.unit} ({show(low)} to {show(high)})"


@dataclasses.dataclass(frozen=True)
class Ratio:
    """`ours` over `theirs`, or with `difference`, `ours` less `theirs`."""

    work: str
    ours: Samples
    theirs: Samples
    at_least: float | None = None
    at_most: float | None = None
    difference: bool = False

    @property
    def value(self) -> float:
        ours, theirs = self.ours.median, self.theirs.median
        return ours - theirs if self.difference else ours / theirs

    def __str__(self) -> str:
        value = f"{self.value:+.3g} {self.ours.unit}" if self.difference else f"{self.value:.2f} x"
        verdict = _verdict(self.value, self.at_least, self.at_most)
        return f"{self.work}\n    {self.ours}\n    {self.theirs}\n    {value}   {verdict}".rstrip()


@dataclasses.dataclass(frozen=True)
class Figure:
    """A measurement with nothing beside it. With `worst`, every round must meet `at_most`."""

    work: str
    ours: Samples
    at_least: float | None = None
    at_most: float | None = None
    worst: bool = False
    details: Sequence[Samples] = ()

    def __str__(self) -> str:
        value = max(self.ours.values) if self.worst else self.ours.median
        first = f"{self.ours}   {_verdict(value, self.at_least, self.at_most)}".rstrip()
        return "\n    ".join([self.work, first, *map(str, self.details)])


@dataclasses.dataclass(frozen=True)
class Unmeasured:
    """Takes the place of a row that could not be measured, and says why."""

    work: str
    reason: str

    def __str__(self) -> str:
        return f"{self.work}\n    NOT MEASURED: {self.reason}"


Row = Ratio | Figure | Unmeasured


def _verdict(value: float, at_least: float | None, at_most: float | None) -> str:
    if at_most is not None:
        return f"target at most {at_most:g}: {_met(value <= at_most)}"
    if at_least is not None:
        return f"target at least {at_least:g}: {_met(value >= at_least)}"
    return ""


def _met(met: bool) -> str:
    return "met" if met else "MISSED"


def show(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def interleave(cases: Mapping[str, Callable[[], T]], rounds: int) -> dict[str, list[T]]:
    """Run each case once a round, in an order that rotates, so that drift hits all alike."""
    names = list(cases)
    results: dict[str, list[T]] = {name: [] for name in names}
    for number in range(rounds):
        shift = number % len(names)
        for name in names[shift:] + names[:shift]:
            results[name].append(cases[name]())
    return results


def measure(cases: Mapping[str, Callable[[], float]], unit: str, rounds: int) -> dict[str, Samples]:
    return {name: Samples(name, unit, v) for name, v in interleave(cases, rounds).items()}


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(share * len(values)))]


def on_loop(work: Coroutine[Any, Any, T]) -> T:
    """Run on the event loop that `dssp run` uses, so that floors and dssp share it."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(work)
    return uvloop.run(work)


def main(run: Callable[..., Iterable[Row]], parts: Collection[str] = ()) -> None:
    """If any of the `parts` are named on the command line, `run` gets them too."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--rounds", type=int, default=5)
    if parts:
        parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    arguments = parser.parse_args()
    chosen = getattr(arguments, "parts", [])
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part {', '.join(sorted(unknown))}; choose from {', '.join(parts)}")
    for row in run(arguments.rounds, chosen) if chosen else run(arguments.rounds):
        print(row, end="\n\n", flush=True)
