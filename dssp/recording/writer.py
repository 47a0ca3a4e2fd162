"""Writes a recording that is a whole MCAP file after each flush, so a crash cuts it cleanly."""

import contextlib
import os
import time
from importlib.metadata import version
from pathlib import Path
from typing import IO, Any, cast

from mcap.data_stream import RecordBuilder
from mcap.records import DataEnd, Footer
from mcap.writer import MCAP0_MAGIC, Writer

from ..codec import binary, json
from ..core.model.plain import plain
from .format import (
    BINARY_SUFFIX,
    FRAME_SCHEMA,
    FRAME_SCHEMA_NAME,
    FRAME_SUFFIX,
    JSON_VERSION,
    METADATA,
    VERSION,
    Track,
)

_NANO = 1_000_000_000


def _ending() -> bytes:
    """The least that ends an MCAP file: no summary, and no checksums."""
    builder: Any = RecordBuilder()
    DataEnd(data_section_crc=0).write(builder)
    Footer(summary_start=0, summary_offset_start=0, summary_crc=0).write(builder)
    return bytes(builder.end() + MCAP0_MAGIC)


class _EndedFile:
    """A stream that puts a provisional ending after its bytes, and overwrites it with the next."""

    def __init__(self, path: Path) -> None:
        self.file = path.open("xb", buffering=0)
        self._ending = _ending()
        self._written = 0
        self._pending = bytearray()

    def write(self, data: bytes) -> None:
        self._pending += data

    def tell(self) -> int:
        return self._written + len(self._pending)

    def flush(self) -> None:
        if not self._pending:
            return
        try:
            self._put(self._pending + self._ending)
        except OSError as error:
            # On a full disk, the last ending still fits where it was.
            with contextlib.suppress(OSError):
                self._put(_ending())
                self.file.truncate()
            error.filename = self.file.name
            raise
        self._written += len(self._pending)
        self._pending.clear()

    def drop_ending(self) -> None:
        self._ending = b""

    def _put(self, data: bytes | bytearray) -> None:
        self.file.seek(self._written)
        rest = memoryview(data)
        while rest:
            rest = rest[self.file.write(rest) :]


class RecordingWriter:
    """Never overwrites a file."""

    def __init__(self, path: Path) -> None:
        self.messages = 0
        self._stream = _EndedFile(path)
        self._mcap: Any = Writer(cast(IO[bytes], self._stream))  # mcap is only partly typed
        self._mcap.start(library=f"dssp {version('dssp-runtime')}")
        self._mcap.add_metadata(METADATA, {"format": str(JSON_VERSION)})
        self._version = JSON_VERSION
        self.flush()
        # A step of the wall clock, as when a robot first reaches NTP, must not disturb the replay.
        self._epoch = time.time_ns() - time.monotonic_ns()

    def add_track(self, track: Track) -> int:
        """The channel for a service's states."""
        metadata = {"contracts": json.encode(track.contracts).decode()}
        return self._channel(f"/{track.name}", track.schema["title"], track.schema, metadata)

    def add_frames(self, track: Track) -> int:
        """The channel for a camera's pictures."""
        return self._channel(f"/{track.name}{FRAME_SUFFIX}", FRAME_SCHEMA_NAME, FRAME_SCHEMA, {})

    def add_binary(self, track: Track) -> int:
        """The channel for a service's large states, and their changes."""
        if self._version != VERSION:
            self._version = VERSION
            self._mcap.add_metadata(METADATA, {"format": str(VERSION)})
        topic = f"/{track.name}{BINARY_SUFFIX}"
        return int(self._mcap.register_channel(topic, binary.MEDIA_TYPE, 0))

    def _channel(self, topic: str, title: str, schema: Any, metadata: dict[str, str]) -> int:
        schema_id = self._mcap.register_schema(title, "jsonschema", json.encode(schema))
        return int(self._mcap.register_channel(topic, "json", schema_id, metadata))

    def write(self, channel: int, value: Any, changed_at: float, revision: int) -> None:
        self._add(channel, json.encode(value), changed_at, revision)

    def write_binary(self, channel: int, value: Any, changed_at: float, revision: int) -> None:
        self._add(channel, binary.pack(plain(value, arrays=True)).to_bytes(), changed_at, revision)

    def _add(self, channel: int, data: bytes, changed_at: float, revision: int) -> None:
        self._mcap.add_message(
            channel,
            log_time=self._epoch + time.monotonic_ns(),
            publish_time=max(0, round(changed_at * _NANO)),
            sequence=revision % 2**32,
            data=data,
        )
        self.messages += 1

    def write_frame(
        self, channel: int, camera: str, jpeg: str, taken_at: float, revision: int
    ) -> None:
        """`jpeg` is in base64."""
        sec, nsec = divmod(round(taken_at * _NANO), _NANO)
        frame = {
            "timestamp": {"sec": sec, "nsec": nsec},
            "frame_id": camera,
            "data": jpeg,
            "format": "jpeg",
        }
        self.write(channel, frame, taken_at, revision)

    def flush(self) -> None:
        """What was written so far now survives the end of this process."""
        self._mcap.flush()

    def sync(self) -> None:
        """What was flushed now survives a power cut. It may block, and is safe from any thread."""
        os.fsync(self._stream.file.fileno())

    def close(self) -> None:
        """End the file properly, with its index."""
        with self._stream.file:
            self.flush()
            self._stream.drop_ending()
            self._mcap.finish()
            self._stream.flush()
            self.sync()
