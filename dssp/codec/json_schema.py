"""JSON Schema (2020-12) of states and messages, as their JSON spells them."""

import functools
import inspect
import itertools
import math
import re
from typing import Any

from ..core.model import generic
from ..core.model.arrays import Array
from ..core.model.messages import Command, Media, Move, Stop
from ..core.model.plain import plain
from ..core.model.scalars import Boolean, Bytes, Choice, Float, Integer, Shape, Text, Timestamp
from ..core.model.shapes import Entries, Fixed, Items, Member, Nullable, Record, holds
from ..core.model.sizes import is_large
from ..core.service.contract import Operation, ServiceType

Schema = dict[str, Any]

DIALECT = "https://json-schema.org/draft/2020-12/schema"
JSON_PATCH_SCHEMA: Schema = {
    "type": "array",
    "items": {
        "type": "object",
        "required": ["op", "path"],
        "properties": {
            "op": {"type": "string", "enum": ["add", "remove", "replace", "move", "copy", "test"]},
            "path": {"type": "string"},
            "from": {"type": "string"},
            "value": {},
        },
    },
}

_SCALARS: dict[type[Shape], Schema] = {
    Boolean: {"type": "boolean"},
    Text: {"type": "string"},
    Bytes: {"type": "string", "contentEncoding": "base64"},
    Timestamp: {"type": "string", "format": "date-time"},
}
_JSON_TYPES = {str: "string", bool: "boolean", int: "integer", float: "number", type(None): "null"}
_KINDS = ((Stop, "stop"), (Move, "move"), (Command, "command"))


class Schemas:
    """Makes the schemas of one document, which share `definitions`, found under `prefix`.

    With `inline`, a struct is written out where it is used, unless it contains itself.
    """

    def __init__(self, prefix: str = "#/$defs/", *, inline: bool = True) -> None:
        self.definitions: dict[str, Schema] = {}
        self._prefix = prefix
        self._inline = inline
        self._names: dict[Record, str] = {}
        self._enclosing: set[Record] = set()

    def of(self, shape: Shape) -> Schema:
        if isinstance(shape, Nullable):
            return _or_null(self.of(shape.inner))
        if isinstance(shape, Record):
            inline = self._inline and shape not in self._enclosing
            return self._struct(shape) if inline else self._reference(shape)
        if isinstance(shape, Items):
            return {"type": "array", "items": self.of(shape.item)}
        if isinstance(shape, Entries):
            return {"type": "object", "additionalProperties": self.of(shape.item)}
        if isinstance(shape, Fixed):
            parts = [self.of(part) for part in shape.items]
            return {"type": "array", "prefixItems": parts, **_exactly(len(parts))}
        if isinstance(shape, Array):
            return self._array(shape)
        if isinstance(shape, Integer | Float):
            return _number(shape)
        if isinstance(shape, Choice):
            return _choice(shape)
        return dict(_SCALARS.get(type(shape), {}))

    def request(self, kind: ServiceType, operation: Operation) -> Schema:
        if operation.cls is generic.ReplaceState:
            return self.of(kind.state)
        if operation.cls is generic.UpdateFields:
            return self._partial(kind.state)
        if operation.cls is generic.Patch:
            properties = {"operations": JSON_PATCH_SCHEMA}
            return {**self._struct(operation.request), "properties": properties}
        return self.of(operation.request)

    def reply(self, kind: ServiceType, operation: Operation) -> Schema | None:
        shape = kind.state if operation.cls is generic.Get else operation.reply
        return None if shape is None else self.of(shape)

    def _array(self, shape: Array) -> Schema:
        schema = self.of(shape.cell)
        if shape.lengths is None:
            return {"type": "array", "items": self._nested(schema, shape), "x-dtype": shape.dtype}
        for length in reversed(shape.lengths):
            schema = {"type": "array", "items": schema, **_exactly(length)}
        return {**schema, "x-dtype": shape.dtype, "x-shape": list(shape.lengths)}

    def _nested(self, cell: Schema, shape: Array) -> Schema:
        """A number, or lists of them to any depth."""
        types = cell["type"] if isinstance(cell["type"], list) else [cell["type"]]
        for number in itertools.count(1):
            name = f"{shape.dtype}.{number}"
            schema = {**cell, "type": [*types, "array"], "items": {"$ref": self._prefix + name}}
            if self.definitions.setdefault(name, schema) == schema:
                break
        return schema

    def _reference(self, record: Record) -> Schema:
        if record not in self._names:
            name = stem = re.sub(r"[^A-Za-z0-9_]", "_", record.cls.__name__)
            while name in self.definitions:
                name = f"{stem}.{len(self.definitions)}"
            self._names[record] = name
            self.definitions[name] = {}  # holds the name while its members are described
            self.definitions[name] = self._struct(record)
        return {"$ref": self._prefix + self._names[record]}

    def _struct(self, record: Record) -> Schema:
        enclosing, self._enclosing = self._enclosing, {*self._enclosing, record}
        schema: Schema = {
            "title": record.cls.__name__,
            "type": "object",
            "properties": {name: self._member(member) for name, member in record.members.items()},
            "additionalProperties": False,
        }
        self._enclosing = enclosing
        if record.cls.__doc__:
            schema["description"] = inspect.cleandoc(record.cls.__doc__)
        if needed := [m.name for m in record.members.values() if m.make_default is None]:
            schema["required"] = needed
        return schema

    def _partial(self, record: Record) -> Schema:
        """The fields of an Update: any of those that are writable, or may hold some that are."""
        properties = {
            name: {"type": "object"} if isinstance(member.shape, Record) else self.of(member.shape)
            for name, member in record.members.items()
            if member.field.writable
            or (member.field.writable is None and isinstance(member.shape, Record))
        }
        return {"type": "object", "properties": properties, "additionalProperties": False}

    def _member(self, member: Member) -> Schema:
        field, schema = member.field, self.of(member.shape)
        marks = {
            "description": field.doc,
            "x-unit": field.unit,
            "x-writable": field.writable,
            "x-live": field.live,
            "x-once": field.once,
            "x-unique": field.unique,
            "writeOnly": field.secret,
        }
        schema.update({key: value for key, value in marks.items() if value is not None})
        if member.make_default is not None and not field.secret:
            default = member.default()
            if not (holds(member.shape, Array) and is_large(default)):
                schema["default"] = plain(default)
        return schema


def _exactly(length: int | None) -> Schema:
    return {} if length is None else {"minItems": length, "maxItems": length}


def _or_null(schema: Schema) -> Schema:
    if "$ref" in schema:
        return {"anyOf": [schema, {"type": "null"}]}
    if "enum" in schema and None not in schema["enum"]:
        schema["enum"].append(None)
    if "type" in schema:
        types = schema["type"] if isinstance(schema["type"], list) else [schema["type"]]
        schema["type"] = list(dict.fromkeys([*types, "null"]))
    return schema


def _number(shape: Integer | Float) -> Schema:
    field = shape.field
    schema: Schema = {"type": "integer" if isinstance(shape, Integer) else "number"}
    if isinstance(shape, Float) and not field.finite:
        unbounded = shape.low == -math.inf and shape.high == math.inf
        allowed = {
            "NaN": unbounded or field.live,
            "Infinity": shape.high == math.inf,
            "-Infinity": shape.low == -math.inf,
        }
        if words := "|".join(word for word, fits in allowed.items() if fits):
            schema = {"type": ["number", "string"], "pattern": f"^({words})$"}
    # The shape's own limits: in a float32 array, 0.1 is a little more than 0.1.
    low = shape.low if field.gt is None else field.ge
    bounds = {"minimum": low, "exclusiveMinimum": field.gt, "maximum": shape.high}
    schema.update({k: v for k, v in bounds.items() if v is not None and math.isfinite(v)})
    return {**schema, "x-unit": field.unit} if field.unit else schema


def _choice(shape: Choice) -> Schema:
    types = list(dict.fromkeys(_JSON_TYPES[type(value)] for value in shape.choices))
    return {"type": types[0] if len(types) == 1 else types, "enum": list(shape.choices)}


def offered(kind: ServiceType) -> list[Operation]:
    """The operations of a service, but for generic writes that could change nothing."""
    return [
        operation
        for operation in kind.operations.values()
        if kind.writable or not (operation.generic and operation.verb.generates_event)
    ]


def is_media(operation: Operation) -> bool:
    """Whether a GET of this operation gives the reply's own bytes."""
    reply = operation.reply
    return operation.verb.safe and isinstance(reply, Record) and issubclass(reply.cls, Media)


@functools.cache
def service_schema(kind: ServiceType) -> Schema:
    """The schema of a service's state, which also lists its contracts and its messages."""
    schemas = Schemas()
    messages = {
        operation.name: {
            "verb": operation.verb.name,
            "kind": _kind(operation),
            "safe": operation.verb.safe,
            "media": is_media(operation),
            "description": operation.doc,
            "request": schemas.request(kind, operation),
            "reply": schemas.reply(kind, operation),
        }
        for operation in offered(kind)
    }
    contracts = {"contract": kind.contract, "contracts": list(kind.contracts)}
    schema = {"$schema": DIALECT, **schemas.of(kind.state), **contracts, "messages": messages}
    return {**schema, "$defs": schemas.definitions} if schemas.definitions else schema


def _kind(operation: Operation) -> str:
    names = (name for base, name in _KINDS if issubclass(operation.cls, base))
    return next(names, "generic" if operation.generic else "message")
