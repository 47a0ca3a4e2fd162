"""States, events and tables as text for a terminal. `--json` is the form for programs."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import chain
from typing import Any

import click

from ..core.changes.edits import json_patch
from ..core.events.event import Event
from ..core.model.plain import NON_FINITE, plain
from .field_types import Schema, child_of, type_of

_WIDTH = 100
_MOST_NUMBERS = 2000  # more are summed up
_MOST_CHANGES = 100
_COLOURS = {"running": "green", "failed": "red", "degraded": "red", "unreachable": "red"}


def printable(text: str) -> str:
    """Text from a node, with nothing left in it that a terminal would obey."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def dim(text: str) -> str:
    return click.style(text, dim=True)


def status_text(status: str) -> str:
    return click.style(printable(status), fg=_COLOURS.get(status, "yellow"))


def inline(value: Any) -> str:
    """A value on one line, with floats to six digits."""
    if isinstance(value, float):
        return repr(float(f"{value:.6g}") if abs(value) < 1000 else round(value, 3))
    if isinstance(value, list):
        return _summary(value) or f"[{', '.join(map(inline, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{printable(k)}: {inline(v)}' for k, v in value.items())}}}"
    if isinstance(value, str) and value in NON_FINITE:
        return value
    return printable(json.dumps(value, ensure_ascii=False))


def _summary(value: Any, dtype: str | None = None) -> str | None:
    """The shape, range and first numbers of a large array, or of lists like one."""
    if not isinstance(value, list):
        return None
    lengths, cells = [len(value)], value
    while set(map(type, cells)) == {list} and len(set(map(len, cells))) == 1:
        lengths.append(len(cells[0]))
        cells = list(chain.from_iterable(cells))
    if len(cells) <= _MOST_NUMBERS or not set(map(type, cells)) <= {int, float, bool, str}:
        return None
    numbers = set(cells) - NON_FINITE.keys()
    if str in set(map(type, numbers)):
        return None
    span = f", from {inline(min(numbers))} to {inline(max(numbers))}" if numbers else ""
    first = ", ".join(map(inline, cells[:6]))
    return f"<{' x '.join(map(str, lengths))} {printable(dtype or 'numbers')}{span}: {first}, ...>"


def tree(value: Any, schema: Schema | None = None) -> str:
    """A value as indented lines, with the units that its schema gives."""
    if _is_leaf(value):
        return printable(value) if isinstance(value, str) else json.dumps(value)
    schema = schema or {}
    return _summary(value, schema.get("x-dtype")) or "\n".join(_lines(value, schema, ""))


def _is_leaf(value: Any) -> bool:
    if isinstance(value, list):
        return not any(isinstance(item, dict | list) for item in value)
    return not (isinstance(value, dict) and value)


def _lines(container: Any, schema: Schema, indent: str) -> Iterator[str]:
    entries = container.items() if isinstance(container, dict) else enumerate(container)
    for key, value in entries:
        child, label = child_of(schema, str(key)), f"{indent}{printable(str(key))}:"
        if (summary := _summary(value, child.get("x-dtype"))) or _is_leaf(value):
            unit = child.get("x-unit") if value not in (None, []) else None
            yield f"{label} {summary or inline(value)}" + (
                f" {dim(printable(unit))}" if unit else ""
            )
        else:
            yield label
            yield from _lines(value, child, indent + "  ")


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns. The first row is the heading; a column with nothing under it is left out."""
    heading, *body = rows
    kept = [index for index in range(len(heading)) if any(row[index] for row in body)]
    widths = {index: max(len(click.unstyle(row[index])) for row in rows) for index in kept}

    def line(row: Sequence[str]) -> str:
        cells = (row[i] + " " * (widths[i] - len(click.unstyle(row[i]))) for i in kept)
        return "  ".join(cells).rstrip()

    return "\n".join([dim(line(heading)), *map(line, body)])


def event_line(event: Event[Any]) -> str:
    time = datetime.fromtimestamp(event.time).strftime("%H:%M:%S.%f")[:-3]
    words = [dim(f"{time} #{event.revision}"), click.style(printable(event.verb), bold=True)]
    if event.message.upper() != event.verb:
        words.append(printable(event.message))
    if event.resync:
        words.append(click.style("resync", fg="yellow"))
    steps = json_patch(event.ops)
    changes = [_change(plain(step)) for step in steps[:_MOST_CHANGES]] or [
        inline(plain(event.body))
    ]
    if len(steps) > _MOST_CHANGES:
        changes.append(dim(f"and {len(steps) - _MOST_CHANGES:,} more"))
    return " ".join(words + changes)


def _change(operation: Mapping[str, Any]) -> str:
    path = printable(operation["path"])
    if operation["op"] == "remove":
        return f"{path} removed"
    return f"{path}={inline(operation['value'])}" if path else inline(operation["value"])


def message_list(messages: Mapping[str, Any]) -> str:
    """A service's own messages with their fields, then the names of the generic ones."""
    lines = []
    for name, message in messages.items():
        if message["kind"] != "generic":
            title = click.style(printable(name), bold=True)
            lines.append(f"{title} {_signature(message['request'])}")
            summary = message.get("description", "").splitlines()[:1]
            lines += [f"    {printable(line)}" for line in summary]
    generic = ", ".join(name for name, message in messages.items() if message["kind"] == "generic")
    footer = dim(click.wrap_text(f"Generic: {printable(generic)}", _WIDTH))
    return "\n".join([*map(str.rstrip, lines), footer])


def _signature(request: Schema) -> str:
    words = []
    for name, field in request.get("properties", {}).items():
        word = printable(f"{name}=<{field.get('x-unit') or type_of(field) or 'JSON'}>")
        words.append(word if name in request.get("required", ()) else f"[{word}]")
    return " ".join(words)
