"""A state class from a recorded JSON Schema, for services whose own class is not here."""

import types
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any

from ..core.model.state import Field, State

_SCALARS = {"boolean": bool, "integer": int, "number": float, "string": str}


def state_class(base: type[State], schema: Mapping[str, Any]) -> type[State]:
    """`base`, with whatever other fields the schema has."""
    fields = {
        name: _annotation(field)
        for name, field in schema.get("properties", {}).items()
        if name not in base.__struct_fields__
    }
    if not fields:
        return base
    name = schema.get("title", "Recorded") if base is State else base.__name__
    body = {"__annotations__": fields, "__module__": __name__}
    return types.new_class(name, (base,), exec_body=lambda namespace: namespace.update(body))


def _annotation(schema: Mapping[str, Any]) -> Any:
    given = schema.get("type", [])
    names = [given] if isinstance(given, str) else given
    hint = _type(names[0], schema) if names else Any
    if "null" in names and hint is not Any:
        hint = hint | None
    return Annotated[hint, Field(unit=schema.get("x-unit"), doc=schema.get("description"))]


def _type(name: str, schema: Mapping[str, Any]) -> Any:
    if schema.get("format") == "date-time":
        return datetime
    if name == "array":
        return types.GenericAlias(tuple, (_annotation(schema.get("items", {})), ...))
    if name == "object" and "properties" in schema:
        return state_class(State, schema)
    if name == "object":
        entry = schema.get("additionalProperties")
        return types.GenericAlias(
            Mapping, (str, _annotation(entry) if isinstance(entry, dict) else Any)
        )
    return _SCALARS.get(name, Any)
