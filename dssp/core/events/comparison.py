"""Looking inside a value that was replaced whole, with a bound on the work."""

import contextlib
from bisect import bisect_left
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

from msgspec.structs import asdict

from ..changes.array_edits import Cells, rows_of
from ..changes.edits import Op, expanded, list_index, resolve, same, shape_at
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES, is_array, is_list
from ..model.plain import fingerprint
from ..model.pointer import Path
from ..model.scalars import Shape
from ..model.shapes import JSON, Items, Record, required
from ..model.sizes import footprint, has_entries
from ..model.state import State

_MOST_STEPS = 10_000  # about 20 ms
_BYTES_PER_STEP = 200  # of a value that is encoded to be told from others
_NUMBERS_PER_STEP = 32  # of a list whose types alone are read
_CELLS_PER_STEP = 200  # of an array
_STEPS_TO_ENCODE = 4
_SHORT_LIST = 64
_NUMBERS = frozenset({int, float})


class TooLargeToCompare(Exception):
    pass


class Comparison:
    """Compares the values of one event. Parts that two values share cost nothing."""

    def __init__(self) -> None:
        self._steps = _MOST_STEPS

    def _spend(self, steps: int) -> None:
        self._steps -= steps
        if self._steps < 0:
            raise TooLargeToCompare

    def differ(self, old: Any, new: Any, deadband: float = 0.0) -> bool:
        """By more than moves of numbers within the deadband. True if they are too large to tell."""
        try:
            return self._differ(old, new, deadband)
        except TooLargeToCompare:
            return True

    def _differ(self, old: Any, new: Any, deadband: float) -> bool:
        if same(old, new):
            return False
        if type(old) in _NUMBERS and type(new) in _NUMBERS:
            try:
                return not abs(new - old) < deadband
            except OverflowError:  # an integer that no float can hold
                return True
        if not _alike(old, new):
            return True
        if is_array(new):
            self._spend(new.size // _CELLS_PER_STEP)
            return old.shape != new.shape or _cells_differ(old, new, deadband)
        if isinstance(new, State):
            old, new = asdict(old), asdict(new)
        if len(old) != len(new):
            return True
        self._spend(len(new))
        if isinstance(new, MAPPINGS):
            return any(self._differ(old.get(k, MISSING), v, deadband) for k, v in new.items())
        return any(self._differ(a, b, deadband) for a, b in zip(old, new, strict=True))

    def is_small(self, op: Op, reference: Any, deadband: float) -> bool:
        """Whether all that an operation sets is within the deadband of its value in a state."""
        last = resolve(reference, op.path)
        if op.kind == "edit" and isinstance(op.value, Cells) and is_array(last):
            with contextlib.suppress(IndexError):
                return not self.differ(last[tuple(op.value.index.T)], op.value.values, deadband)
        return op.kind == "replace" and not self.differ(last, op.value, deadband)

    def of_kinds(self, op: Op, root: Shape, kinds: Collection[str]) -> list[Op]:
        """What an operation did of these kinds: the operation itself, if it did nothing else."""
        if op.kind == "edit" and not isinstance(op.value, Cells):
            counts = {"remove": op.value.removed, "add": len(op.value.rows)}
            wanted_counts = [count for kind, count in counts.items() if kind in kinds]
            if sum(wanted_counts) in (0, sum(counts.values())):
                return [op] if any(wanted_counts) else []
            self._spend(sum(counts.values()))
            return [step for step in expanded([op]) if step.kind in kinds]
        if op.kind != "replace":
            return [op] if ("replace" if op.kind == "edit" else op.kind) in kinds else []
        if not (has_entries(op.old) or has_entries(op.value)):
            return [op] if "replace" in kinds else []
        shape = shape_at(root, op.path)
        steps = list(self._steps_between(shape or JSON, op.old, op.value, op.path, kinds))
        wanted = [step for step in steps if step.kind in kinds]
        return [op] if "replace" in kinds and len(wanted) == len(steps) else wanted

    def _steps_between(
        self, shape: Shape, old: Any, new: Any, path: Path, kinds: Collection[str]
    ) -> Iterator[Op]:
        if same(old, new):
            return
        if not _alike(old, new):
            if "replace" in kinds:
                yield Op("replace", path, new, old)
                return
            # Such as null becoming a list: the entries of each came or went with it.
            for before, after in ((old, _emptied(old)), (_emptied(new), new)):
                yield from self._steps_between(shape, before, after, path, kinds)
            return
        pairs: Iterator[tuple[str, Any, Any]]
        if _is_another_entry(shape, old, new, path):
            yield from (Op("remove", path, MISSING, old), Op("add", path, new, MISSING))
            return
        if is_list(new):
            if self._only_numbers_change(old, new):
                yield Op("replace", path, new, old)
                return
            pairs = self._paired_items(shape, old, new)
        else:
            if isinstance(new, State):
                old, new = asdict(old), asdict(new)
            self._spend(max(len(old), len(new)))
            pairs = ((key, old.get(key, MISSING), new.get(key, MISSING)) for key in {**old, **new})
        for key, before, after in pairs:
            if before is MISSING or after is MISSING:
                yield Op("add" if before is MISSING else "remove", (*path, key), after, before)
            elif before is not after:
                inner = shape.child(key) or JSON
                yield from self._steps_between(inner, before, after, (*path, key), kinds)

    def _only_numbers_change(self, old: Any, new: Any) -> bool:
        """A long list of numbers that keeps its length, such as a scan, has no other changes."""
        if is_array(new):
            return bool(old.shape == new.shape and new.size > _SHORT_LIST)
        if len(old) != len(new) or len(new) <= _SHORT_LIST:
            return False
        self._spend(len(new) // _NUMBERS_PER_STEP)
        return _NUMBERS.issuperset(map(type, old)) and _NUMBERS.issuperset(map(type, new))

    def _paired_items(
        self, shape: Shape, old: Sequence[Any], new: Sequence[Any]
    ) -> Iterator[tuple[str, Any, Any]]:
        """Each entry's index, as a patch would find it, and its values before and after.

        Entries are the same one if they have the same key or, with no key, are equal. Between
        those, entries with no key pair off in order.
        """
        self._spend(len(old) + len(new))
        if is_array(new):
            old, new = list(rows_of(old)), list(rows_of(new))
        items = required(shape)
        keys = items.keys if isinstance(items, Items) else ()
        if not keys:
            self._spend((footprint(old) + footprint(new)) // _BYTES_PER_STEP)
        olds, news = ([self._identity(each, keys) for each in entries] for entries in (old, new))
        matches = _matches(olds, news)
        if not keys:
            in_place = [(i, i) for i, (a, b) in enumerate(zip(olds, news, strict=False)) if a == b]
            matches = min(matches, in_place, key=lambda each: _edits(each, len(old), len(new)))
        i = j = 0
        for next_i, next_j in (*matches, (len(old), len(new))):
            while i < next_i or j < next_j:
                goes, comes = i < next_i, j < next_j and not (keys and i < next_i)
                yield str(j), old[i] if goes else MISSING, new[j] if comes else MISSING
                i, j = i + goes, j + comes
            if i < len(old):
                yield str(j), old[i], new[j]
            i, j = i + 1, j + 1

    def _identity(self, entry: Any, keys: Sequence[str]) -> Hashable:
        if type(entry) in _NUMBERS or type(entry) is str:
            return (entry,)
        self._spend(_STEPS_TO_ENCODE)
        return fingerprint([getattr(entry, key) for key in keys] if keys else entry)


def _alike(old: Any, new: Any) -> bool:
    """Whether both are containers of one sort."""
    if isinstance(new, State) or is_array(new):
        return type(old) is type(new)
    return any(isinstance(old, sort) and isinstance(new, sort) for sort in (MAPPINGS, SEQUENCES))


def _emptied(value: Any) -> Any:
    if is_array(value):
        return value[:0]
    return {} if isinstance(value, MAPPINGS) else () if isinstance(value, SEQUENCES) else value


def _is_another_entry(shape: Shape, old: Any, new: Any, path: Path) -> bool:
    """Whether an entry of a list has given its place to one with another key."""
    record = required(shape)
    keys = record.keys if isinstance(record, Record) and list_index(path[-1]) is not None else ()
    return any(getattr(old, key) != getattr(new, key) for key in keys)


def _cells_differ(old: Any, new: Any, deadband: float) -> bool:
    import numpy as np

    changed = (old != new) & ((old == old) | (new == new))  # NaN is the same as NaN
    if not deadband or new.dtype.kind == "b":
        return bool(changed.any())
    with np.errstate(all="ignore"):
        return not (abs(new[changed].astype(float) - old[changed]) < deadband).all()


def _matches(old: Sequence[Hashable], new: Sequence[Hashable]) -> list[tuple[int, int]]:
    """Indices of equal entries, rising in both lists. Unlike difflib, it is never quadratic."""
    if len(old) > len(new):
        return [(i, j) for j, i in _matches(new, old)]
    places: dict[Hashable, list[int]] = {}
    for j, entry in enumerate(new):
        places.setdefault(entry, []).append(j)
    matches, start = [], 0
    for i, entry in enumerate(old):
        found = places.get(entry, ())
        if (at := bisect_left(found, start)) < len(found):
            matches.append((i, found[at]))
            start = found[at] + 1
    return matches


def _edits(matches: Sequence[tuple[int, int]], old: int, new: int) -> int:
    """How many entries change, come or go around these matches, in lists of these lengths."""
    gaps = zip([(-1, -1), *matches], [*matches, (old, new)], strict=True)
    return sum(max(i - last_i, j - last_j) - 1 for (last_i, last_j), (i, j) in gaps)
