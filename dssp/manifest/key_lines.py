"""The line of every key in TOML or JSON text, which neither parser reports.

The text has already been parsed, so this only has to tell the tokens of valid text apart.
"""

import re
import tomllib
from collections.abc import Iterator

from dssp.manifest.problems import Key

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}'''
    r"""|'''.*?'{3,5}"""
    r'''|"(?:\\.|[^"\\])*"'''
    r"""|'[^']*'"""
    r"""|\#[^\n]*"""
    r"""|[\w+-]+"""
    r"""|\S|\n""",
    re.DOTALL,
)
_END = ""


def toml_lines(text: str) -> dict[Key, int]:
    scanner = _Scanner(text)
    scanner.tables()
    return scanner.lines


def json_lines(text: str) -> dict[Key, int]:
    scanner = _Scanner(text)
    scanner.skip("\n")
    scanner.value(())
    return scanner.lines


class _Scanner:
    def __init__(self, text: str) -> None:
        self.lines: dict[Key, int] = {}
        self._tokens = _tokens(text)
        self._token, self._line = next(self._tokens, (_END, 1))

    def tables(self) -> None:
        table: Key = ()
        last_entry: dict[Key, int] = {}
        while self.skip("\n"):
            if self._token == "[":
                table = self._header(last_entry)
            else:
                self._pair(table)

    def value(self, key: Key) -> None:
        first = self._take()
        if first == "{":
            while self.skip("\n", ",") and self._token != "}":
                self._pair(key)
            self._take()
        elif first == "[":
            index = 0
            while self.skip("\n", ",") and self._token != "]":
                self._note((*key, index))
                self.value((*key, index))
                index += 1
            self._take()
        else:
            while self._token not in (",", "]", "}", "\n", _END):  # 1.5 or 07:32:00
                self._take()

    def skip(self, *tokens: str) -> bool:
        """Pass over these tokens, and say whether any text is left."""
        while self._token in tokens:
            self._take()
        return self._token != _END

    def _header(self, last_entry: dict[Key, int]) -> Key:
        self._take()
        is_array = self._token == "["
        self.skip("[")
        names = self._names()
        table: Key = ()
        for depth, name in enumerate(names, 1):
            table = (*table, name)
            if is_array and depth == len(names):
                last_entry[table] = last_entry.get(table, -1) + 1
            if table in last_entry:
                table = (*table, last_entry[table])
        self._note(table)
        self.skip("]")
        return table

    def _pair(self, table: Key) -> None:
        key = (*table, *self._names())
        self._note(key)
        self.skip("\n", "=", ":")
        self.value(key)

    def _names(self) -> list[str]:
        names = [_unquote(self._take())]
        while self._token == ".":
            self._take()
            names.append(_unquote(self._take()))
        return names

    def _note(self, key: Key) -> None:
        for length in range(1, len(key) + 1):
            self.lines.setdefault(key[:length], self._line)

    def _take(self) -> str:
        token = self._token
        self._token, self._line = next(self._tokens, (_END, self._line))
        return token


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for token in _TOKEN.findall(text):
        if not token.startswith("#"):
            yield token, line
        line += token.count("\n")


def _unquote(token: str) -> str:
    if token.startswith('"') and "\\" in token:
        try:
            return str(tomllib.loads(f"key = {token}")["key"])
        except tomllib.TOMLDecodeError:  # An escape that only JSON has.
            return token
    return token[1:-1] if token.startswith(("'", '"')) else token
