"""State classes made from a service's JSON Schema, for a service whose own class is not here."""

import types
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any

from ..core.model.arrays import DTYPES
from ..core.model.state import Field, State

_SCALARS = {"boolean": bool, "integer": int, "number": float, "string": str}


def state_class(base: type[State], schema: Mapping[str, Any]) -> type[State]:
    """`base`, with whatever other fields a recorded JSON Schema has."""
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
    is_mixed = "enum" in schema and len(set(names) - {"null"}) > 1
    hint = _type(names[0], schema) if names and not is_mixed else Any
    if "null" in names and hint is not Any:
        hint = hint | None
    return Annotated[hint, Field(unit=schema.get("x-unit"), doc=schema.get("description"))]


def _type(name: str, schema: Mapping[str, Any]) -> Any:
    if schema.get("format") == "date-time":
        return datetime
    if schema.get("contentEncoding") == "base64":
        return bytes
    if "x-dtype" in schema:
        return _array(schema["x-dtype"], schema.get("x-shape"))
    if "prefixItems" in schema:
        return types.GenericAlias(tuple, tuple(map(_annotation, schema["prefixItems"])))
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


def _array(dtype: str, lengths: list[int | None] | None) -> Any:
    import numpy as np

    if dtype not in DTYPES:
        raise TypeError(f"an array cannot have the dtype {dtype!r}")
    array = types.GenericAlias(
        np.ndarray, (Any, types.GenericAlias(np.dtype, np.dtype(dtype).type))
    )
    return Annotated[array, Field(shape=tuple(lengths) if lengths else None)]
