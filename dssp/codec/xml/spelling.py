"""How values and the parts of collections are spelled in XML. Reader, writer and XSD agree here."""

import base64
import enum
import math
import re
from collections.abc import Callable
from typing import Any

from ...core.model.frozen import Secret
from ...core.model.scalars import Boolean, Bytes, Choice, Float, Integer, Shape, Text, Timestamp
from ...core.model.shapes import Collection, Fixed, Items, Json, Record, required
from .. import json

XSI = "http://www.w3.org/2001/XMLSchema-instance"
ENTRY, KEY, VALUE = "Entry", "Key", "Value"
SHAPE, VALUES = "Shape", "Values"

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
BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
INTEGER = re.compile(r"[-+]?[0-9]{1,40}")
_FINITE = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# XML Schema spells these INF and NaN, zeep inf and nan, and .NET sometimes Infinity.
_NON_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def item_name(items: Items) -> str:
    item = required(items.item)
    if items.field.item:
        return items.field.item
    return item.element if isinstance(item, Record) else _ITEM_NAMES.get(type(item), "Item")


def part_names(fixed: Fixed) -> list[str]:
    """As in .NET's Tuple. In XML Schema, parts of different types cannot share a name."""
    return [f"Item{number + 1}" for number in range(len(fixed.items))]


def may_be_empty(part: Shape) -> bool:
    """Whether a tuple's part may be left out, as zeep does with an element that it read empty."""
    return isinstance(part, Text | Bytes | Collection | Record)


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
    Json: lambda value: json.encode_large(value).decode(),
}


def _read_integer(text: str) -> int:
    if not INTEGER.fullmatch(text.strip()):
        raise ValueError(text)
    return int(text)


def _read_float(text: str) -> float:
    text = text.strip()
    if _FINITE.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    if _NON_FINITE.fullmatch(text):
        return float(text)
    raise ValueError(text)


#: Each raises a KeyError or a ValueError for text that is not of its type.
READINGS: dict[type[Shape], Callable[[str], Any]] = {
    Boolean: lambda text: BOOLEANS[text.strip().lower()],
    Integer: _read_integer,
    Float: _read_float,
}
