"""Checks a manifest's tables against the declared keys, finding every mistake."""

from functools import cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta
from msgspec import inspect as types

from dssp.manifest.environment import Unresolved, Untyped
from dssp.manifest.problems import Place, Problems, dotted, suggest

_INVALID: Any = object()
_LIMITS = {"ge": "at least", "gt": "above", "le": "at most"}
_KINDS = {
    types.StrType: "a string",
    types.IntType: "a whole number",
    types.FloatType: "a number",
    types.BoolType: "true or false",
    types.ListType: "a list",
    types.DictType: "a table",
    types.StructType: "a table",
}


def read_table(kind: type, table: Any, place: Place, problems: Problems) -> dict[str, Any]:
    """The keys of `table` that are right for a `kind`. Each of the others is reported."""
    known = _types(kind)
    valid = {}
    for key, value in table.items():
        if key not in known:
            where = f"{_label(place)}: " if place.key else ""
            hint = suggest(key, known, "Keys here")
            problems.error(place / key, f'{where}unknown key "{key}".{hint}')
        elif (checked := _read(known[key], value, place / key, problems)) is not _INVALID:
            valid[key] = checked
    return valid


@cache
def _types(kind: type) -> dict[str, types.Type]:
    info = types.type_info(kind)
    assert isinstance(info, types.StructType)
    return {field.name: field.type for field in info.fields}


def _read(expected: types.Type, value: Any, place: Place, problems: Problems) -> Any:
    """Walks by hand because msgspec stops at the first mistake. A table stays a dict."""
    if isinstance(value, Unresolved):
        return _INVALID
    choices = _choices(expected)
    for choice in choices:
        if (found := _read_as(choice, value, place, problems)) is not _INVALID:
            return found
    wanted = " or ".join(filter(None, map(_describe, choices)))
    words = [str(v) for c in choices for v in getattr(c, "values", ())]
    hint = suggest(value, words) if isinstance(value, str) else ""
    problems.error(place, f"{_label(place)}: expected {wanted}.{hint}")
    return _INVALID


def _choices(expected: types.Type) -> list[types.Type]:
    if isinstance(expected, types.Metadata):
        return _choices(expected.type)
    if isinstance(expected, types.UnionType):
        return [choice for member in expected.types for choice in _choices(member)]
    return [expected]


def _read_as(expected: types.Type, value: Any, place: Place, problems: Problems) -> Any:
    match expected, value:
        case (types.AnyType(), _):
            return value
        case (types.StrType(), str()):
            return value if isinstance(value, Untyped) else value.strip()
        case (types.LiteralType(values=values), str() | int()) if value in values:
            return value
        case (types.BoolType() | types.IntType() | types.FloatType(), _):
            return _read_scalar(expected, value)
        case (types.StructType(cls=kind), dict()):
            return read_table(kind, value, place, problems)
        case (types.DictType(value_type=each), dict()):
            items = {k: _read(each, v, place / k, problems) for k, v in value.items()}
            return {key: item for key, item in items.items() if item is not _INVALID}
        case (types.ListType(item_type=each), list()):
            read = [_read(each, item, place / n, problems) for n, item in enumerate(value)]
            return [item for item in read if item is not _INVALID]
    return _INVALID


def _read_scalar(expected: types.Type, value: Any) -> Any:
    kind: Any = bool
    if isinstance(expected, types.IntType | types.FloatType):
        number = int if isinstance(expected, types.IntType) else float
        limits = {name: getattr(expected, name) for name in _LIMITS}
        kind = Annotated[number, Meta(**limits)]
    try:
        if isinstance(value, Untyped):
            return msgspec.convert(value.strip(), kind, strict=False)
        return msgspec.convert(value, kind)
    except msgspec.ValidationError:
        return _INVALID


def _describe(expected: types.Type) -> str:
    if isinstance(expected, types.LiteralType):
        return " or ".join(msgspec.json.encode(value).decode() for value in expected.values)
    limits = [
        f"{words} {limit}"
        for name, words in _LIMITS.items()
        if (limit := getattr(expected, name, None)) is not None
    ]
    return ", ".join([_KINDS.get(type(expected), ""), *limits])


def _label(place: Place) -> str:
    in_service = len(place.key) > 1 and place.key[0] == "services"
    return dotted(place.key[1:] if in_service else place.key)
