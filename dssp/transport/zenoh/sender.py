"""A thread for the sends that may wait on a slow link, which the event loop must never do."""

import logging
import queue
import threading
from collections.abc import Callable

log = logging.getLogger("dssp.fleet")

_IDLE_SECONDS = 30.0


class Sender:
    """Runs jobs in order. Its thread exists only while there is work, or was lately."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def submit(self, job: Callable[[], object]) -> None:
        with self._lock:
            self._jobs.put(job)
            if self._thread is None:
                self._thread = threading.Thread(target=self._work, name=self._name, daemon=True)
                self._thread.start()

    def finish(self) -> threading.Thread | None:
        """Tell the thread to end as soon as it has no more work, and return it."""
        with self._lock:
            self._jobs.put(None)
            return self._thread

    def _work(self) -> None:
        while True:
            try:
                job = self._jobs.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                job = None
            if job is not None:
                self._run(job)
                continue
            with self._lock:
                if self._jobs.empty():
                    self._thread = None
                    return

    def _run(self, job: Callable[[], object]) -> None:
        try:
            job()
        except Exception:
            log.exception("%s: a send failed", self._name)
