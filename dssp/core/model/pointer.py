"""JSON Pointers (RFC 6901), held as tuples of keys."""

import re
from collections.abc import Iterable

from .faults import InvalidValue, escape_key

Path = tuple[str, ...]

_BAD_ESCAPE = re.compile("~(?![01])")


def format_pointer(path: Iterable[str]) -> str:
    return "".join(["/" + escape_key(key) for key in path])


def parse_pointer(pointer: str) -> Path:
    if not pointer:
        return ()
    if pointer[0] != "/":
        raise InvalidValue(f'a path starts with "/", as in "/{pointer[:80]}"')
    keys = pointer[1:].split("/")
    if "~" not in pointer:
        return tuple(keys)
    if _BAD_ESCAPE.search(pointer):
        raise InvalidValue(f'in the path "{pointer[:80]}", "~" must be written "~0"')
    return tuple(key.replace("~1", "/").replace("~0", "~") for key in keys)
