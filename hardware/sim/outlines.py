"""The arena's shapes as plain numbers, which another thread may read. A point is `x + yj`."""

from collections.abc import Sequence
from typing import NamedTuple


class Outline(NamedTuple):
    """Everything within `radius` of the line from `start` to `end`: a disc, if they are equal."""

    start: complex
    end: complex
    radius: float
    color: str


class Sight(NamedTuple):
    """Where a sensor is at one moment, and all that it could see."""

    origin: complex
    heading: float
    fixed: Sequence[Outline]  # the same object for as long as the world runs
    movable: Sequence[Outline]
