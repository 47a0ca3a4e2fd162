"""XML elements as JSON-like values for `Shape.load`. Readers are compiled once for each shape.

Fields are matched by local name, in any order. Whatever is absent is left out of the value.
"""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ...core.model.arrays import Array
from ...core.model.faults import Fault, InvalidValue, suggest
from ...core.model.pointer import parse_pointer
from ...core.model.scalars import (
    Boolean,
    Bytes,
    Choice,
    Float,
    Integer,
    Number,
    Shape,
    Text,
    Timestamp,
)
from ...core.model.shapes import (
    JSON,
    Entries,
    Fixed,
    Items,
    Json,
    Member,
    Nullable,
    Record,
    required,
)
from .. import json
from .arrays import read_array
from .parser import Element, XmlError, local_name
from .spelling import (
    ENTRY,
    INTEGER,
    KEY,
    READINGS,
    SHAPE,
    VALUE,
    VALUES,
    XSI,
    choice,
    item_name,
    may_be_empty,
    part_names,
)

Unknown = Callable[[Element], None]
Reader = Callable[[Element, Unknown | None], Any]

_JSON_DEPTH = 100  # what the reader of JSON text allows by itself
_NIL = f"{{{XSI}}}nil"
_ARRAY_PARTS = {"shape": SHAPE, "values": VALUES}
_RUN = 1 << 18  # characters


def read(element: Element, shape: Shape, max_depth: int = _JSON_DEPTH) -> Any:
    """Read a request. An element that the shape lacks is a fault."""
    value = _reader(shape, False)(element, None)
    if max_depth < _JSON_DEPTH:  # JSON text nests where the XML parser does not look
        json.check_depth(value, max_depth)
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
        elif isinstance(inner, Fixed) and (part := inner.child(key)) and part.has_parts:
            found = next((c for c in element if local_name(c) == part_names(inner)[int(key)]), None)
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
    if isinstance(shape, Fixed):
        return _fixed(shape, loose)
    if isinstance(shape, Array):
        return _array(shape, loose)
    if isinstance(shape, Json) and loose:
        return _free_form
    return _leaf(shape, loose)


def _children(element: Element) -> Iterator[Element]:
    """One at a time: a list of a million would be made, and freed, in one long call."""
    stray = element.text
    for child in element:
        if stray and not stray.isspace():
            break
        yield child
        stray = child.tail
    if stray and not stray.isspace():
        raise XmlError(
            f"<{local_name(element)}> holds elements, not the text {stray.strip()[:40]!r}",
            element.sourceline,
        )


def _record(record: Record, loose: bool) -> Reader:
    members = {member.xml: member for member in record.members.values()}

    def read_record(element: Element, unknown: Unknown | None) -> Any:
        fields = {}
        for child in _children(element):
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
        return None if not fields and not len(element) and _is_nil(element) else fields

    return read_record


def _items(shape: Items, loose: bool) -> Reader:
    read_item, name = _reader(shape.item, loose), item_name(shape)
    as_array = _array_like(shape)

    def read_items(element: Element, unknown: Unknown | None) -> Any:
        if _is_nil(element):
            return None
        if unknown is not None and as_array and _is_array(element):
            return _reader(as_array, loose)(element, unknown).tolist()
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


def _array_like(shape: Shape) -> Array | None:
    """For lists of numbers, the array that another version of their type may have instead."""
    while isinstance(shape := required(shape), Items):
        shape = shape.item
    if not isinstance(shape, Boolean | Number):
        return None
    dtypes: dict[type[Shape], str] = {Boolean: "bool", Integer: "int64", Float: "float64"}
    return Array(shape.field, dtypes[type(shape)], None)


def _is_array(element: Element) -> bool:
    first = next(iter(element), None)
    return first is not None and _fold(first) in _ARRAY_PARTS


def _array(shape: Array, loose: bool) -> Reader:
    kind = next(kind for kind in READINGS if isinstance(shape.cell, kind))
    read_cell = _leaf(kind(shape.field), loose)

    def read_lists(element: Element) -> Any:
        """An element for each item, as MRDS and a list's XML have it."""
        if not len(element) and (element.text or "").strip():
            return read_cell(element, None)
        items: list[Any] = []
        for child in _children(element):
            try:
                items.append(read_lists(child))
            except Fault as fault:
                raise fault.within(str(len(items))) from None
        return items

    def read_whole(element: Element, unknown: Unknown | None) -> Any:
        if _is_nil(element):
            return None
        if unknown is not None and len(element) and not _is_array(element):
            return read_lists(element)
        texts = {VALUES: element.text or ""} if loose and not len(element) else _texts(element)
        try:
            return read_array(shape, texts.get(SHAPE, ""), texts.get(VALUES, ""))
        except InvalidValue as fault:
            error = XmlError(fault.detail, element.sourceline)
            raise error.within(*parse_pointer(fault.path or "")) from None

    return read_whole


def _texts(array: Element) -> dict[str, str]:
    texts = {}
    for child in _children(array):
        name = _ARRAY_PARTS.get(_fold(child))
        if name is None or name in texts or len(child):
            problem = f"an array is a <{SHAPE}> and its <{VALUES}>, each a list of numbers"
            raise XmlError(f"{problem}: <{local_name(child)[:100]}> does not fit", child.sourceline)
        texts[name] = child.text or ""
    return texts


def _fixed(shape: Fixed, loose: bool) -> Reader:
    names = part_names(shape)

    def read_parts(element: Element, unknown: Unknown | None) -> Any:
        if _is_nil(element):
            return None
        given: dict[str, Element] = {}
        for index, child in enumerate(_children(element)):
            name = local_name(child)
            if unknown is not None and name not in names and index < len(names):
                name = names[index]  # as a list has them
            if name not in names or name in given:
                problem = f"expected one each of <{names[0]}> to <{names[-1]}>, got <{name[:100]}>"
                raise XmlError(problem, child.sourceline)
            given[name] = child
        parts: list[Any] = []
        for name, part in zip(names, shape.items, strict=True):
            try:
                if name in given:
                    parts.append(_reader(part, loose)(given[name], unknown))
                elif isinstance(part, Nullable):
                    parts.append(None)
                elif may_be_empty(part):
                    parts.append(_reader(part, loose)(element.makeelement(name), unknown))
                else:
                    raise XmlError(f"<{name}> is missing", element.sourceline)
            except Fault as fault:
                raise fault.within(str(len(parts))) from None
        return parts

    return read_parts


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
        return lambda text: int(text) if INTEGER.fullmatch(text.strip()) else READINGS[Float](text)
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


def _base64(text: str) -> str:
    return "".join(["".join(text[at : at + _RUN].split()) for at in range(0, len(text), _RUN)])


_CONVERTERS: dict[type[Shape], Callable[[str], Any]] = {
    **READINGS,
    Bytes: _base64,
    Timestamp: str.strip,
    Json: json.decode,
}
