"""Following changes to the access file, on a thread, since its disk may stall."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from dssp.access.credentials import Credentials, Holder
from dssp.access.errors import AccessError

log = logging.getLogger("dssp.access")

_REREAD_SECONDS = 1.0
_PATIENCE_SECONDS = 1.0


class Reloader:
    """Polls the file every second. After a change it updates `credentials`, and calls back.

    While the disk does not answer, the callers that were read before still hold.
    """

    def __init__(self, credentials: Credentials, changed: Callable[[], None]) -> None:
        self._credentials, self._changed = credentials, changed
        # Its own, so that services that fill the loop's threads cannot delay a revocation.
        self._thread = ThreadPoolExecutor(1, "dssp-access")
        self._reading: asyncio.Future[dict[str, Holder] | None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._closed = False

    def start(self) -> None:
        """Begin, if it has not begun and an event loop is running."""
        if self._timer is None:
            with contextlib.suppress(RuntimeError):
                self._poll_later()

    async def catch_up(self) -> None:
        """Wait until what the file holds now is in force, but not for a disk that is slow."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_SECONDS):
                if self._reading is not None:  # It may have begun before the change.
                    await asyncio.wait([self._reading])
                self._poll()
                if self._reading is not None:
                    await asyncio.wait([self._reading])

    def close(self) -> None:
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        self._thread.shutdown(wait=False)

    def _poll_later(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = asyncio.get_running_loop().call_later(_REREAD_SECONDS, self._poll)

    def _poll(self) -> None:
        if self._reading is None and not self._closed:
            self._reading = asyncio.get_running_loop().run_in_executor(self._thread, self._read)
            self._reading.add_done_callback(self._apply)

    def _read(self) -> dict[str, Holder] | None:
        try:
            return self._credentials.read() if self._credentials.has_changed() else None
        except AccessError as error:
            log.error("%s. The callers read before still hold", error)
            return None

    def _apply(self, reading: "asyncio.Future[dict[str, Holder] | None]") -> None:
        self._reading = None
        if self._closed:
            return
        self._poll_later()
        if (holders := reading.result()) is not None:
            self._credentials.load(holders)
            self._changed()
            log.info("%s changed: it lists %d callers", self._credentials.path, len(holders))
