"""State files: XML as MRDS saved it, JSON and TOML."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from dssp.core.model.shapes import Record
from dssp.manifest.fields import FieldCheck
from dssp.manifest.files import read_text
from dssp.manifest.key_lines import json_lines, toml_lines
from dssp.manifest.problems import Place, Problems, Source, Unreadable
from dssp.manifest.syntax import is_xml, parse_json, parse_toml, parse_xml

if TYPE_CHECKING:
    from lxml.etree import _Element


def parse_state_file(path: Path) -> "tuple[dict[str, Any] | _Element, Source]":
    text = read_text(path)
    suffix = path.suffix.lower()
    if is_xml(text) or suffix == ".xml":
        return parse_xml(text), Source(path)
    if suffix == ".toml":
        return parse_toml(text), Source(path, lambda: toml_lines(text))
    if suffix != ".json":
        raise Unreadable("a state file is .xml, .json or .toml")
    if not isinstance(value := parse_json(text), dict):
        raise Unreadable("expected an object with the state's fields", 1)
    return value, Source(path, lambda: json_lines(text))


def read_state_file(
    path: Path, shape: Record, service: str, problems: Problems
) -> tuple[dict[str, Any], Place]:
    """The fields that fit, and where they are."""
    try:
        content, source = parse_state_file(path)
    except Unreadable as error:
        problems.error(Place.at_line(path, error.line), str(error))
        return {}, Place(Source(path))
    check = FieldCheck(service, problems, saved=True)
    if isinstance(content, dict):
        return check.fit(shape, content, Place(source)), Place(source)
    from dssp.manifest.xml_state import read_xml_state

    return read_xml_state(path, content, shape, check)
