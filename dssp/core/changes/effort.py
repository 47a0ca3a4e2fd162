"""Telling, before it is done, whether a request or a change is too much work for the event loop."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from ..model import generic
from ..model.faults import Fault
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES, is_array
from ..model.pointer import parse_pointer
from ..model.shapes import MAX_DEPTH
from ..model.sizes import is_large
from .draft import SMALL
from .edits import Op, resolve

_QUICK_OPERATIONS = 20  # of a JSON Patch, in which each may copy a long list


def is_heavy(state: Any, request: Any) -> bool:
    """Whether a generic request, or the part of the state that it reads, is large."""
    given = getattr(request, "fields", None) or getattr(request, "patch", None)
    read: list[Any] = []
    if isinstance(request, generic.ReplaceState):
        read = [state]
    elif isinstance(request, generic.UpdateFields) and isinstance(given, MAPPINGS):
        for name, value in given.items():
            old = getattr(state, name, None) if type(name) is str else None
            if type(value) not in SMALL or type(old) not in SMALL:
                read.append(old)
                if len(read) > 100:
                    return True
        if not read:  # the usual request, of numbers
            return False
    elif isinstance(request, generic.MergePatch):
        read = list(itertools.islice(_overwritten(state, given), 1000))
    elif isinstance(request, generic.Patch) and isinstance(request.operations, SEQUENCES):
        if len(request.operations) > _QUICK_OPERATIONS:
            return True
        steps = (step for step in request.operations if isinstance(step, MAPPINGS))
        read = [_at(state, step.get(name)) for step in steps for name in ("path", "from")]
    elif not isinstance(request, generic.AddEntry):
        read = [_at(state, getattr(request, "path", None))]
    # An array in the request may be meant for a list, which takes it number by number.
    return is_large(request) or is_large(read, binary=True)


def _overwritten(old: Any, patch: Any, depth: int = 0) -> Iterator[Any]:
    """The values that a merge patch replaces or removes."""
    if not isinstance(patch, MAPPINGS) or old is MISSING or depth > MAX_DEPTH:
        yield old
        return
    for key, part in patch.items():
        yield from _overwritten(resolve(old, (key,)), part, depth + 1)


def _at(state: Any, pointer: Any) -> Any:
    with contextlib.suppress(Fault):  # the write itself says what is wrong with it
        return resolve(state, parse_pointer(pointer)) if isinstance(pointer, str) else None
    return None


def copied_bytes(state: Any, ops: Sequence[Op]) -> int:
    """The size of the lists, arrays and dicts that applying or undoing operations copies."""
    places = {op.path if op.kind == "edit" else op.path[:-1] for op in ops}
    total = 0
    for path in {place[:depth] for place in places for depth in range(1, len(place) + 1)}:
        if is_array(value := resolve(state, path)):
            total += value.nbytes
        elif isinstance(value, list | tuple | dict):
            total += len(value) * (40 if isinstance(value, dict) else 8)
    return total
