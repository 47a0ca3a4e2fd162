"""Reading a state whose type the reader does not know."""

from typing import Any

from ..model.faults import UnknownEntry
from ..model.frozen import MISSING
from ..model.plain import plain
from ..model.pointer import parse_pointer
from .edits import resolve


def to_json(value: Any, path: str = "") -> Any:
    """A state, a message or a part of one as plain JSON values. `path` is a JSON Pointer."""
    found = resolve(value, parse_pointer(path))
    if found is MISSING:
        raise UnknownEntry("there is no such entry", path=path)
    return plain(found)
