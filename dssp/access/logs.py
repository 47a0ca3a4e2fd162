"""The node's log, as text or JSON lines, with credentials taken out."""

import copy
import logging
import re
import sys
import warnings
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TextIO

import msgspec

from dssp.access import stdio, tracebacks
from dssp.access.credentials import TOKEN_PREFIX
from dssp.access.output_queue import OutputQueue

_CREDENTIAL = re.compile(
    rf"{TOKEN_PREFIX}[\w-]{{43}}"  # one of our tokens
    r"|(?<=Bearer )[\w.~+/=-]{8,}"  # anyone's, in a header that a library quotes
    r"|(?<=://)[^/?#\s]*:[^/?#\s]*(?=@)"  # the user and password of a URL
)


def redact(text: str, secrets: Iterable[str] = ()) -> str:
    for secret in secrets:
        text = text.replace(secret, "***")
    return _CREDENTIAL.sub("***", text)


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")


class _TextFormatter(logging.Formatter):
    def __init__(self, secrets: Iterable[str], node: str | None) -> None:
        layout = "%(asctime)s %(levelname)-7s %(where)s%(name)s: %(message)s"
        super().__init__(layout, "%H:%M:%S", defaults={"where": f"[{node}] " if node else ""})
        self._node = node
        self._secrets = tuple(secrets)

    def format(self, record: logging.LogRecord) -> str:
        return redact(super().format(record), self._secrets)


class _JsonFormatter(_TextFormatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": timestamp(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": self._clean(record.getMessage()),
        }
        if self._node:
            entry["node"] = self._node
        if traceback := record.exc_text or (
            record.exc_info and self.formatException(record.exc_info)
        ):
            entry["traceback"] = self._clean(traceback)
        return msgspec.json.encode(entry).decode()

    def _clean(self, text: str) -> str:
        return redact(text, self._secrets).encode("utf-8", "backslashreplace").decode()


class _QueueHandler(logging.Handler):
    """Puts each record in the queue of standard error, waiting for no lock and no disk."""

    def __init__(self, queue: OutputQueue, encoding: str) -> None:
        super().__init__()
        self._queue, self._encoding = queue, encoding

    def handle(self, record: logging.LogRecord) -> bool:
        # Without the usual lock: a thread stuck in some `__str__` would keep it from all others.
        if wanted := bool(self.filter(record)):
            self.emit(record)
        return wanted

    def emit(self, record: logging.LogRecord) -> None:
        try:
            _, error, frames = record.exc_info or (None, None, None)
            if error is None:
                self._queue.put(self._line(record))
                return
            # A traceback quotes source files, so it is left to the thread that writes.
            traceback, size = tracebacks.capture(error, frames)
            later, message = copy.copy(record), record.getMessage()
            later.msg, later.args, later.exc_info = message, None, None

            def line() -> bytes:
                later.exc_text = "".join(traceback.format()).removesuffix("\n")
                return self._line(later)

            self._queue.put(line, size=size + len(message))
        except Exception as mistake:
            # Not `handleError`, which reads source files and quotes the arguments unredacted.
            where = f"{record.pathname}:{record.lineno}"
            self._queue.put(self.warning(f"cannot log the message from {where}: {mistake}"))

    def warning(self, message: str) -> bytes:
        """A line about the log itself, which is written whatever the level."""
        return self._line(logging.LogRecord("dssp", logging.WARNING, "", 0, message, None, None))

    def _line(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(self._encoding, "backslashreplace")


def _log_warning(
    message: Warning | str,
    category: type[Warning],
    filename: str,
    lineno: int,
    file: TextIO | None = None,
    line: str | None = None,
) -> None:
    """Like `logging.captureWarnings`, but it does not read the source line from the disk."""
    text = warnings.formatwarning(message, category, filename, lineno, line or "")
    if file is None:
        logging.getLogger("py.warnings").warning("%s", text.rstrip())
    else:
        file.write(text)


def start_logging(level: str, *, as_json: bool, secrets: Iterable[str], node: str | None) -> None:
    """Send every log record and warning to standard error, which a fleet's nodes may share."""
    stdio.queue_output()
    queue = stdio.log_queue()
    handler = _QueueHandler(queue, sys.stderr.encoding) if queue else logging.StreamHandler()
    handler.setFormatter((_JsonFormatter if as_json else _TextFormatter)(secrets, node))
    if isinstance(handler, _QueueHandler):
        stdio.report_drops(handler.warning)
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    warnings.showwarning = _log_warning
