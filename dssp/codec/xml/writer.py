"""Typed values as XML text. A writer is compiled once for each shape, with its tags spelled out."""

import dataclasses
import functools
import operator
import urllib.parse
from collections.abc import Callable, Collection, Iterator
from typing import Any

from ...core.model.arrays import Array
from ...core.model.scalars import Choice, Shape, Text
from ...core.model.shapes import Entries, Fixed, Items, Json, Nullable, Record
from ...core.service.contract import ServiceType
from .arrays import spell_lengths, spell_values
from .spelling import (
    ENTRY,
    KEY,
    SHAPE,
    SPELLINGS,
    VALUE,
    VALUES,
    XSI,
    escape,
    item_name,
    part_names,
    quote,
)

Writer = Callable[[Any], str]
_MemberWriters = list[tuple[str, Writer, bool]]  # name, writer, whether to leave out a None

_NIL = f' xmlns:xsi="{XSI}" xsi:nil="true"/>'


def as_namespace(identifier: str) -> str:
    """A contract's identifier may be any text, but a namespace must be a URI."""
    return urllib.parse.quote(identifier, safe="%/:?#@!$&'()*+,;=")


@dataclasses.dataclass(frozen=True)
class Root:
    """An element that stands alone: a document, or the body of a message."""

    shape: Shape
    name: str
    namespace: str
    contract: str  # the namespace of the fields that have none of their own

    @functools.cached_property
    def write(self) -> Writer:
        return _element(self.shape, self.name, self.namespace, None, self.contract)


@functools.cache
def state_root(kind: ServiceType) -> Root:
    return Root(kind.state, kind.element, as_namespace(kind.namespace), as_namespace(kind.contract))


def state_document(kind: ServiceType, state: Any) -> bytes:
    return f'<?xml version="1.0" encoding="utf-8"?>\n{state_root(kind).write(state)}\n'.encode()


def write_fields(root: Root, value: Any, names: Collection[str]) -> str:
    """A struct's element with only some of its fields, so here a None is always spelled out."""
    writers = _member_writers(root.shape, root.namespace, root.contract)
    fields = "".join([write(getattr(value, name)) for name, write, _ in writers if name in names])
    return f"<{root.name} xmlns={quote(root.namespace)}>{fields}</{root.name}>"


def _element(shape: Shape, name: str, namespace: str, outer: str | None, contract: str) -> Writer:
    tag = f"<{name}" if namespace == outer else f"<{name} xmlns={quote(namespace)}"
    start, end, nil = f"{tag}>", f"</{name}>", tag + _NIL
    if isinstance(shape, Nullable):
        inner = _content(shape.inner, namespace, contract)
        return lambda value: nil if value is None else f"{start}{inner(value)}{end}"
    content = _content(shape, namespace, contract)
    return lambda value: f"{start}{content(value)}{end}"


def _content(shape: Shape, namespace: str, contract: str) -> Writer:
    if isinstance(shape, Record):
        return _record(shape, namespace, contract)
    if isinstance(shape, Items):
        item = _element(shape.item, item_name(shape), namespace, namespace, contract)
        return lambda items: "".join(map(item, items))
    if isinstance(shape, Entries):
        write = _element(shape.item, VALUE, namespace, namespace, contract)
        return lambda entries: "".join(
            [
                f"<{ENTRY}><{KEY}>{escape(key)}</{KEY}>{write(value)}</{ENTRY}>"
                for key, value in entries.items()
            ]
        )
    if isinstance(shape, Fixed):
        named = zip(shape.items, part_names(shape), strict=True)
        parts = [_element(part, name, namespace, namespace, contract) for part, name in named]
        return lambda values: "".join(map(operator.call, parts, values))
    if isinstance(shape, Array):
        return lambda array: "".join(_array_parts(array))
    spell = SPELLINGS[type(shape)]
    if isinstance(shape, Text | Choice | Json):
        return lambda value: escape(spell(value))
    return spell


def _array_parts(array: Any) -> Iterator[str]:
    yield f"<{SHAPE}>{spell_lengths(array)}</{SHAPE}><{VALUES}>"
    yield from spell_values(array)
    yield f"</{VALUES}>"


def _record(record: Record, namespace: str, contract: str) -> Writer:
    writers: _MemberWriters | None = None

    def write(struct: Any) -> str:
        nonlocal writers
        if writers is None:  # not earlier, because a struct may contain itself
            writers = _member_writers(record, namespace, contract)
        return "".join(
            [
                write_member(value)
                for name, write_member, omit_none in writers
                if (value := getattr(struct, name)) is not None or not omit_none
            ]
        )

    return write


@functools.cache
def _member_writers(record: Record, outer: str, contract: str) -> _MemberWriters:
    writers = []
    for name, member in record.members.items():
        write = _element(member.shape, member.xml, member.namespace or contract, outer, contract)
        # Leaving it out suits more clients than xsi:nil: zeep reads a nil struct as an empty one.
        omit_none = member.make_default is not None and member.make_default() is None
        writers.append((name, write, omit_none))
    return writers
