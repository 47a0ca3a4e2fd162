"""Looks up fields and their types in the JSON Schema that a service gives."""

from collections.abc import Iterable, Mapping
from typing import Any

Schema = Mapping[str, Any]


def types_of(schema: Schema) -> list[str]:
    """The real type, then "null" and the like. Empty for any JSON."""
    types = schema.get("type", [])
    return [types] if isinstance(types, str) else list(types)


def type_of(schema: Schema) -> str | None:
    return next(iter(types_of(schema)), None)


def child_of(schema: Schema, key: str) -> Schema:
    """The schema of a field or an entry; empty if nothing is known about it."""
    if parts := schema.get("prefixItems"):
        return dict(parts[int(key)]) if key.isdecimal() and int(key) < len(parts) else {}
    if types_of(schema)[:1] != ["array"] and "array" in types_of(schema):
        return schema  # inside an array with any number of axes
    child = (
        schema.get("properties", {}).get(key)
        or schema.get("items")
        or schema.get("additionalProperties")
    )
    return child if isinstance(child, Mapping) else {}


def schema_at(schema: Schema, path: Iterable[str]) -> Schema:
    for key in path:
        schema = child_of(schema, key)
    return schema
