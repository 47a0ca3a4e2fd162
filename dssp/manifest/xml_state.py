"""Reads an XML state file, which may leave fields out and carry fields that we lack."""

import functools
from pathlib import Path
from typing import Any

from dssp.codec.xml.parser import Element, XmlError, local_name
from dssp.codec.xml.reader import locate, read_leniently
from dssp.core.model.pointer import parse_pointer
from dssp.core.model.scalars import Shape
from dssp.core.model.shapes import Record, required
from dssp.manifest.fields import FieldCheck
from dssp.manifest.problems import Key, Place, Source, listing, suggest

_MOST_MISTAKES = 50  # Each one reads the file again.


def read_xml_state(
    path: Path, root: Element, shape: Record, check: FieldCheck
) -> tuple[dict[str, Any], Place]:
    for _ in range(_MOST_MISTAKES):
        lacking: list[Element] = []
        try:
            value = read_leniently(root, shape, lacking.append) or {}
        except XmlError as error:
            key = parse_pointer(error.path or "")
            if not _is_live(shape, key):
                check.refuse(Place.at_line(path, error.line), key, error.detail)
            wrong = locate(root, shape, key)
            if (parent := wrong.getparent()) is None:
                break
            parent.remove(wrong)
        else:
            _warn_of(lacking, path, shape, check)
            top = Place(Source(path, functools.partial(_lines, root, shape, value, ())))
            return check.fit(shape, value, top), top
    return {}, Place(Source(path))


def _is_live(shape: Shape | None, key: tuple[str, ...]) -> bool:
    for name in key:
        inner = required(shape) if shape else None
        if isinstance(inner, Record) and inner.members[name].field.live:
            return True
        shape = shape.child(name) if shape else None
    return False


def _warn_of(lacking: list[Element], path: Path, shape: Record, check: FieldCheck) -> None:
    """One warning for each name, however often it comes."""
    by_name: dict[str, list[Element]] = {}
    for element in lacking:
        by_name.setdefault(local_name(element), []).append(element)
    known = [member.xml for member in shape.members.values()]
    for name, elements in by_name.items():
        parents = [next(element.iterancestors()) for element in elements]
        inside = listing(dict.fromkeys(f"<{local_name(parent)}>" for parent in parents))
        hint = suggest(name, known) if parents[0].getparent() is None else ""
        check.problems.warn(
            Place.at_line(path, elements[0].sourceline),
            f"{check.service}: <{name}> in {inside} is ignored: there is no such field.{hint}",
        )


def _lines(element: Element, shape: Shape, value: Any, key: Key) -> dict[Key, int]:
    lines = {key: element.sourceline or 1}
    parts = value.items() if isinstance(value, dict) else ()
    for step, part in enumerate(value) if isinstance(value, list) else parts:
        if below := shape.child(str(step)):
            lines |= _lines(locate(element, shape, [str(step)]), below, part, (*key, step))
    return lines
