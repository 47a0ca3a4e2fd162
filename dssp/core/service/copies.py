"""Keeping a JSON copy of another service's state, at a cost that follows each change."""

from collections.abc import Sequence
from typing import Any

from ..changes.draft import Draft
from ..changes.edits import Op, expanded, resolve
from ..changes.effort import copied_bytes
from ..events.event import Event
from ..model.aside import aside_if
from ..model.derive import record_of
from ..model.faults import UnknownEntry
from ..model.frozen import MAPPINGS, MISSING
from ..model.plain import plain
from ..model.pointer import Path, parse_pointer
from ..model.sizes import is_large
from .service import Service, keys_of

_MOST_STEPS = 256  # each copies the lists on its way, so more are done as one comparison
_QUICK_BYTES = 4 * 2**20  # of lists, copied in about 10 ms


async def copy_entry(
    service: Service[Any], path: Sequence[str | int], source: Any, pointer: str = ""
) -> None:
    """`service.put_entry(path, to_json(source, pointer))`, prepared in a thread if it is large.

    If `source` is an event, the entry must be a copy as of the watch's previous event, and only
    the change is copied.
    """
    place, inside, ops = keys_of(path), parse_pointer(pointer), None
    if isinstance(source, Event):
        source, ops = source.state, _under(inside, source.ops)
    if (value := resolve(source, inside)) is MISSING:
        raise UnknownEntry("there is no such entry", path=pointer)
    while True:
        state = service.state
        shown = resolve(state, place)
        copy = _Copy(state, place, value, None if shown is MISSING else ops)
        changes = await aside_if(copy.is_heavy(), copy.changes)
        if resolve(service.state, place) is shown:
            break
        ops = None  # the service has changed the entry meanwhile
    service._dssp_runtime.edit("Prepared", (copy.entry, changes))


def _under(inside: Path, ops: Sequence[Op]) -> list[Op] | None:
    """The operations as seen from a path, or None if they are many or not all lie within it."""
    depth = len(inside)
    if len(ops) > _MOST_STEPS or any(op.path[:depth] != inside for op in ops):
        return None
    if any(len(op.path) == depth and op.kind != "edit" for op in ops):
        return None
    return [op._replace(path=op.path[depth:]) for op in ops]


class _Copy:
    """One update of a copy. `entry` is the deepest entry of a mapping that holds all of it."""

    def __init__(self, state: Any, place: Path, value: Any, ops: Sequence[Op] | None) -> None:
        self._state, self.entry, self._value = state, place, value
        for keys in zip(*(op.path for op in ops or ()), strict=False):
            if len(set(keys)) > 1 or not isinstance(resolve(state, self.entry), MAPPINGS):
                break
            self.entry, self._value = (*self.entry, keys[0]), resolve(self._value, keys[:1])
        self._steps: list[Op] | None = None
        is_small = ops is not None and not is_large([op[2:] for op in ops])
        if is_small and len(steps := expanded(ops or ())) <= _MOST_STEPS:
            self._steps = [op._replace(path=(*place, *op.path)) for op in steps]

    def is_heavy(self) -> bool:
        if self._steps is None:
            return is_large([self._value, resolve(self._state, self.entry)])
        return len(self._steps) * copied_bytes(self._state, self._steps) > _QUICK_BYTES

    def changes(self) -> list[Op]:
        draft = Draft(record_of(type(self._state)), self._state)
        for kind, path, value, _ in self._steps or ():
            if kind == "remove":
                draft.remove(path)
            else:
                (draft.add if kind == "add" else draft.update)(path, plain(value))
        if self._steps is None and self._value is not MISSING:
            draft.upsert(self.entry, plain(self._value))
        elif self._steps is None and resolve(self._state, self.entry) is not MISSING:
            draft.remove(self.entry)
        draft.compact(since=0, base=self._state)
        return draft.ops
