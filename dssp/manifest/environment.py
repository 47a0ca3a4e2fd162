"""``${NAME}`` and ``${NAME:-default}`` in a manifest's strings."""

import os
import re
from typing import Any, Self

from dssp.manifest.problems import Place, Problems, suggest

_VARIABLE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-([^}]*))?\})?")


class Untyped(str):
    """Text from the environment or the command line, which becomes whatever type its field has."""

    written: str  # what the manifest has in its place

    def __new__(cls, text: str, written: str = "") -> Self:
        self = super().__new__(cls, text)
        self.written = written
        return self


class Unresolved(Untyped):
    """Text whose variable has been reported as not set; checking it further would only repeat."""


def as_written(text: str) -> str:
    """Text without the values of its variables, which may be secrets."""
    return (text.written if isinstance(text, Untyped) else "") or str(text)


def expand(value: Any, place: Place, problems: Problems) -> Any:
    if isinstance(value, dict):
        return {key: expand(item, place / key, problems) for key, item in value.items()}
    if isinstance(value, list):
        return [expand(item, place / index, problems) for index, item in enumerate(value)]
    if isinstance(value, str) and "${" in value:
        return _expand_text(value, place, problems)
    return value


def _expand_text(text: str, place: Place, problems: Problems) -> str:
    mistakes: list[str] = []

    def substitute(found: re.Match[str]) -> str:
        name, default = found.groups()
        if found[0] == "$${":
            return "${"
        if name is None:
            mistakes.append("write ${NAME} or ${NAME:-default}, or $${ for a literal ${")
        elif value := os.environ.get(name):
            # The environment is where secrets are kept, so none of it is ever shown.
            problems.hide(value, f"${{{name}}}")
            return value
        elif default is not None or name in os.environ:
            return default or ""
        else:
            hint = suggest(name, os.environ) or f" Set it, or write ${{{name}:-default}}"
            mistakes.append(f"the environment variable {name} is not set.{hint}")
        return found[0]

    expanded = _VARIABLE.sub(substitute, text)
    for mistake in mistakes:
        problems.error(place, mistake)
    return Unresolved(text, text) if mistakes else Untyped(expanded, text)
