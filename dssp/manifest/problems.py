"""Places in files, and what is wrong there."""

import difflib
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

Key = tuple[str | int, ...]
"""The path to a value from the top of its file: ``("services", "drive", "use")``."""

_URL_CREDENTIALS = re.compile(r"(?<=://)[^/\s]+(?=@)")
_SHORTEST_SECRET = 4  # Hiding every "1" or "on" would make a message unreadable.
_LONGEST_LIST = 12


class Source:
    """A file that was read, or an option of the command line."""

    def __init__(self, path: Path, find_lines: Callable[[], Mapping[Key, int]] = dict) -> None:
        self.path = path
        self._find_lines = find_lines

    @cached_property
    def lines(self) -> Mapping[Key, int]:
        """Worked out on first use, since a manifest with no mistakes never needs them."""
        return self._find_lines()


@dataclass(frozen=True, slots=True)
class Place:
    source: Source
    key: Key = ()

    @classmethod
    def at_line(cls, path: Path, line: int | None) -> "Place":
        return cls(Source(path, lambda: {(): line} if line else {}))

    def __truediv__(self, step: str | int) -> "Place":
        return Place(self.source, (*self.key, step))

    @property
    def file(self) -> str:
        return os.path.normpath(self.source.path)

    @property
    def line(self) -> int | None:
        """The key's line or, for a key that was left out, that of the table around it."""
        for length in range(len(self.key), -1, -1):
            if line := self.source.lines.get(self.key[:length]):
                return line
        return None

    def __str__(self) -> str:
        return _position(self.file, self.line)


@dataclass(frozen=True, slots=True)
class Problem:
    severity: Literal["error", "warning"]
    file: str
    line: int | None
    message: str

    def __str__(self) -> str:
        label = "warning: " if self.severity == "warning" else ""
        return f"{_position(self.file, self.line)}: {label}{self.message}"


class Problems:
    """Collects every mistake, so that one pass reports them all."""

    def __init__(self) -> None:
        # A dict, because a file included three times has the same mistakes three times.
        self._found: dict[Problem, None] = {}
        self._secrets: dict[str, str] = {}
        self.errors = 0

    def error(self, place: Place, message: str) -> None:
        self.errors += 1
        self._found[Problem("error", place.file, place.line, self.redact(message))] = None

    def warn(self, place: Place, message: str) -> None:
        self._found[Problem("warning", place.file, place.line, self.redact(message))] = None

    def hide(self, secret: str, shown_as: str) -> None:
        if len(secret) >= _SHORTEST_SECRET:
            self._secrets[secret] = shown_as

    def redact(self, text: str) -> str:
        for secret, shown_as in self._secrets.items():
            text = text.replace(secret, shown_as)
        return without_credentials(text)

    def in_order(self) -> list[Problem]:
        """By file, then by line."""
        files = {file: n for n, file in enumerate(dict.fromkeys(p.file for p in self._found))}
        return sorted(self._found, key=lambda problem: (files[problem.file], problem.line or 0))


class Unreadable(Exception):
    """A file that cannot be read any further."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def without_credentials(text: str) -> str:
    return _URL_CREDENTIALS.sub("***", text)


def suggest(word: str, known: Iterable[str], heading: str = "") -> str:
    """A sentence that offers the near match or, under `heading`, all that would do."""
    by_folded = {name.casefold(): name for name in known}
    if near := difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.7):
        return f' Did you mean "{by_folded[near[0]]}"?'
    return f" {heading}: {listing(by_folded.values())}" if heading and by_folded else ""


def listing(names: Iterable[str]) -> str:
    shown = list(names)
    rest = len(shown) - _LONGEST_LIST
    return ", ".join(shown[:_LONGEST_LIST]) + (f" and {rest} more" if rest > 0 else "")


def dotted(key: Iterable[str | int]) -> str:
    """``sensors[0].name``"""
    steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in key)
    return "".join(steps).removeprefix(".")


def _position(file: str, line: int | None) -> str:
    return f"{file}:{line}" if line else file
