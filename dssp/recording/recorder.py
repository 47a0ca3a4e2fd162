"""Follows services, and writes each of their states to a recording."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from ..contracts import Camera
from ..core.events.watch import Event, Filters
from ..core.model.faults import Fault
from ..core.service.contract import service_type
from ..core.service.partner import Partner
from ..system import BUILT_IN
from .format import Track
from .writer import RecordingWriter

_FLUSH_SECONDS = 0.5
_FRAME_SECONDS = 0.01
_NOT_WORTH_RECORDING = {
    service_type(BUILT_IN[name]).contract for name in ("directory", "constructor", "batch")
}
_NOT_THE_STATE = {"contract", "contracts", "messages"}


class Source(Protocol):
    """The node to record."""

    def service(self, service: str) -> Partner[Any]: ...

    async def schema(self, service: str) -> dict[str, Any]: ...


async def describe(source: Source, name: str) -> Track:
    schema = await source.schema(name)
    stand_in = (await source.service(name).lookup()).stand_in
    # A stand-in bears a contract's identifier without having that contract's state.
    contracts = ("urn:dssp:stand-in",) if stand_in else tuple(schema["contracts"])
    return Track(name, contracts, {k: v for k, v in schema.items() if k not in _NOT_THE_STATE})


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
        service = self.source.service(track.name)
        channel = self.writer.add_track(track)
        frames = self.writer.add_frames(track) if Camera.contract in track.contracts else None
        # Only the newest frame can be fetched, so a camera's events must not queue up.
        options = Filters(min_interval=max(self.min_interval, _FRAME_SECONDS if frames else 0))
        with contextlib.closing(service.watch(**options)) as events:
            async for event in events:
                if event.resync:
                    self.warn(f"{track.name}: some changes before #{event.revision} are missing")
                if frames:
                    await self._record_frame(service, track, frames, event)
                self.writer.write(channel, event.state, event.time, event.revision)
                self.recorded.add(track.name)

    async def _record_frame(
        self, camera: Partner[Any], track: Track, channel: int, event: Event[Any]
    ) -> None:
        """The frame goes first, so that in a replay it is there when its state announces it."""
        if event.state["health"] != "ok" or event.state["last_frame_update"] is None:
            return
        try:
            frame = await camera.call("QueryFrame")
        except Fault as fault:
            self.warn(f"{track.name}: a frame is missing: {fault}")
        else:
            self.writer.write_frame(channel, track.name, frame["data"], event.time, event.revision)
