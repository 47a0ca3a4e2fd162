"""Typed values as XML text. A writer is compiled once for each shape, with its tags spelled out."""

import codecs
import dataclasses
import functools
import operator
import urllib.parse
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain
from typing import Any

from ...core.model.arrays import Array
from ...core.model.scalars import Bytes, Choice, Shape, Text
from ...core.model.shapes import Entries, Fixed, Items, Json, Nullable, Record, required
from ...core.model.sizes import is_large, pieces
from ...core.service.contract import ServiceType
from .. import json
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
_RUN = 3 * 2**16  # characters, or bytes that base64 needs no padding for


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

    def write(self, value: Any) -> str:
        return "".join(self._parts(value)) if is_large(value) else self._write(value)

    def encode(self, value: Any, before: str = "", after: str = "") -> bytes:
        """`write`, as UTF-8 between two texts. Other threads run while bytes are joined."""
        if not is_large(value):
            return f"{before}{self._write(value)}{after}".encode()
        return b"".join([part.encode() for part in chain([before], self._parts(value), [after])])

    @functools.cached_property
    def _write(self) -> Writer:
        return _element(self.shape, self.name, self.namespace, None, self.contract)

    def _parts(self, value: Any) -> Iterator[str]:
        return _element_parts(self.shape, self.name, self.namespace, None, self.contract, value)


@functools.cache
def state_root(kind: ServiceType) -> Root:
    return Root(kind.state, kind.element, as_namespace(kind.namespace), as_namespace(kind.contract))


def state_document(kind: ServiceType, state: Any) -> bytes:
    return state_root(kind).encode(state, '<?xml version="1.0" encoding="utf-8"?>\n', "\n")


def write_fields(root: Root, value: Any, names: Collection[str]) -> str:
    """A struct's element with only some of its fields, so here a None is always spelled out."""
    parts = _member_parts(root.shape, root.namespace, root.contract, value, names)
    return "".join([_open_tag(root.name, root.namespace, None), ">", *parts, f"</{root.name}>"])


def _open_tag(name: str, namespace: str, outer: str | None) -> str:
    return f"<{name}" if namespace == outer else f"<{name} xmlns={quote(namespace)}"


def _element(shape: Shape, name: str, namespace: str, outer: str | None, contract: str) -> Writer:
    tag = _open_tag(name, namespace, outer)
    start, end, nil = f"{tag}>", f"</{name}>", tag + _NIL
    if isinstance(shape, Nullable):
        inner = _content(shape.inner, namespace, contract)
        return lambda value: nil if value is None else f"{start}{inner(value)}{end}"
    content = _content(shape, namespace, contract)
    return lambda value: f"{start}{content(value)}{end}"


@functools.cache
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


def _element_parts(
    shape: Shape, name: str, namespace: str, outer: str | None, contract: str, value: Any
) -> Iterator[str]:
    """A large value's element in parts, none of which keeps the interpreter lock for long."""
    yield f"{_open_tag(name, namespace, outer)}>"
    if is_large(value):
        yield from _content_parts(required(shape), namespace, contract, value)
    else:
        yield _content(required(shape), namespace, contract)(value)
    yield f"</{name}>"


def _content_parts(shape: Shape, namespace: str, contract: str, value: Any) -> Iterator[str]:
    def child(shape: Shape, name: str, value: Any) -> Iterable[str]:
        if value is None:
            return [_element(shape, name, namespace, namespace, contract)(None)]
        return _element_parts(shape, name, namespace, namespace, contract, value)

    if isinstance(shape, Record):
        yield from _member_parts(shape, namespace, contract, value)
    elif isinstance(shape, Array):
        yield from _array_parts(value)
    elif isinstance(shape, Fixed):
        for each in zip(shape.items, part_names(shape), value, strict=True):
            yield from child(*each)
    elif isinstance(shape, Items | Entries):
        for run, large in pieces(value):
            if not large:
                yield _content(shape, namespace, contract)(run)
            elif isinstance(shape, Items):
                yield from child(shape.item, item_name(shape), run[0])
            else:
                ((key, item),) = run.items()
                yield f"<{ENTRY}><{KEY}>{escape(key)}</{KEY}>"
                yield from child(shape.item, VALUE, item)
                yield f"</{ENTRY}>"
    elif isinstance(shape, Json):
        data = json.encode_large(value)
        runs = (data[at : at + _RUN] for at in range(0, len(data), _RUN))
        yield from map(escape, codecs.iterdecode(runs, "utf-8"))
    elif isinstance(shape, Text | Bytes) and not shape.field.secret:
        write = _content(shape, namespace, contract)
        yield from (write(value[at : at + _RUN]) for at in range(0, len(value), _RUN))
    else:
        yield _content(shape, namespace, contract)(value)


def _member_parts(
    record: Any, outer: str, contract: str, struct: Any, only: Collection[str] | None = None
) -> Iterator[str]:
    for name, write, omit_none in _member_writers(record, outer, contract):
        member, value = record.members[name], getattr(struct, name)
        if (value is None and omit_none) if only is None else name not in only:
            continue
        if is_large(value):
            namespace = member.namespace or contract
            yield from _element_parts(member.shape, member.xml, namespace, outer, contract, value)
        else:
            yield write(value)
