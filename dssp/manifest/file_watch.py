"""Notices when a file that a plan was made from is edited."""

import asyncio
import os
from pathlib import Path

_POLL_SECONDS = 0.2

_Stamp = tuple[int, int, int] | None


class FileWatch:
    """Polls, since there are few files, and editors replace them in ways that watchers miss."""

    def __init__(self) -> None:
        self._stamps: dict[Path, _Stamp] = {}

    def add(self, path: Path) -> None:
        """Call this before reading, so that an edit made meanwhile is not missed."""
        if path not in self._stamps:
            self._stamps[path] = _stamp(path)

    async def edited(self) -> None:
        """Wait until a file has changed, and has then stopped changing."""
        seen = self._stamps
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            previous, seen = seen, await asyncio.to_thread(self._read_stamps)
            if seen == previous != self._stamps:
                self._stamps = seen
                return

    def _read_stamps(self) -> dict[Path, _Stamp]:
        return {path: _stamp(path) for path in self._stamps}


def _stamp(path: Path) -> _Stamp:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_mtime_ns, status.st_size, status.st_ino
