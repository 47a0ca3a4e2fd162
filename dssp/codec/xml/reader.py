"""XML elements as JSON-like values for `Shape.load`. Readers are compiled once for each shape.

Fields are matched by local name, in any order. Whatever is absent is left out of the value.
"""

import contextlib
import enum
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from ...core.model.faults import Fault, InvalidValue, suggest
from ...core.model.scalars import Boolean, Bytes, Choice, Float, Integer, Shape, Text, Timestamp
from ...core.model.shapes import JSON, Entries, Items, Json, Member, Record, required
from .. import json
from .parser import Element, XmlError, local_name
from .spelling import ENTRY, KEY, VALUE, XSI, choice, item_name

Unknown = Callable[[Element], None]
Reader = Callable[[Element, Unknown | None], Any]

_JSON_DEPTH = 100  # what the reader of JSON text allows by itself
_NIL = f"{{{XSI}}}nil"
_BOOLEANS = {"true": True, "1": True, "false": False, "0": False}
_INTEGER = re.compile(r"[-+]?[0-9]{1,40}")
_FINITE = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
# XML Schema spells these INF and NaN, zeep inf and nan, and .NET sometimes Infinity.
_NON_FINITE = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE | re.ASCII)


def read(element: Element, shape: Shape, max_depth: int = _JSON_DEPTH) -> Any:
    """Read a request. An element that the shape lacks is a fault."""
    value = _reader(shape, False)(element, None)
    if max_depth < _JSON_DEPTH:  # JSON text nests where the XML parser does not look
        json.decode(json.encode(value), max_depth)
    return value


def read_reply(element: Element, shape: Shape) -> Any:
    """Read what another node sent, whose version of the type may have more fields."""
    return _reader(shape, False)(element, _ignore)


def read_leniently(element: Element, shape: Shape, unknown: Unknown | None = None) -> Any:
    """Read a file that a person or MRDS wrote, reporting each element that the shape lacks.

    Space around text is dropped, and letter case and underscores in names do not count.
    """
    return _reader(shape, True)(element, unknown or _ignore)


def locate(element: Element, shape: Shape, path: Sequence[str]) -> Element:
    """The element that holds the value at a path, or else the nearest one above it."""
    for key in path:
        inner, found = required(shape), None
        if isinstance(inner, Record) and (member := inner.members.get(key)):
            found = next((c for c in element if _members(inner).get(_fold(c)) is member), None)
        elif isinstance(inner, Items) and key.isdecimal() and int(key) < len(element):
            found = element[int(key)]
        elif isinstance(inner, Entries):
            with contextlib.suppress(XmlError):
                found = dict(_entry(child, True) for child in element).get(key)
        if found is None or (below := shape.child(key)) is None:
            break
        element, shape = found, below
    return element


def _ignore(element: Element) -> None:
    pass


def _fold(name: Element | str) -> str:
    return (name if isinstance(name, str) else local_name(name)).replace("_", "").casefold()


@functools.cache
def _members(record: Record) -> dict[str, Member]:
    return {_fold(name): m for m in record.members.values() for name in (m.name, m.xml)}


def _is_nil(element: Element) -> bool:
    return element.get(_NIL) in ("true", "1")


@functools.cache
def _reader(shape: Shape, loose: bool) -> Reader:
    shape = required(shape)
    if isinstance(shape, Record):
        return _record(shape, loose)
    if isinstance(shape, Items):
        return _items(shape, loose)
    if isinstance(shape, Entries):
        return _entries(shape, loose)
    if isinstance(shape, Json) and loose:
        return _free_form
    return _leaf(shape, loose)


def _children(element: Element) -> list[Element]:
    children = element[:]
    stray = element.text
    for child in children:
        if stray and not stray.isspace():
            break
        stray = child.tail
    if stray and not stray.isspace():
        raise XmlError(
            f"<{local_name(element)}> holds elements, not the text {stray.strip()[:40]!r}",
            element.sourceline,
        )
    return children


def _record(record: Record, loose: bool) -> Reader:
    members = {member.xml: member for member in record.members.values()}

    def read_record(element: Element, unknown: Unknown | None) -> Any:
        children = _children(element)
        if not children and _is_nil(element):
            return None
        fields = {}
        for child in children:
            name = local_name(child)
            member = members.get(name) or (_members(record).get(_fold(name)) if loose else None)
            if member is None:
                if unknown is None:
                    hint = suggest(name, members, "Its elements")
                    problem = f"<{local_name(element)}> has no element <{name[:100]}>{hint}"
                    raise XmlError(problem, child.sourceline)
                unknown(child)
                continue
            try:
                if member.name in fields:
                    raise XmlError(f"<{name}> comes twice", child.sourceline)
                fields[member.name] = _reader(member.shape, loose)(child, unknown)
            except Fault as fault:
                raise fault.within(member.name) from None
        return fields

    return read_record


def _items(shape: Items, loose: bool) -> Reader:
    read_item, name = _reader(shape.item, loose), item_name(shape)

    def read_items(element: Element, unknown: Unknown | None) -> Any:
        if _is_nil(element):
            return None
        items: list[Any] = []
        for child in _children(element):
            try:
                if unknown is None and local_name(child) != name:
                    problem = f"expected <{name}>, got <{local_name(child)[:100]}>"
                    raise XmlError(problem, child.sourceline)
                items.append(read_item(child, unknown))
            except Fault as fault:
                raise fault.within(str(len(items))) from None
        return items

    return read_items


def _entry(element: Element, loose: bool) -> tuple[str, Element]:
    if len(element) == 2:
        key, value = _children(element)
        if local_name(key) == KEY and local_name(value) == VALUE and not len(key):
            return (key.text or "").strip() if loose else key.text or "", value
    if loose and local_name(element) != ENTRY:
        return local_name(element), element
    raise XmlError(f"expected <{ENTRY}> with a <{KEY}> and a <{VALUE}>", element.sourceline)


def _entries(shape: Entries, loose: bool) -> Reader:
    read_item = _reader(shape.item, loose)

    def read_entries(element: Element, unknown: Unknown | None) -> Any:
        if _is_nil(element):
            return None
        entries = {}
        for child in _children(element):
            key, value = _entry(child, loose)
            try:
                if key in entries:
                    raise XmlError("this key comes twice", child.sourceline)
                entries[key] = read_item(value, unknown)
            except Fault as fault:
                raise fault.within(key) from None
        return entries

    return read_entries


def _free_form(element: Element, unknown: Unknown | None) -> Any:
    """A field of any type in a file: JSON text as we write it, or plain text, or elements."""
    if _is_nil(element):
        return None
    if not len(element):
        text = (element.text or "").strip()
        with contextlib.suppress(Fault):
            return json.decode(text)
        if text.startswith(("{", "[")):
            return _reader(JSON, False)(element, unknown)  # raises, naming the mistake
        return text
    groups: dict[str, list[Any]] = {}
    for child in _children(element):
        groups.setdefault(local_name(child), []).append(_free_form(child, unknown))
    return {name: values if len(values) > 1 else values[0] for name, values in groups.items()}


def _leaf(shape: Shape, loose: bool) -> Reader:
    convert = _converter(shape, loose)

    def read_leaf(element: Element, unknown: Unknown | None) -> Any:
        if len(element):
            problem = f"expected {shape.expects}, got the element <{local_name(element[0])[:100]}>"
            raise XmlError(problem, element.sourceline)
        text = element.text
        if text is None and _is_nil(element):
            return None
        try:
            return convert(text or "")
        except (KeyError, ValueError):
            raise XmlError(shape.mismatch(text or "").detail, element.sourceline) from None
        except InvalidValue as fault:
            raise XmlError(fault.detail, element.sourceline) from None

    return read_leaf


def _converter(shape: Shape, loose: bool) -> Callable[[str], Any]:
    if isinstance(shape, Choice):
        return _choice(shape, loose)
    if isinstance(shape, Text):
        return str.strip if loose else str
    if isinstance(shape, Integer) and loose:
        return lambda text: int(text) if _INTEGER.fullmatch(text.strip()) else _float(text)
    return _CONVERTERS[type(shape)]


def _choice(shape: Choice, loose: bool) -> Callable[[str], Any]:
    spellings = {choice(key): key for key in shape.choices}
    folded = {_fold(text): key for text, key in spellings.items()}
    folded |= {_fold(v.name): key for key, v in shape.choices.items() if isinstance(v, enum.Enum)}

    def convert(text: str) -> Any:
        if text in spellings:
            return spellings[text]
        if loose:
            return folded.get(_fold(text.strip()), text.strip())
        return spellings.get(text.strip(), text)  # load() refuses it, and lists the choices

    return convert


def _integer(text: str) -> int:
    if not _INTEGER.fullmatch(text.strip()):
        raise ValueError(text)
    return int(text)


def _float(text: str) -> float:
    text = text.strip()
    if _FINITE.fullmatch(text) and math.isfinite(number := float(text)):
        return number
    if _NON_FINITE.fullmatch(text):
        return float(text)
    raise ValueError(text)


_CONVERTERS: dict[type[Shape], Callable[[str], Any]] = {
    Boolean: lambda text: _BOOLEANS[text.strip().lower()],
    Integer: _integer,
    Float: _float,
    Bytes: lambda text: "".join(text.split()),
    Timestamp: str.strip,
    Json: json.decode,
}
