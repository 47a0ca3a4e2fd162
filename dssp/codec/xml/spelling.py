"""How values and the parts of collections are spelled in XML. The writer and the XSD agree here."""

import base64
import enum
import math
from collections.abc import Callable
from typing import Any

from ...core.model.frozen import Secret
from ...core.model.scalars import Boolean, Bytes, Choice, Float, Integer, Shape, Text, Timestamp
from ...core.model.shapes import Items, Json, Record, required
from .. import json

XSI = "http://www.w3.org/2001/XMLSchema-instance"
ENTRY, KEY, VALUE = "Entry", "Key", "Value"

XSD_TYPES: dict[type[Shape], str] = {
    Boolean: "boolean",
    Integer: "long",
    Float: "double",
    Text: "string",
    Bytes: "base64Binary",
    Timestamp: "dateTime",
    Choice: "string",
    Json: "string",
}
# The names that .NET, and so MRDS, gives to the items of a list of plain values.
_ITEM_NAMES = {Boolean: "boolean", Integer: "int", Float: "double", Text: "string"}


def item_name(items: Items) -> str:
    item = required(items.item)
    if items.field.item:
        return items.field.item
    return item.element if isinstance(item, Record) else _ITEM_NAMES.get(type(item), "Item")


def escape(text: str) -> str:
    # A parser turns a bare carriage return into a line feed.
    return (
        text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("\r", "&#13;")
    )


def quote(text: str) -> str:
    """Text as the value of an attribute."""
    return '"' + escape(text).replace('"', "&quot;") + '"'


def _float(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "NaN" if value != value else "INF" if value > 0 else "-INF"


def choice(value: Any) -> str:
    value = value.value if isinstance(value, enum.Enum) else value
    return value if isinstance(value, str) else json.encode(value).decode()


SPELLINGS: dict[type[Shape], Callable[[Any], str]] = {
    Boolean: lambda value: "true" if value else "false",
    Integer: str,
    Float: _float,
    Text: lambda value: Secret.MASK if value and type(value) is Secret else value,
    Bytes: lambda value: base64.b64encode(value).decode(),
    Timestamp: lambda value: value.isoformat().replace("+00:00", "Z"),
    Choice: choice,
    Json: lambda value: json.encode(value).decode(),
}
