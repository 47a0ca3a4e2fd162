"""Reads a recording from its start, so that one without an ending opens up to the cut."""

import base64
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from mcap.records import Channel, McapRecord, Message, Metadata, Schema
from mcap.stream_reader import StreamReader
from mcap.writer import MCAP0_MAGIC

from ..codec import binary, json
from ..core.model.faults import Fault
from .format import (
    BINARY_SUFFIX,
    FRAME_SUFFIX,
    JSON_VERSION,
    METADATA,
    VERSION,
    RecordingError,
    Track,
)


class Sample(NamedTuple):
    """A state, a change of one, or a camera's frame, at `time` seconds into the recording."""

    time: float
    service: str
    is_frame: bool
    is_binary: bool
    data: bytes

    def content(self) -> dict[str, Any]:
        """`{"state": ...}`, or `{"patch": ...}` for a change since the sample before."""
        if not self.is_binary:
            return {"state": _as_object(json.decode(self.data))}
        content = _as_object(binary.decode(self.data))
        if not isinstance(content.get("patch"), list):
            _as_object(content.get("state"))
        return content

    def state(self) -> dict[str, Any]:
        return _as_object(self.content().get("state"))

    def jpeg(self) -> bytes:
        try:
            return base64.b64decode(self.state()["data"], validate=True)
        except (KeyError, TypeError, ValueError):
            raise RecordingError("a frame must have its data in base64") from None


def _as_object(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise RecordingError("a state must be a JSON object")
    return value


class Recording:
    """Opening one reads it through once, for its services and its length."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.tracks: dict[str, Track] = {}
        self.first_states: dict[str, Sample] = {}
        self.duration = 0.0
        self.damage: str | None = None  # why reading stopped before the end of the file
        for sample in self.samples():
            self.duration = max(self.duration, sample.time)
            if not sample.is_frame:
                self.first_states.setdefault(sample.service, sample)
        if not self.first_states:
            cause = f": {self.damage}" if self.damage else ""
            raise RecordingError(f"{path} holds no state{cause}")

    def samples(self) -> Generator[Sample, None, None]:
        schemas: dict[int, Schema] = {}
        channels: dict[int, tuple[str, bool, bool]] = {}
        start, versioned = None, False
        for record in self._records():
            if isinstance(record, Metadata) and record.name == METADATA:
                self._check_version(record.metadata.get("format"))
                versioned = True
            elif not versioned and isinstance(record, Schema | Channel | Message):
                raise RecordingError(f"{self.path} is MCAP, but `dssp record` did not write it")
            elif isinstance(record, Message) and record.channel_id in channels:
                start = record.log_time if start is None else start
                seconds = (record.log_time - start) / 1e9
                yield Sample(seconds, *channels[record.channel_id], record.data)
            elif isinstance(record, Schema):
                schemas[record.id] = record
            elif isinstance(record, Channel):
                name = record.topic.removeprefix("/").removesuffix(FRAME_SUFFIX)
                is_frame = record.topic.endswith(FRAME_SUFFIX)
                is_binary = name.endswith(BINARY_SUFFIX)
                name = name.removesuffix(BINARY_SUFFIX)
                channels[record.id] = name, is_frame, is_binary
                if not is_frame and name not in self.tracks:
                    self.tracks[name] = self._track(name, record, schemas)

    def _track(self, name: str, channel: Channel, schemas: dict[int, Schema]) -> Track:
        try:
            contracts = msgspec.json.decode(channel.metadata["contracts"], type=tuple[str, ...])
            schema = msgspec.convert(json.decode(schemas[channel.schema_id].data), dict[str, Any])
        except (KeyError, Fault, msgspec.DecodeError):
            problem = f"the channel {channel.topic!r} lacks a service's contracts or JSON Schema"
            raise RecordingError(f"{self.path}: {problem}") from None
        return Track(name, contracts, schema)

    def _check_version(self, found: str | None) -> None:
        if found not in (str(JSON_VERSION), str(VERSION)):
            problem = f"has the recording format {found!r}, and this dssp reads up to {VERSION}"
            raise RecordingError(f"{self.path} {problem}. Replay it with a newer dssp")

    def _records(self) -> Iterator[McapRecord]:
        with self.path.open("rb") as file:
            if file.read(len(MCAP0_MAGIC)) != MCAP0_MAGIC:
                raise RecordingError(f"{self.path} is not an MCAP file")
            file.seek(0)
            size = self.path.stat().st_size
            try:
                yield from StreamReader(file, validate_crcs=True).records
            except OSError:
                raise
            except Exception:  # a cut surfaces from mcap, struct or zstandard alike
                damaged = f"it is damaged before byte {file.tell()}"
                self.damage = "it was cut off" if file.tell() >= size else damaged
