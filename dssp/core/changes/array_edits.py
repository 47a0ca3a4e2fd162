"""Changes inside a numpy array, found and applied by numpy however many cells they touch."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..model.arrays import adopt, frozen

#: As JSON Patch, one operation takes about as much as this many cells.
_CELLS_PER_STEP = 16
_SMALLEST = 64  # an array with no more cells goes whole
_MOST_CANDIDATES = 3
_MOST_SEARCHED = 32 * 1024  # bytes, which take less time than the first few calls to numpy


class Cells(NamedTuple):
    """`array[*index.T] = values`. An index has a number for each axis, or one to name a row."""

    index: Any
    values: Any


class Rows(NamedTuple):
    """`array[start : start + removed] = rows`, as in a list."""

    start: int
    removed: int
    rows: Any


Edit = Cells | Rows
Found = list[tuple[Edit, Edit]]  # each edit, with the one that undoes it


def edits_between(old: Any, new: Any) -> Found | None:
    """What turns one array into another of its dtype, or None if the new one should go whole."""
    if old.shape[1:] != new.shape[1:]:
        return None
    if min(old.size, new.size) <= _SMALLEST:
        return [] if old.shape == new.shape and old.tobytes() == new.tobytes() else None
    is_quick = new.ndim == 1 and new.nbytes <= _MOST_SEARCHED
    if is_quick and _are_unrelated(old.tobytes(), new.tobytes(), new.itemsize):
        return None
    # As unsigned integers, so that NaN equals NaN.
    a, b = (array.view(f"u{array.itemsize}").reshape(len(array), -1) for array in (old, new))
    found = _after_dropping(old, new, a, b, 0)
    if found is None and len(a) != len(b):
        found = _spliced(old, new, a, b)
    if found is None:
        tries = (_after_dropping(old, new, a, b, dropped) for dropped in _slides(a, b))
        found = next(filter(None, tries), None)
    if found is None:  # a window that takes new rows at its start is the same, undone
        tries = (_after_dropping(new, old, b, a, dropped) for dropped in _slides(b, a))
        if backwards := next(filter(None, tries), None):
            found = [(undo, edit) for edit, undo in reversed(backwards)]
    return found


def _are_unrelated(old: bytes, new: bytes, cell: int) -> bool:
    """Whether a sample of the new cells were nowhere near, as in a new scan."""
    step, reach = len(new) // (7 * cell) * cell, len(new) // _CELLS_PER_STEP + 2 * cell
    for at in range(step, 7 * step, step):
        if old.find(new[at : at + 2 * cell], max(at - reach, 0), at + reach) >= 0:
            return False
    return True


def _after_dropping(old: Any, new: Any, a: Any, b: Any, dropped: int) -> Found | None:
    """The edits if the first rows have gone, the next stay but for some cells, and more follow."""
    kept = min(len(a) - dropped, len(b))
    cut, added = len(a) - dropped - kept, len(b) - kept
    room = b.size - _CELLS_PER_STEP * (dropped + cut + added) - added * b.shape[1]
    a, b = a[dropped : dropped + kept].ravel(), b[:kept].ravel()
    stride = a.size // 61 | 1
    if room <= 0 or (a[::stride] != b[::stride]).sum() > 0.75 * (a.size / stride):
        return None
    found = _changed_cells(old[dropped : dropped + kept], new[:kept], a != b, room)
    if found is not None and dropped:
        found.insert(0, _rows(0, old[:dropped], new[:0]))
    if found is not None and (cut or added):
        found.append(_rows(kept, old[dropped + kept :], new[kept:]))
    return found


def _changed_cells(old: Any, new: Any, differs: Any, room: int) -> Found | None:
    import numpy as np

    cells = np.flatnonzero(differs)
    if not cells.size:
        return []
    width, rows = old[0].size, cells[:0]
    if old.ndim > 1:  # a row goes whole once that is shorter than naming its cells
        counts = np.bincount(row_of := cells // width)
        is_dense = counts * _CELLS_PER_STEP > _CELLS_PER_STEP + width
        rows, cells = np.flatnonzero(is_dense), cells[~is_dense[row_of]]
    if _CELLS_PER_STEP * (len(rows) + len(cells)) + len(rows) * width > room:
        return None
    found: Found = []
    for axes in ((rows,), np.unravel_index(cells, old.shape)):
        if axes[0].size:
            index = adopt(np.stack(axes, 1).astype("uint32"))
            found.append((Cells(index, adopt(new[axes])), Cells(index, adopt(old[axes]))))
    return found


def _rows(start: int, removed: Any, added: Any) -> tuple[Edit, Edit]:
    return Rows(start, len(removed), frozen(added)), Rows(start, len(added), frozen(removed))


def _spliced(old: Any, new: Any, a: Any, b: Any) -> Found | None:
    """The one edit, if rows were inserted or deleted in one place."""
    common, grown = min(len(a), len(b)), len(b) - len(a)
    removed, added = max(-grown, 0), max(grown, 0)
    if _CELLS_PER_STEP * abs(grown) + added * b.shape[1] > b.size:
        return None
    start = int((a[:common] != b[:common]).argmax()) // b.shape[1]
    if (a[start + removed :] != b[start + added :]).any():
        return None
    return [_rows(start, old[start : start + removed], new[start : start + added])]


def _slides(a: Any, b: Any) -> Iterator[int]:
    """How far a sliding window may have moved: where the old array has the new one's first row."""
    column = b.shape[1] // 2
    reach = min(len(a) // 2, b.size // (2 * _CELLS_PER_STEP + b.shape[1]))
    starts = (a[1:reach, column] == b[0, column]).nonzero()[0] + 1
    if starts.size and (later := min(len(a) - reach, len(b)) - 1) > 0:
        for probe in (later, later // 2):
            starts = starts[(a[starts + probe] == b[probe]).all(axis=1)]
        yield from starts[:_MOST_CANDIDATES].tolist()


def with_edit(array: Any, edit: Edit) -> Any:
    """Apply an edit to a copy that is its caller's own, in place if its length stays."""
    import numpy as np

    if isinstance(edit, Cells):
        array[tuple(edit.index.T)] = edit.values
        return array
    if not len(array):
        return edit.rows.copy()
    return np.concatenate([array[: edit.start], edit.rows, array[edit.start + edit.removed :]])


def rows_of(array: Any) -> Any:
    """Its rows, or its numbers as Python's own."""
    return array.tolist() if array.ndim == 1 else array
