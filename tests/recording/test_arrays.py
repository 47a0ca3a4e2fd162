"""Recording and replaying arrays and fixed tuples."""

import asyncio
import contextlib
import json
from datetime import UTC, datetime
from typing import Annotated, Literal

import jsonschema
import numpy as np
import pytest
from mcap.reader import make_reader
from numpy.typing import NDArray

import dssp
import dssp.testing
from dssp.cli.remote import Remote
from dssp.codec.json_schema import service_schema
from dssp.core.service import registry
from dssp.core.service.contract import service_type
from dssp.recording.format import Track
from dssp.recording.launching import launch_replay, recorded_services
from dssp.recording.reader import Recording
from dssp.recording.recorder import Recorder, describe
from dssp.recording.writer import RecordingWriter
from tests.support.web import eventually, served


class ChartState(dssp.State):
    grid: Annotated[NDArray[np.int8], dssp.Field(shape=(None, None))] = ((1, 2),)
    ranges: NDArray[np.float32] = (0.5, np.inf)
    mark: tuple[str, float, bytes] = ("a", np.nan, b"\0")
    seen: datetime = datetime(2030, 1, 1, tzinfo=UTC)
    gear: Literal[1, "reverse"] = "reverse"


class Chart(dssp.Service[ChartState]):
    contract = "urn:example:recorded-chart"


@pytest.fixture(params=["installed", "not installed"])
def _either_way(request, monkeypatch):
    if request.param == "not installed":
        monkeypatch.setattr(registry, "known_class", lambda contracts: None)


async def record(path, *changes):
    """The states that the service went through."""
    async with served({"chart": Chart}) as site, contextlib.AsyncExitStack() as stack:
        remote, chart = Remote(site.url, False, 10, []), site.service("chart")
        stack.push_async_callback(remote.close)
        writer = stack.enter_context(contextlib.closing(RecordingWriter(path)))
        recorder = Recorder(remote, writer, 0, pytest.fail)
        task = asyncio.create_task(recorder.run([await describe(remote, "chart")]))
        await eventually(lambda: writer.messages)
        states = [chart.state]
        for fields in changes:
            chart.change(**fields)
            states.append(chart.state)
        await eventually(lambda: writer.messages == len(states))
        task.cancel()
        await asyncio.wait([task])
    return states


async def replayed(path):
    """The states that a partner sees."""
    recording = Recording(path)
    async with dssp.testing.start() as bench:
        classes = recorded_services(recording)
        await launch_replay(bench._node, recording, classes, None, {"paused": True})
        with contextlib.closing(bench["chart"].watch()) as events:
            seen = [(await anext(events)).state]
            await bench["replay"].set(paused=False)
            await bench.advance(recording.duration + 1)
            last = await bench["chart"].get()
            while seen[-1] is not last:
                seen.append((await anext(events)).state)
    return seen


def stock_read(path):
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        versions = [each.metadata["format"] for each in reader.iter_metadata()]
        return versions, list(reader.iter_messages())


@pytest.mark.slow
@pytest.mark.usefixtures("_either_way")
async def test_small_arrays_are_json_in_version_1_and_replay_typed(tmp_path):
    states = await record(path := tmp_path / "a.mcap", {"ranges": [np.nan]})
    versions, messages = stock_read(path)
    assert versions == ["1"]
    for state, (schema, _, message) in zip(states, messages, strict=True):
        assert json.loads(message.data) == dssp.to_json(state)
        jsonschema.validate(json.loads(message.data), json.loads(schema.data))
    seen = await replayed(path)
    assert list(map(dssp.to_json, seen)) == list(map(dssp.to_json, states))
    assert (seen[1].grid.dtype, seen[1].ranges.dtype, seen[1].mark[2]) == ("int8", "float32", b"\0")


@pytest.mark.slow
@pytest.mark.usefixtures("_either_way")
async def test_a_large_array_is_recorded_once_and_then_as_its_changes(tmp_path):
    grids = [np.random.default_rng(0).integers(0, 100, (300, 300), "int8")]
    for row in range(5):
        grids.append(grids[-1].copy())
        grids[-1][row, : row * 50 + 1] = -1
    grids += [np.roll(grids[-1], -1, 0), grids[0][:2, :2], grids[0]]
    changes = [{"grid": grid, "mark": ("b", n, b"\1")} for n, grid in enumerate(grids)]
    states = await record(path := tmp_path / "a.mcap", *changes)
    versions, messages = stock_read(path)
    assert versions == ["1", "2"]
    sizes = [len(m.data) for _, channel, m in messages if channel.topic == "/chart:binary"]
    assert [size > 90_000 for size in sizes] == [True, *[False] * 6, True]
    assert max(sizes[1:-1]) < 1000
    assert list(map(dssp.to_json, await replayed(path))) == list(map(dssp.to_json, states))


@pytest.mark.parametrize(
    "wrong", [{"op": "cells"}, {"op": "add", "path": "/ranges/0", "value": ""}]
)
async def test_after_a_patch_that_does_not_fit_a_replay_waits_for_a_whole_state(tmp_path, wrong):
    track = Track("chart", (Chart.contract,), service_schema(service_type(Chart)))
    first, patch = dssp.to_json(ChartState()), {"op": "replace", "path": "/ranges/0", "value": 7}
    with contextlib.closing(RecordingWriter(tmp_path / "a.mcap")) as writer:
        writer.add_track(track)
        channel = writer.add_binary(track)
        second = {"state": first | {"ranges": [1, 2]}}
        contents = [{"state": first}, {"patch": [wrong]}, {"patch": [patch]}, second]
        for content in (*contents, {"patch": [patch]}):
            writer.write_binary(channel, content, 0, 0)
    seen = await replayed(tmp_path / "a.mcap")
    assert [state.ranges.tolist() for state in seen] == [[0.5, np.inf], [1, 2], [7, 2]]


def test_a_recording_with_an_unknown_dtype_is_refused(tmp_path):
    schema = {"title": "Chart", "properties": {"grid": {"type": "array", "x-dtype": "object"}}}
    with contextlib.closing(RecordingWriter(tmp_path / "a.mcap")) as writer:
        writer.write(
            writer.add_track(Track("chart", ("urn:example:odd",), schema)), {"grid": []}, 0, 0
        )
    with pytest.raises(
        dssp.Fault, match="chart cannot be replayed: an array cannot have the dtype"
    ):
        recorded_services(Recording(tmp_path / "a.mcap"))
