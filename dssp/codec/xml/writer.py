"""Typed values as XML text. A writer is compiled once for each shape, with its tags spelled out."""

import functools
from collections.abc import Callable, Collection
from typing import Any

from ...core.model.scalars import Choice, Shape, Text
from ...core.model.shapes import Entries, Items, Json, Member, Nullable, Record
from .spelling import ENTRY, KEY, SPELLINGS, VALUE, XSI, escape, item_name, quote

Writer = Callable[[Any], str]

_NIL = f' xmlns:xsi="{XSI}" xsi:nil="true"/>'


def element_writer(shape: Shape, name: str, namespace: str, contract: str) -> Writer:
    """Writes a value as one element. Fields with no namespace of their own take `contract`."""
    return _element(shape, name, namespace, None, contract)


def write_fields(
    record: Record, value: Any, names: Collection[str], element: str, namespace: str, contract: str
) -> str:
    """A struct's element with only some of its fields, so here a None is always spelled out."""
    writers = _member_writers(record, namespace, contract)
    fields = "".join([write(getattr(value, name)) for name, write, _ in writers if name in names])
    return f"<{element} xmlns={quote(namespace)}>{fields}</{element}>"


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
    spell = SPELLINGS[type(shape)]
    if isinstance(shape, Text | Choice | Json):
        return lambda value: escape(spell(value))
    return spell


def _record(record: Record, namespace: str, contract: str) -> Writer:
    writers: tuple[tuple[str, Writer, bool], ...] | None = None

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
def _member_writers(
    record: Record, outer: str, contract: str
) -> tuple[tuple[str, Writer, bool], ...]:
    return tuple(
        (
            name,
            _element(member.shape, member.xml, member.namespace or contract, outer, contract),
            _absent_means_none(member),
        )
        for name, member in record.members.items()
    )


def _absent_means_none(member: Member) -> bool:
    # Leaving it out suits more clients than xsi:nil: zeep reads a nil struct as an empty one.
    return member.make_default is not None and member.make_default() is None
