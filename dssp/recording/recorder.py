"""Follows services, and writes each of their states to a recording."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, cast

from ..codec import json
from ..contracts import Camera
from ..core.changes.edits import resolve
from ..core.events.event import Event
from ..core.events.watch import Filters
from ..core.model.arrays import Array
from ..core.model.faults import Fault
from ..core.model.shapes import holds
from ..core.model.sizes import is_large
from ..core.service.contract import ServiceType, service_type
from ..core.service.partner import Partner
from ..system import BUILT_IN
from .format import Track
from .replay_services import replay_class
from .writer import RecordingWriter

_FLUSH_SECONDS = 0.5
_FRAME_SECONDS = 0.01
_WHOLE_STATE_SECONDS = 10.0  # so that another tool can begin in the middle
_NOT_WORTH_RECORDING = {
    service_type(BUILT_IN[name]).contract for name in ("directory", "constructor", "batch")
}
_NOT_THE_STATE = {"contract", "contracts", "messages"}


class Source(Protocol):
    """The node to record."""

    def service(self, service: str, kind: ServiceType | None = None) -> Partner[Any]: ...

    async def schema(self, service: str) -> dict[str, Any]: ...


async def describe(source: Source, name: str) -> Track:
    schema = await source.schema(name)
    stand_in = (await source.service(name).lookup()).stand_in
    # A stand-in bears a contract's identifier without having that contract's state.
    contracts = ("urn:dssp:stand-in",) if stand_in else tuple(schema["contracts"])
    return Track(name, contracts, {k: v for k, v in schema.items() if k not in _NOT_THE_STATE})


def _type_with_arrays(track: Track) -> ServiceType | None:
    """A type to follow a service by, if it has arrays: with none, they would come as lists."""
    definitions = track.schema.get("$defs", {}).values()
    if b'"x-dtype"' not in json.encode(track.schema) or any("properties" in d for d in definitions):
        return None  # no class is made for a struct that contains itself
    kind = service_type(replay_class(None, track, {}))
    return kind if holds(kind.state, Array) else None


class _States:
    """Writes each state of one service as JSON, or a large one with arrays as binary changes."""

    def __init__(self, writer: RecordingWriter, track: Track, has_arrays: bool) -> None:
        self._writer, self._track, self._has_arrays = writer, track, has_arrays
        self._json = writer.add_track(track)
        self._binary: int | None = None
        self._whole_due = 0.0

    def write(self, event: Event[Any]) -> None:
        writer, now = self._writer, time.monotonic()
        if not (self._has_arrays and is_large(event.state)):
            self._whole_due = 0.0
            writer.write(self._json, event.state, event.time, event.revision)
            return
        if self._binary is None:
            self._binary = writer.add_binary(self._track)
        if event.is_whole or now >= self._whole_due:
            content, self._whole_due = {"state": event.state}, now + _WHOLE_STATE_SECONDS
        else:
            content = {"patch": [op.document() for op in event.ops]}
        writer.write_binary(self._binary, content, event.time, event.revision)


@dataclass
class Recorder:
    source: Source
    writer: RecordingWriter
    min_interval: float
    warn: Callable[[str], None]

    def __post_init__(self) -> None:
        self.recorded: set[str] = set()
        self._following: set[str] = set()

    async def run(self, tracks: Sequence[Track]) -> None:
        """Record these services until they have all ended; with none, every service that comes."""
        try:
            async with asyncio.TaskGroup() as group:
                flushing = group.create_task(self._keep_flushing())
                if tracks:
                    await asyncio.wait([group.create_task(self._record(t)) for t in tracks])
                else:
                    await self._record_directory(group)
                flushing.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _keep_flushing(self) -> None:
        flushed = 0
        while True:
            await asyncio.sleep(_FLUSH_SECONDS)
            if flushed != self.writer.messages:
                flushed = self.writer.messages
                self.writer.flush()
                await asyncio.to_thread(self.writer.sync)

    async def _record_directory(self, group: asyncio.TaskGroup) -> None:
        with contextlib.closing(self.source.service("directory").watch()) as events:
            async for event in events:
                for name, entry in event.state["services"].items():
                    # An entry with no node was only registered: it is served somewhere else.
                    wanted = entry["node"] and entry["contract"] not in _NOT_WORTH_RECORDING
                    if wanted and entry["status"] != "unreachable" and name not in self._following:
                        self._following.add(name)
                        group.create_task(self._record_listed(name))

    async def _record_listed(self, name: str) -> None:
        """One service that cannot be read does not end the recording of the others."""
        try:
            await self._record(await describe(self.source, name))
        except Fault as fault:
            self.warn(f"{name} is not being recorded: {fault}")
        self._following.discard(name)

    async def _record(self, track: Track) -> None:
        service, kind = self.source.service(track.name), _type_with_arrays(track)
        states = _States(self.writer, track, has_arrays=kind is not None)
        frames = self.writer.add_frames(track) if Camera.contract in track.contracts else None
        # Only the newest frame can be fetched, so a camera's events must not queue up.
        options = Filters(min_interval=max(self.min_interval, _FRAME_SECONDS if frames else 0))
        with contextlib.closing(self.source.service(track.name, kind).watch(**options)) as events:
            async for event in cast(AsyncIterator[Event[Any]], events):  # with its operations
                if event.resync:
                    self.warn(f"{track.name}: some changes before #{event.revision} are missing")
                if frames:
                    await self._record_frame(service, track, frames, event)
                states.write(event)
                self.recorded.add(track.name)

    async def _record_frame(
        self, camera: Partner[Any], track: Track, channel: int, event: Event[Any]
    ) -> None:
        """The frame goes first, so that in a replay it is there when its state announces it."""
        health, updated = (resolve(event.state, (key,)) for key in ("health", "last_frame_update"))
        if health != "ok" or updated is None:
            return
        try:
            frame = await camera.call("QueryFrame")
        except Fault as fault:
            self.warn(f"{track.name}: a frame is missing: {fault}")
        else:
            self.writer.write_frame(channel, track.name, frame["data"], event.time, event.revision)
