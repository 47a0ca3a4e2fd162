"""Many rays at once, with numpy. Import this module off the event loop.

An outline is made of discs and straight sides. Seen from the sensor, each of those covers a range
of bearings, and the rays in that range are the ones that hit it. Only those are measured, so the
cost follows the rays plus the shapes, not their product. Points and directions are complex numbers.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import default_rng
from numpy.typing import NDArray

from .outlines import Outline, Sight

Floats = NDArray[np.float64]
Points = NDArray[np.complex128]
Indices = NDArray[np.intp]


class _Parts(NamedTuple):
    """The discs and bars that some outlines are made of. A bar's round ends are discs."""

    centres: Points
    radii: Floats
    disc_colors: Indices
    starts: Points
    ends: Points
    half_widths: Floats
    bar_colors: Indices


class _Hits(NamedTuple):
    rays: Indices
    distances: Floats
    colors: Indices


def _parts(outlines: Sequence[Outline]) -> _Parts:
    discs = [(at, each) for each in outlines for at in dict.fromkeys((each.start, each.end))]
    bars = [each for each in outlines if each.start != each.end]
    return _Parts(
        np.array([at for at, _ in discs], complex),
        np.array([each.radius for _, each in discs], float),
        np.array([int(each.color[1:], 16) for _, each in discs], np.intp),
        np.array([each.start for each in bars], complex),
        np.array([each.end for each in bars], complex),
        np.array([each.radius for each in bars], float),
        np.array([int(each.color[1:], 16) for each in bars], np.intp),
    )


class Fan:
    """Rays from one point, at any angles from straight ahead."""

    def __init__(self, angles: Sequence[float] | Floats) -> None:
        bearings = np.mod(angles, math.tau)
        order = np.argsort(bearings, kind="stable")
        self._directions = np.exp(1j * bearings)
        # Twice round, so that a range of bearings that passes zero is still one slice.
        self._order = np.concatenate([order, order])
        self._bearings = np.concatenate([bearings[order], bearings[order] + math.tau])
        self._fixed: tuple[Sequence[Outline], _Parts] | None = None

    def cast(self, sight: Sight) -> tuple[Floats, Indices]:
        """How far each ray gets, or infinity, and the color that it meets there, as 0xrrggbb."""
        parts, turn = self._parts_in(sight), cmath.rect(1, -sight.heading)
        centres, starts, ends = (
            (points - sight.origin) * turn for points in (parts.centres, parts.starts, parts.ends)
        )
        found = self._discs(centres, parts), self._bars(starts, ends, parts)
        distances = np.full(len(self._directions), math.inf)
        colors = np.zeros(len(distances), np.intp)
        for hits in found:
            np.minimum.at(distances, hits.rays, hits.distances)
            nearest = hits.distances == distances[hits.rays]
            colors[hits.rays[nearest]] = hits.colors[nearest]
        return distances, colors

    def _parts_in(self, sight: Sight) -> _Parts:
        fixed = self._fixed
        if fixed is None or fixed[0] is not sight.fixed:
            fixed = self._fixed = sight.fixed, _parts(sight.fixed)
        if not sight.movable:
            return fixed[1]
        return _Parts._make(map(np.concatenate, zip(fixed[1], _parts(sight.movable), strict=True)))

    def _discs(self, centres: Points, parts: _Parts) -> _Hits:
        radii, away = parts.radii, np.abs(centres)
        if (around := away <= radii).any():
            return self._blocked(parts.disc_colors[around][0])
        half = np.arcsin(radii / away)
        discs, rays = self._within(np.angle(centres) - half, 2 * half)
        seen = centres[discs] * self._directions[rays].conj()  # along the ray, and across it
        depths = np.sqrt(np.maximum(radii[discs] ** 2 - seen.imag**2, 0))
        return _Hits(rays, seen.real - depths, parts.disc_colors[discs])

    def _bars(self, starts: Points, ends: Points, parts: _Parts) -> _Hits:
        lengths = np.abs(ends - starts)
        along = np.exp(1j * np.angle(ends - starts))
        seen = starts * along.conj()  # the start, with the bar laid along x
        gaps = np.abs(seen.imag) - parts.half_widths  # to the line of the nearer side
        if (around := (gaps <= 0) & (seen.real <= 0) & (seen.real >= -lengths)).any():
            return self._blocked(parts.bar_colors[around][0])
        facing = np.flatnonzero(gaps > 0)  # the others are seen end on, behind a disc
        gaps, seen, lengths = gaps[facing], seen[facing], lengths[facing]
        normals = along[facing] * np.copysign(1, seen.imag) * 1j  # from the sensor to that side
        # How far along the side its ends are, counter-clockwise from its nearest point.
        first = np.where(seen.imag > 0, -seen.real - lengths, seen.real)
        lowest, highest = np.arctan2(first, gaps), np.arctan2(first + lengths, gaps)
        bars, rays = self._within(np.angle(normals) + lowest, highest - lowest)
        slopes = (normals[bars] * self._directions[rays].conj()).real
        return _Hits(rays, gaps[bars] / np.abs(slopes), parts.bar_colors[facing][bars])

    def _within(self, lowest: Floats, widths: Floats) -> tuple[Indices, Indices]:
        """Every pair of a range of bearings and a ray in that range."""
        lowest = np.mod(lowest, math.tau)
        first = np.searchsorted(self._bearings, lowest)
        counts = np.searchsorted(self._bearings, lowest + widths, "right") - first
        ranges = np.repeat(np.arange(len(counts)), counts)
        shifts = first - (np.cumsum(counts) - counts)
        return ranges, self._order[np.arange(len(ranges)) + shifts[ranges]]

    def _blocked(self, color: int) -> _Hits:
        """From inside a shape no ray gets anywhere."""
        count = len(self._directions)
        return _Hits(np.arange(count), np.zeros(count), np.full(count, color))


class Scanner:
    """A laser's rays and its noise."""

    def __init__(self, angles: Sequence[float], seed: int) -> None:
        self._fan = Fan(angles)
        self._random = default_rng(seed)

    def scan(self, sight: Sight, least: float, most: float, noise: float) -> tuple[float, ...]:
        """Ranges to the millimetre, with infinity for those outside `least` to `most`."""
        true, _ = self._fan.cast(sight)
        read = np.maximum(true + self._random.normal(0, noise, len(true)), 0) if noise else true
        valid = (true <= most) & (read >= least) & (read <= most)
        return tuple(np.where(valid, read.round(3), math.inf).tolist())
