"""Zenoh's shared memory, for large replies to a node on the same machine.

It is only ever a short cut. The memory is locked into RAM, of which a user may have little, and
Zenoh can drop a message in it unannounced (eclipse-zenoh/zenoh#2628). So it carries only replies,
whose loss their asker notices, and whatever it cannot take goes through the socket.
"""

import contextlib
import logging
import os
import shutil
import threading
import time
from typing import Any

import zenoh

from .payloads import Buffers

log = logging.getLogger("dssp.fleet")

#: A smaller payload crosses a socket as cheaply. A larger one goes in pieces.
FEWEST_BYTES, MOST_BYTES = 128 * 1024, 32 * 2**20

_FOLDER = "/dev/shm"
_LEAST_ROOM = 4 * 2**20  # Zenoh itself takes 1.3 MiB, and a little more for each link
_SLACK = 64 * 1024
_COPY_BYTES = 256 * 1024  # Zenoh takes only `bytes`, and a copy of this size stays in the cache
_RETRY_SECONDS = 10.0


def is_possible() -> bool:
    """Whether this is Linux, with room for shared memory and leave to lock some."""
    if not os.path.isdir(_FOLDER) or not os.access(_FOLDER, os.W_OK):
        return False
    import resource

    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    return not 0 <= limit < _LEAST_ROOM and shutil.disk_usage(_FOLDER).free > _LEAST_ROOM


class Pool:
    """It is made for the first payload, and again for a larger one. Any thread may use it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._provider: Any = None
        self._size = 0
        self._worked_at = self._failed_at = -_RETRY_SECONDS
        self._told = False
        self._is_primed: bool | None = None  # until it has been tried, which is done once

    def copy_of(self, payload: Buffers) -> Any:
        """The payload in shared memory, or None if there is no room for it."""
        with self._lock:
            buffer = self._allocate(len(payload))
        if buffer is None:
            return None
        at = 0
        for part in payload.parts:
            for start in range(0, len(part), _COPY_BYTES):
                piece = bytes(memoryview(part)[start : start + _COPY_BYTES])
                buffer[at : at + len(piece)] = piece
                at += len(piece)
        return buffer

    def _allocate(self, size: int) -> Any:
        now = time.monotonic()
        buffer = self._take(size)
        # It may be too small, or a node that died may never have given back what it was sent.
        is_unfit = size + _SLACK > self._size or now > self._worked_at + _RETRY_SECONDS
        if buffer is None and is_unfit and now > self._failed_at + _RETRY_SECONDS:
            self._renew(size)
            if (buffer := self._take(size)) is None:
                self._failed_at = now
        if buffer is not None:
            self._worked_at = now
        return buffer

    def _take(self, size: int) -> Any:
        if self._provider is not None:
            with contextlib.suppress(zenoh.ZError):
                self._provider.garbage_collect()  # first, so that the same memory stays in use
                return self._provider.alloc(size, policy=zenoh.shm.Defragment())
        return None

    def _renew(self, size: int) -> None:
        self._provider, self._size, problem = None, 0, f"{_FOLDER} is nearly full"
        for wanted in (max(3 * size + _SLACK, 4 * 2**20), size + _SLACK):
            wanted += -wanted % 4096
            if wanted < shutil.disk_usage(_FOLDER).free // 2:
                try:
                    self._prime()
                    self._provider = zenoh.shm.ShmProvider.default_backend(wanted)
                except zenoh.ZError:
                    problem = "this user may not lock so much memory (ulimit -l)"
                else:
                    self._size = wanted
                    return
        if not self._told:
            self._told = True
            log.warning("%d bytes go through a socket, and not shared memory: %s", size, problem)

    def _prime(self) -> None:
        """Zenoh takes its own memory at the first allocation, and panics if a pool left it none."""
        if self._is_primed is None:
            small = zenoh.shm.ShmProvider.default_backend(_SLACK)
            try:
                small.alloc(1)
                self._is_primed = True
            except BaseException:  # A panic is no Exception, and its class cannot be imported.
                self._is_primed = False
        if not self._is_primed:
            raise zenoh.ZError("no room for Zenoh's own segment")

    def close(self) -> None:
        self._provider = None
