"""TOML, JSON and XML text to values, with errors that name the line and the cause."""

import json
import re
import tomllib
from collections.abc import Callable
from datetime import date, time
from typing import TYPE_CHECKING, Any

from dssp.manifest.problems import Unreadable

if TYPE_CHECKING:
    from lxml.etree import _Element

_DEEPEST = 100
_TOO_DEEP = f"values are nested more than {_DEEPEST} deep"
_MOST_REPAIRS = 200  # Each one parses the text again.
_TOML_POSITION = re.compile(r" \(at (?:line (\d+), column (\d+)|end of document)\)$")
_BOOLEAN = re.compile(r"(?i)(true|false)\b")
_HEADER = re.compile(r"\s*\[[^,=]*\]\s*(#.*)?$")
_BACKSLASH = "In a path use / instead of a backslash, or double the backslash"
_ODD_SPACE = "This is a non-breaking or invisible space: type an ordinary one"


def parse_toml(text: str, on_duplicate: Callable[[int, str], None] | None = None) -> dict[str, Any]:
    """Also takes ``True``. Given `on_duplicate`, carries on past a table that comes twice."""
    lines = text.split("\n")
    for _ in range(_MOST_REPAIRS):
        try:
            table: dict[str, Any] = _plain(tomllib.loads("\n".join(lines)))
            return table
        except tomllib.TOMLDecodeError as error:
            cause, row, column = _locate(str(error), lines)
        except RecursionError:
            raise Unreadable(_TOO_DEEP) from None
        except ValueError:
            raise Unreadable("a number has too many digits") from None
        line = lines[row]
        if cause == "Invalid value" and (word := _BOOLEAN.match(line, column)):
            lines[row] = line[:column] + word[0].lower() + line[word.end() :]
        elif on_duplicate and cause.startswith("Cannot declare") and _HEADER.match(line):
            on_duplicate(row + 1, line[: line.index("]") + 1].strip())
            _blank_table(lines, row)
        else:
            break
    raise Unreadable(f"not valid TOML: {_explain_toml(cause, line, column)}", row + 1)


def _locate(message: str, lines: list[str]) -> tuple[str, int, int]:
    at = _TOML_POSITION.search(message)
    cause = message[: at.start()] if at else message
    if at and at[1]:
        return cause, int(at[1]) - 1, int(at[2]) - 1
    return cause, len(lines) - 1, len(lines[-1])


def _blank_table(lines: list[str], header: int) -> None:
    lines[header] = ""
    for row in range(header + 1, len(lines)):
        if _HEADER.match(lines[row]):
            return
        lines[row] = ""


def _explain_toml(cause: str, line: str, column: int) -> str:
    rest = line[column:]
    if cause.startswith("Cannot overwrite"):
        return f"duplicate key {line.partition('=')[0].strip()}"
    if cause.startswith(("Unescaped", "Invalid hex", "Escaped character")):
        return f"{cause}. {_BACKSLASH}"
    if hint := _typing_hint(rest):
        return f"{cause}. {hint}"
    if cause == "Invalid value" and _BOOLEAN.match(rest):
        return f"{cause}. Write true and false in lower case"
    if cause == "Invalid value" and rest[:1].isalpha():
        return f"{cause}. Text needs quotes around it"
    if rest.startswith(("//", ";")):
        return f"{cause}. A comment starts with #"
    if re.match(r",\d", rest):
        return f"{cause}. Write a number with a decimal point, not a comma"
    return f"{cause}, at column {column + 1}"


def _typing_hint(rest: str) -> str:
    if rest.startswith(("\u201c", "\u201d", "\u2018", "\u2019")):
        return 'Use straight quotes ("), not curly ones'
    return _ODD_SPACE if rest.startswith(("\xa0", "\u200b", "\u202f", "\ufeff")) else ""


def parse_json(text: str) -> Any:
    try:
        return _plain(json.loads(text, object_pairs_hook=_without_duplicates))
    except json.JSONDecodeError as error:
        raise Unreadable(f"not valid JSON: {_explain_json(error)}", error.lineno) from None
    except RecursionError:
        raise Unreadable(_TOO_DEEP) from None
    except ValueError:
        raise Unreadable("a number has too many digits") from None


def _explain_json(error: json.JSONDecodeError) -> str:
    rest = error.doc[error.pos :]
    if not error.doc.strip():
        return "the file is empty"
    if rest.startswith(("//", "/*", "#")):
        return "JSON has no comments. Remove this one, or use a .toml file"
    if _BOOLEAN.match(rest):
        return "write true and false in lower case"
    if rest.startswith(("}", "]")) and error.doc[: error.pos].rstrip().endswith(","):
        return "remove the trailing comma"
    hint = _BACKSLASH if "escape" in error.msg else _typing_hint(rest)
    return f"{error.msg}. {hint}" if hint else f"{error.msg}, at column {error.colno}"


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise Unreadable(f"duplicate key {json.dumps(key)}")
        table[key] = value
    return table


def _plain(value: Any, depth: int = 0) -> Any:
    """Bounds the nesting for all that walks the value later, and spells dates as JSON does."""
    if depth > _DEEPEST:
        raise Unreadable(_TOO_DEEP)
    if isinstance(value, dict):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, depth + 1) for item in value]
    return value.isoformat() if isinstance(value, date | time) else value


def parse_xml(text: str) -> "_Element":
    from dssp.codec.xml.parser import XmlError, parse

    # The text is decoded already, and people leave blank lines above the declaration.
    body = re.sub(r"\A\s*<\?xml\s[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text)
    try:
        return parse(body.encode(errors="surrogatepass"), max_depth=_DEEPEST)
    except XmlError as error:
        raise Unreadable(str(error), error.line) from None


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")
