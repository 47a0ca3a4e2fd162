"""Which entries of a list are still there in its next version, though they may have shifted.

Runs are compared as slices, in C, where entries that are one object match unread. difflib would
need entries that can be hashed, and takes quadratic time on a list with many equal ones.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

_RUN = 3  # entries that must match for a shift to count as found
_LONGEST_SLICE = 16_384
_MOST_FAILED_SEARCHES = 3
_MOST_CANDIDATES = 4


class Gap(NamedTuple):
    """`old[at : at + removed]` has become `new[to : to + added]`."""

    at: int
    to: int
    removed: int
    added: int


def gaps(old: tuple[Any, ...], new: tuple[Any, ...], most: int) -> list[Gap] | None:
    """Where two lists differ, in order. None if that is in more than `most` entries."""
    if _are_unrelated(old, new, most):
        return None
    if grown := len(new) - len(old):  # one gap, if all that follows it has just shifted
        if abs(grown) > most:
            return None
        start = _matching(old, 0, new, 0)
        gap = Gap(start, start, max(-grown, 0), max(grown, 0))
        rest = _matching(old, start + gap.removed, new, start + gap.added)
        if start + gap.removed + rest == len(old):
            return [gap]
    if (few := _scan(old, new, min(most, 2), searches=None)) is not None:
        return few
    shifted = _scan(old, new, most, _MOST_FAILED_SEARCHES)
    most = most if shifted is None else _cost(shifted)
    in_place = None if _mostly_differ(old, new, most) else _scan(old, new, most, searches=None)
    return shifted if in_place is None else in_place


def _are_unrelated(old: tuple[Any, ...], new: tuple[Any, ...], most: int) -> bool:
    """Whether most of a sample of the new entries were nowhere near, as in a new scan."""
    if len(new) < 30 * max(most, 1):
        return False
    strangers, step = 0, len(new) // 7
    for at in range(step, 7 * step, step):
        try:
            strangers += new[at] not in old[max(at - most, 0) : at + most + 1]
        except ValueError:
            return False
        if strangers > 3:
            return True
    return False


def _mostly_differ(old: tuple[Any, ...], new: tuple[Any, ...], most: int) -> bool:
    """Whether a sample shows that far more than `most` entries are not where they were."""
    size = min(len(old), len(new))
    if size < 8 * max(most, 8):
        return False
    step = size // 12 | 1
    pairs = zip(old[step // 2 : size : step], new[step // 2 : size : step], strict=True)
    return sum([_equal((a,), (b,)) for a, b in pairs]) < 6


def _cost(found: Sequence[Gap]) -> int:
    return sum(max(gap.removed, gap.added) for gap in found)


def _scan(
    old: tuple[Any, ...], new: tuple[Any, ...], most: int, searches: int | None
) -> list[Gap] | None:
    """Look for shifts until so many `searches` have failed, or with None compare in place."""
    found: list[Gap] = []
    at = to = 0
    while most >= 0 and searches != 0:
        run = _matching(old, at, new, to)
        at, to = at + run, to + run
        if at == len(old) or to == len(new):
            rest = Gap(at, to, len(old) - at, len(new) - to)
            if (cost := _cost([rest])) > most:
                return None
            return [*found, rest] if cost else found
        removed = added = 1
        if searches is not None and not _resumes(old, at + 1, new, to + 1):
            if shift := _shift(old, at, new, to, most):
                removed, added = shift
            else:
                searches -= 1
        found.append(Gap(at, to, removed, added))
        at, to, most = at + removed, to + added, most - max(removed, added)
    return None


def _shift(
    old: tuple[Any, ...], at: int, new: tuple[Any, ...], to: int, most: int
) -> tuple[int, int] | None:
    """How many entries were removed or added here, looking nearby first."""
    near, far = 1, 16
    while near <= most:
        far = min(far, most + 1)
        if distance := _distance(old, at, new, to, near, far):
            return distance, 0
        if distance := _distance(new, to, old, at, near, far):
            return 0, distance
        near, far = far, 8 * far
    return None


def _distance(
    items: tuple[Any, ...], at: int, other: tuple[Any, ...], to: int, near: int, far: int
) -> int:
    for _ in range(_MOST_CANDIDATES):
        try:
            near = items.index(other[to], at + near, at + far) - at
        except ValueError:  # not there, or an array, whose `==` has no truth value
            return 0
        if _resumes(items, at + near, other, to):
            return near
        near += 1
    return 0


def _resumes(old: tuple[Any, ...], at: int, new: tuple[Any, ...], to: int) -> bool:
    count = min(_RUN, len(old) - at, len(new) - to)
    return count > 0 and _equal(old[at : at + count], new[to : to + count])


def _matching(old: tuple[Any, ...], at: int, new: tuple[Any, ...], to: int) -> int:
    """How many entries match from here on."""
    most, run, step, is_growing = min(len(old) - at, len(new) - to), 0, 1, True
    while step := min(step, most - run, _LONGEST_SLICE):
        if _equal(old[at + run : at + run + step], new[to + run : to + run + step]):
            run += step
            step = step * 8 if is_growing else step
        else:
            step, is_growing = step // 8 + (1 < step < 8), False
    return run


def _equal(a: tuple[Any, ...], b: tuple[Any, ...]) -> bool:
    try:
        return a == b
    except ValueError:
        return False
