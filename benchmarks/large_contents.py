"""The contents of a large request, each sized so that its JSON is just under `body_bytes`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


def mark(write: int) -> float:
    """The last number of a write's content. It is in no other write."""
    return 7_000_000.5 + write


def _floats(count: int, write: int) -> list[float]:
    values = np.random.default_rng(write).uniform(100, 999, count).round(3).tolist()
    return [*values[:-1], mark(write)]


def _points(count: int, write: int) -> list[dict[str, float]]:
    values = iter(_floats(3 * count, write))
    return [{"x": x, "y": y, "z": z} for x, y, z in zip(values, values, values, strict=True)]


def _mapping(count: int, write: int) -> dict[str, float]:
    return {f"warehouse-north-shelf-{n:08}": v for n, v in enumerate(_floats(count, write))}


def _text(count: int, write: int) -> str:
    line = f"write {write} says that all is well. "
    return line * (count // len(line)) + str(mark(write))


@dataclasses.dataclass(frozen=True)
class Content:
    """`make(count, write)` gives it as plain JSON values, all different from the last write's."""

    count: int
    items: str
    make: Callable[[int, int], Any]
    xml: Callable[[Any], str]


def _points_xml(points: list[dict[str, float]]) -> str:
    return "".join("<Point><X>{x}</X><Y>{y}</Y><Z>{z}</Z></Point>".format_map(p) for p in points)


def _floats_xml(values: list[float]) -> str:
    return "".join(f"<double>{value}</double>" for value in values)


def _array_xml(values: list[float]) -> str:
    return f"<Shape>{len(values)}</Shape><Values>{' '.join(map(str, values))}</Values>"


def _mapping_xml(entries: dict[str, float]) -> str:
    return "".join(f"<Entry><Key>{k}</Key><Value>{v}</Value></Entry>" for k, v in entries.items())


def _any_xml(value: Any) -> str:
    return str(value).replace("'", '"').replace(" ", "")


CONTENTS = {
    "points": Content(200_000, "points", _points, _points_xml),
    "document": Content(200_000, "points in an untyped field", _points, _any_xml),
    "floats": Content(1_000_000, "floats", _floats, _floats_xml),
    "mapping": Content(200_000, "keys", _mapping, _mapping_xml),
    "string": Content(8_300_000, "characters", _text, str),
    "array": Content(1_000_000, "floats in an array field", _floats, _array_xml),
}
