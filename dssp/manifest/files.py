"""Finding files and decoding them, however they were saved."""

import codecs
import importlib.util
import os
import re
from pathlib import Path

from dssp.manifest.problems import Unreadable, suggest

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_DECLARED = re.compile(
    rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)["']"""
    rb"""|(?:[^\n]*\n)??[ \t]*\#[^\n]*?coding[:=][ \t]*([\w.-]+)"""
)
_LARGEST = 64 << 20

is_file = os.path.isfile  # Unlike Path.is_file, it never raises, even for a name that is too long.


def read_text(path: Path) -> str:
    """The file's text, with no byte-order mark and with every line ending in ``\\n``."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise Unreadable(f"cannot read the file: {error.strerror}") from None
    if len(data) > _LARGEST:
        raise Unreadable(f"the file is larger than {_LARGEST >> 20} MiB")
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise Unreadable(
            f"byte 0x{data[error.start]:02X} is not valid {encoding.upper()}. Save the file as "
            'UTF-8, or declare its encoding: <?xml version="1.0" encoding="windows-1252"?> in '
            "XML, # coding: windows-1252 in TOML",
            data.count(b"\n", 0, error.start) + 1,
        ) from None
    except (LookupError, UnicodeError):
        raise Unreadable(f'unknown encoding "{encoding}". Save the file as UTF-8', 1) from None
    # Old Windows tools end a file with Ctrl-Z.
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _encoding_of(data: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if data.startswith(marks):
            return encoding
    if b"\0" in data[:2]:  # These formats all begin with an ASCII character.
        width = 32 if data[:4].count(b"\0") == 3 else 16
        return f"utf-{width}-{'be' if data[0] == 0 else 'le'}"
    if found := _DECLARED.match(data):
        declared = (found[1] or found[2]).decode()
        # .NET writes encoding="utf-16" into text that is then saved as UTF-8. Had it been true,
        # the declaration would not have been legible here.
        if not re.match(r"(?i)utf-?(16|32)|unicode$", declared):
            return declared
    return "utf-8"


def beside(manifest: Path, name: str) -> Path:
    """Where a file is that `manifest` names."""
    name = name.strip().replace("\\", "/")
    return manifest.parent / (os.path.expanduser(name) if name.startswith("~/") else name)


def find_windows_file(manifest: Path, name: str) -> Path | None:
    """A file named on Windows: in any letter case, and by a path that may exist only there."""
    name = name.strip().replace("\\", "/")
    if is_file(exact := beside(manifest, name)):
        return exact
    steps = name.split("/")
    return _ignoring_case(manifest.parent, steps) or _ignoring_case(manifest.parent, steps[-1:])


def _ignoring_case(folder: Path, steps: list[str]) -> Path | None:
    for step in steps:
        if step not in ("", ".", "..") and step not in (names := _names_in(folder)):
            step = next((name for name in names if name.casefold() == step.casefold()), step)
        folder /= step
    return folder if is_file(folder) else None


def missing(path: Path, written: str) -> str:
    """Says that there is no such file, with the likely reason."""
    if re.search(r"[\x00-\x1f]", written):
        return (
            f"no file {written!r}. In double quotes a backslash starts an escape: "
            "use / or single quotes"
        )
    if os.path.isdir(path):
        return f'"{written}" is a folder, not a file'
    return f'no file "{written}".{suggest(path.name, _names_in(path.parent))}'


def bundled() -> dict[str, Path]:
    """The manifests that ship with the package, by name."""
    package = importlib.util.find_spec("dssp.manifests")
    folders = package.submodule_search_locations if package else None
    return {path.stem: path for f in folders or () for path in sorted(Path(f).glob("*.toml"))}


def _names_in(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []
