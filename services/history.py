"""The past values of another service."""

import asyncio
import csv
import io
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec

import dssp
from dssp import Field

from .reachability import fail_while_unreachable

R = TypeVar("R")

_MOST_COLUMNS = 1024
_QUICK_BYTES = 64 * 1024  # of JSON, decoded without holding up the event loop
_FORMULA = ("=", "+", "-", "@")


class HistoryState(dssp.DeviceState):
    path: Annotated[str, Field(doc="The part of the source's state to keep; empty for all")] = ""
    max_count: Annotated[int, Field(ge=1)] = 10_000
    max_bytes: Annotated[int, Field(ge=1, doc="Of the values, as JSON")] = 2**21
    max_age: Annotated[float, Field(unit="s", ge=0, finite=True, doc="0 for no limit")] = 3600.0
    min_interval: Annotated[float, Field(unit="s", ge=0, finite=True)] = 0.0
    deadband: Annotated[float, Field(ge=0, finite=True, doc="Skip smaller moves of numbers")] = 0.0
    count: Annotated[int, Field(live=True)] = 0
    size: Annotated[int, Field(live=True, doc="In bytes")] = 0


class Sample(dssp.State):
    time: datetime
    revision: int
    value: Any
    resync: Annotated[bool, Field(doc="Changes before this one were missed")] = False


class SampleList(dssp.State):
    samples: tuple[Sample, ...]


class _Selection(dssp.Query[R]):
    since: datetime | None = None
    until: datetime | None = None
    path: Annotated[str | None, Field(doc="Only this JSON Pointer into the source's state")] = None
    limit: Annotated[int | None, Field(ge=1, doc="Only the newest so many")] = None


class Samples(_Selection[SampleList]):
    """The values from `since` to `until`, both included, oldest first."""


class Csv(_Selection[dssp.Media]):
    """The same as Samples, as a CSV file."""


class Latest(dssp.Query[Sample]):
    """The newest value."""


class Oldest(dssp.Query[Sample]):
    """The oldest value that is still kept."""


class _Kept(NamedTuple):
    """Values are kept encoded, so that `max_bytes` is what they really take."""

    time: datetime
    revision: int
    encoded: bytes
    resync: bool
    arrived: float  # on our own clock, which the source's need not agree with

    def sample(self, path: str = "") -> Sample:
        value = dssp.to_json(msgspec.json.decode(self.encoded), path)
        return Sample(time=self.time, revision=self.revision, value=value, resync=self.resync)


class History(dssp.Device[HistoryState]):
    """Keeps its source's past values in memory, bounded by count, bytes and age.

    [services.pressure_history]
    use = "history"
    partners = { source = "pressure" }
    state = { path = "/raw_measurement", max_age = 600 }
    """

    delegates = True

    source: dssp.Partner[Any]

    def __init__(self) -> None:
        self._kept: deque[_Kept] = deque()
        self._size = 0
        self._expiry: asyncio.Task[None] | None = None

    async def on_start(self) -> None:
        state = self.state
        events = self.source.watch(
            path=state.path, min_interval=state.min_interval, deadband=state.deadband
        )
        self.spawn(self._record(events))
        self.spawn(fail_while_unreachable(self, self.source))

    @dssp.on
    async def samples(self, request: Samples) -> SampleList:
        return SampleList(samples=tuple(await self._select(request)))

    @dssp.on
    async def csv(self, request: Csv) -> dssp.Media:
        samples = await self._select(request)
        data = await asyncio.to_thread(_to_csv, samples, request.path or self.state.path)
        return dssp.Media(content_type="text/csv; charset=utf-8", data=data)

    @dssp.on
    async def latest(self, request: Latest) -> Sample:
        return await self._at(-1)

    @dssp.on
    async def oldest(self, request: Oldest) -> Sample:
        return await self._at(0)

    async def _at(self, index: int) -> Sample:
        if not self._kept:
            raise dssp.UnknownEntry(f"{self.name} holds no values")
        kept = self._kept[index]
        if len(kept.encoded) <= _QUICK_BYTES:
            return kept.sample()
        return await self.clock.run_in_executor(None, kept.sample)

    async def _select(self, request: _Selection[Any]) -> list[Sample]:
        kept, wanted = self.state.path, request.path or self.state.path
        if not f"{wanted}/".startswith(f"{kept}/"):
            raise dssp.InvalidValue(f'{self.name} keeps only what is under "{kept}/"', path="/path")
        since, until = request.since, request.until
        chosen = [
            each
            for each in self._kept
            if (since is None or since <= each.time) and (until is None or each.time <= until)
        ]
        newest = chosen[-(request.limit or 0) :]
        return await asyncio.to_thread(_decode, newest, wanted.removeprefix(kept))

    async def _record(self, events: dssp.Watch[Any]) -> None:
        async for event in events:
            if (encoded := await dssp.offload(_encode, event, self.state.path)) is not None:
                self._keep(event, encoded)
        self.mark_failed(f"{self.source.name} was dropped")

    def _keep(self, event: dssp.Event[Any], encoded: bytes) -> None:
        state = self.state
        if len(encoded) > state.max_bytes:
            self.mark_failed("a value is larger than max_bytes: raise that, or set a path")
            return
        self.mark_ok()
        time = datetime.fromtimestamp(event.time, UTC)
        self._kept.append(_Kept(time, event.revision, encoded, event.resync, self.clock.now()))
        self._size += len(encoded)
        while len(self._kept) > state.max_count or self._size > state.max_bytes:
            self._forget_oldest()
        self.change(count=len(self._kept), size=self._size)
        if state.max_age and (self._expiry is None or self._expiry.done()):
            self._expiry = self.spawn(self._expire(state.max_age))

    async def _expire(self, age: float) -> None:
        while self._kept:
            due = self._kept[0].arrived + age
            await self.clock.sleep(due - self.clock.now())
            while self._kept and self._kept[0].arrived + age <= max(due, self.clock.now()):
                self._forget_oldest()
            self.change(count=len(self._kept), size=self._size)

    def _forget_oldest(self) -> None:
        self._size -= len(self._kept.popleft().encoded)


def _encode(event: dssp.Event[Any], path: str) -> bytes | None:
    """The value after an event, or None if the event changed nothing."""
    if not event.patch:
        return None
    try:
        return msgspec.json.encode(dssp.to_json(event.state, path))
    except dssp.UnknownEntry:
        return b"null"


def _decode(kept: Iterable[_Kept], path: str) -> list[Sample]:
    samples = []
    for each in kept:
        try:
            samples.append(each.sample(path))
        except dssp.UnknownEntry:
            continue  # the entry did not exist at that time
    return samples


def _to_csv(samples: Iterable[Sample], path: str) -> bytes:
    """One row for each sample, and one column for each JSON Pointer in their values."""
    flat = [(each.time, each.revision, dict(_cells(each.value, path))) for each in samples]
    columns = list(dict.fromkeys(name for _, _, cells in flat for name in cells))
    if len(columns) > _MOST_COLUMNS:
        raise dssp.InvalidValue(
            f"the table would have {len(columns)} columns, over {_MOST_COLUMNS}: narrow it",
            path="/path",
        )
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["time", "revision", *(name or "value" for name in columns)])
    for time, revision, cells in flat:
        writer.writerow([time.isoformat(), revision, *(cells.get(name) for name in columns)])
    return text.getvalue().encode()


def _cells(value: Any, pointer: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value):
            step = str(key).replace("~", "~0").replace("/", "~1")
            yield from _cells(part, f"{pointer}/{step}")
    elif isinstance(value, str):
        # Spreadsheets run a cell that starts like a formula, quoted or not.
        risky = value.lstrip().startswith(_FORMULA) or value.startswith(("\t", "\r"))
        yield pointer, f"'{value}" if risky and value != "-Infinity" else value
    else:
        yield pointer, value
