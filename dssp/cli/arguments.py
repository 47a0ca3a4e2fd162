"""Reading fields and bodies from a command line."""

import contextlib
import json as standard_json
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path as File
from typing import Any

import click

from ..codec import json
from ..core.model.faults import InvalidValue
from ..core.model.plain import spell
from ..core.model.pointer import Path, parse_pointer
from .field_types import Schema, schema_at, type_of, types_of


def parse_path(text: str) -> Path:
    """`pose.x`, or the JSON Pointer `/pose/x`, which also reaches keys with dots in them."""
    try:
        return parse_pointer(text) if text[:1] in ("", "/") else tuple(text.split("."))
    except InvalidValue as fault:
        raise click.UsageError(str(fault)) from None


def pairs(words: Iterable[str], form: str) -> list[tuple[str, str]]:
    found = []
    for word in words:
        name, equals, value = word.partition("=")
        if not (name and equals):
            raise click.UsageError(f"expected {form}, got {word!r}")
        found.append((name, value))
    return found


def is_json_body(words: Sequence[str]) -> bool:
    return len(words) == 1 and (words[0] == "-" or words[0].lstrip()[:1] in ("{", "[", "@"))


def json_body(word: str) -> Any:
    """JSON as it stands, from the file `@FILE`, or from standard input for `-`."""
    if word != "-" and not word.startswith("@"):
        return _decode(word, "the body", click.UsageError)
    source = "standard input" if word == "-" else word[1:]
    data = sys.stdin.buffer.read() if word == "-" else File(source).read_bytes()
    try:
        text = data.decode(standard_json.detect_encoding(data))
    except UnicodeDecodeError as error:
        problem = f"{source}: byte {error.start} is not {error.encoding}. Save it as UTF-8"
        raise click.ClickException(problem) from None
    return _decode(text, source, click.ClickException)


def _decode(text: str, source: str, error: type[click.ClickException]) -> Any:
    try:
        return json.decode(text)
    except InvalidValue as fault:
        raise error(f"{source}: {fault}") from None


def assignments(words: Sequence[str], schema: Schema) -> dict[Path, Any]:
    """The value for each FIELD=VALUE, read as the type that the schema gives that field."""
    found: dict[Path, Any] = {}
    for field, text in pairs(words, "FIELD=VALUE or one JSON object"):
        path = parse_path(field)
        if any(path[: len(other)] == other[: len(path)] for other in found):
            raise click.UsageError(f"{field} is given twice")
        found[path] = _value(field, text, schema_at(schema, path))
    return found


def _value(field: str, text: str, schema: Schema) -> Any:
    kind = type_of(schema)
    if kind == "string":
        return None if text == "null" and "null" in types_of(schema) else text
    if kind == "boolean" and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.lstrip()[:1] in ("{", "[", '"'):
        return _decode(text, field, click.UsageError)
    with contextlib.suppress(InvalidValue):
        return json.decode(text)
    with contextlib.suppress(ValueError):  # such as .5, +1 or inf, which JSON lacks
        if kind in ("number", "integer"):
            return spell(float(text)) if kind == "number" else int(text)
    return text


def body_of(words: Sequence[str], schema: Schema) -> Any:
    """A message's body, from JSON or from FIELD=VALUE words."""
    if is_json_body(words):
        return json_body(words[0])
    body: dict[str, Any] = {}
    for (*parents, key), value in assignments(words, schema).items():
        place = body
        for parent in parents:
            place = place.setdefault(parent, {})
        place[key] = value
    return body
