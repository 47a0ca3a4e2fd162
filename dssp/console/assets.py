"""The console's scripts, styles and icon, read from the package."""

import zlib
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from typing import NamedTuple

# No service name starts with an underscore, so this prefix cannot clash with a service's path.
ASSET_PREFIX = "/_console/"

_CONTENT_TYPES = {
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}


class Asset(NamedTuple):
    body: bytes
    content_type: str
    etag: str


def asset(path: str) -> Asset | None:
    """The file at `path` below `ASSET_PREFIX`. A request's path never reaches the file system."""
    return _assets().get(path)


@cache
def _assets() -> dict[str, Asset]:
    return dict(_read(files(__package__) / "static", ""))


def _read(folder: Traversable, prefix: str) -> Iterator[tuple[str, Asset]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _read(entry, f"{prefix}{entry.name}/")
        elif content_type := _CONTENT_TYPES.get(entry.name.rpartition(".")[2]):
            body = entry.read_bytes()
            yield prefix + entry.name, Asset(body, content_type, f'"{zlib.crc32(body):08x}"')
