"""Views, groups and histories of a large state. The tests count work, and time nothing."""

import random
import threading
from typing import Any

import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp.core.model import shapes, sizes
from dssp.testing import start, use

POINTS = [{"x": n} for n in range(300)]


class SourceState(dssp.State):
    data: dssp.Writable[Any] = {}
    grid: dssp.Writable[NDArray[np.int8]] = np.zeros((40, 40), np.int8)


class Source(dssp.Service[SourceState]):
    pass


VIEWS = {"whole": "", "data": "/data", "third": "/data/a/2", "grid": "/grid", "row": "/grid/1"}


@pytest.fixture
async def bench(monkeypatch):
    monkeypatch.setattr(sizes, "_LARGE_STEPS", 1000)
    source = {"source": "source"}
    services = {name: use("view", partners=source, state={"path": p}) for name, p in VIEWS.items()}
    services["group"] = use("group", partners={"members": ["source"]})
    services["history"] = use("history", partners=source, state={"path": "/data"})
    async with start(services={"source": Source, **services}) as bench:
        await bench.advance(0)
        yield bench


def threads_of(monkeypatch, owner, name):
    threads, function = [], getattr(owner, name)

    def noting(*arguments):
        threads.append(threading.current_thread())
        return function(*arguments)

    monkeypatch.setattr(owner, name, noting)
    return threads


async def assert_copies_are_right(bench):
    await bench.advance(0)
    source = bench["source"]
    assert (await bench["group"].call("Get"))["members"] == {"source": await source.call("Get")}
    for name, path in VIEWS.items():
        shown = await bench[name].call("Get")
        assert (shown["health"], shown["matches"]) == (
            "ok",
            await source.call("Select", {"path": path}),
        )


async def test_a_large_value_is_copied_off_the_event_loop(bench, monkeypatch):
    checks = threads_of(monkeypatch, shapes.Json, "load")
    conversions = threads_of(monkeypatch, dssp, "to_json")
    await bench["source"].set(data=POINTS)
    await bench.advance(0)
    assert len(checks) > 4 * len(POINTS) > 20 > checks.count(threading.main_thread())
    assert conversions and threading.main_thread() not in conversions
    await assert_copies_are_right(bench)
    assert (await bench["history"].call("Latest"))["value"] == POINTS


@pytest.mark.parametrize("path", [("data", 7, "x"), ("grid", 7, 8)])
async def test_a_small_change_leaves_the_rest_of_a_copy_unread(bench, monkeypatch, path):
    await bench["source"].set(data=POINTS)
    await bench.advance(0)
    events = bench["group"].watch(), bench["whole"].watch(messages=["Update"])
    checks = threads_of(monkeypatch, shapes.Json, "load")
    bench["source"].local.put_entry(path, -1)
    await bench.advance(0)
    assert len(checks) < 20
    for watch, start_of_path in zip(events, ("/members/source", "/matches/0"), strict=True):
        await anext(watch)
        place = "/".join([start_of_path, *map(str, path)])
        assert (await anext(watch)).patch == [{"op": "replace", "path": place, "value": -1}]


@pytest.mark.slow
async def test_copies_follow_any_run_of_changes(bench):
    r, source = random.Random(1), bench["source"].local
    for _ in range(150):
        data, grid = dssp.to_json(source.state, "/data"), source.state.grid.copy()
        for _ in range(r.randrange(3)):
            key = r.choice("ab")
            if isinstance(data.get(key), list) and r.random() < 0.7:
                at = r.randrange(5)
                data[key][at : at + r.randrange(3)] = r.choices([True, 1, {"x": 0}], k=at % 3)
            elif r.random() < 0.3:
                data.pop(key, None)
            else:
                data[key] = r.choice([None, {"x": 1}, POINTS[:5], POINTS[:]])
        grid[r.randrange(40), : r.choice([0, 1, 40])] = r.randrange(9)
        source.change(data=data, grid=np.roll(grid, r.choice([0, 0, -1, 7]), axis=0))
        if r.random() < 0.5:
            await assert_copies_are_right(bench)


async def test_a_view_is_right_again_after_a_value_too_deep_to_show(bench):
    deep: Any = 1
    for _ in range(98):
        deep = [deep]
    await bench["source"].set(data={"a": deep, "b": 1})
    await bench.advance(0)
    assert (await bench["whole"].get()).health == "failed"
    await bench["source"].set(data={"b": 1})
    await assert_copies_are_right(bench)
