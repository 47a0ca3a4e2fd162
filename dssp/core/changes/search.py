"""Finding the entries of a collection that match a `where`."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

from ..model.faults import InvalidValue, suggest
from ..model.frozen import MAPPINGS, MISSING, SEQUENCES
from ..model.plain import plain
from ..model.pointer import Path, format_pointer, parse_pointer
from .draft import Draft
from .edits import resolve, shape_at


def equal(a: Any, b: Any) -> bool:
    """Equality of JSON values, in which true is not 1."""
    if isinstance(a, MAPPINGS) and isinstance(b, MAPPINGS):
        return len(a) == len(b) and all(equal(v, b.get(k, MISSING)) for k, v in a.items())
    if isinstance(a, SEQUENCES) and isinstance(b, SEQUENCES):
        return len(a) == len(b) and all(map(equal, a, b))
    return isinstance(a, bool) == isinstance(b, bool) and bool(a == b)


_TESTS: dict[str, Callable[[Any, Any], Any]] = {
    "eq": equal,
    "ne": lambda a, b: not equal(a, b),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "contains": operator.contains,
}


def _holds(value: Any, test: str, wanted: Any) -> bool:
    try:
        return value is not MISSING and bool(_TESTS[test](plain(value), wanted))
    except TypeError:  # an entry of another type does not match
        return False


def matching_keys(draft: Draft, path: Path, where: Mapping[str, Any]) -> list[str]:
    collection = draft.get(path)
    if not isinstance(collection, (*MAPPINGS, *SEQUENCES)):
        raise InvalidValue("this is not a collection", path=format_pointer(path))
    conditions = []
    for field, wanted in where.items():
        place = parse_pointer(field) if field[:1] in ("", "/") else (field,)
        if shape_at(draft.shape, (*path, "0", *place)) is None:
            raise InvalidValue("the entries have no such field").within("where", field)
        for test, value in wanted.items() if isinstance(wanted, MAPPINGS) else [("eq", wanted)]:
            if test not in _TESTS:
                problem = f'"{test}" is not a comparison{suggest(test, _TESTS)}'
                raise InvalidValue(problem).within("where", field)
            conditions.append((place, test, value))
    entries = collection.items() if isinstance(collection, MAPPINGS) else enumerate(collection)
    return [
        str(key)
        for key, entry in entries
        if all(_holds(resolve(entry, place), test, value) for place, test, value in conditions)
    ]
