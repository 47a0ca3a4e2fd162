"""Array fields, fixed tuples, and numpy's values where a plain type is declared."""

import enum
import math
import pickle
import subprocess
import sys
import threading
import tracemalloc
from typing import Annotated, Any, Literal

import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp import Field, Writable
from dssp.core.model.derive import record_of, shape_of
from dssp.core.model.generic import WatchOptions
from dssp.testing import start, use


class Login(dssp.State):
    password: Annotated[str, Field(secret=True)] = ""
    speed: Annotated[float, Field(live=True)] = 0.0


class MapState(dssp.State):
    grid: Writable[Annotated[NDArray[np.int8], Field(ge=-1, le=100)]] = np.zeros((20, 20), np.int8)
    cloud: Writable[Annotated[NDArray[np.float32], Field(shape=(None, 3))]] = ()
    gains: Writable[Annotated[NDArray[np.float32], Field(shape=(2,), le=0.1)]] = (0, 0)
    layers: Writable[dict[str, NDArray[np.uint8]]] = {}
    mask: Writable[NDArray[np.bool_] | None] = None
    origin: Writable[tuple[float, float]] = (0.0, 0.0)
    named: tuple[str, Login] = ("", Login())
    cells: tuple[int, ...] = ()


class Waypoints(dssp.State):
    points: NDArray[np.float64]


class Follow(dssp.Command):
    path: Waypoints


class Paint(dssp.Update):
    grid: NDArray[np.int8]


class Map(dssp.Service[MapState]):
    @dssp.on
    async def paint(self, request: Paint) -> None:
        self.change(grid=request.grid)


class Base(dssp.Actuator):
    def make_safe(self): ...

    @dssp.on
    async def follow(self, request: Follow) -> None: ...


@pytest.fixture
async def bench():
    named = {"named": ["me", {"password": "sesame", "speed": 3}]}
    async with start(services={"map": use(Map, state=named), "base": Base}) as bench:
        yield bench


def read_only_view(array):
    view = array.view()
    view.flags.writeable = False
    return view


def unpickled(array):  # as a process pool returns it: writable, though its memory is a `bytes`
    return pickle.loads(pickle.dumps(array, protocol=4))


@pytest.mark.parametrize("lend", [lambda array: array, read_only_view, np.transpose])
@pytest.mark.parametrize("make", [np.array, unpickled])
async def test_an_array_in_a_state_cannot_be_changed_behind_its_back(bench, make, lend):
    service, ours = bench["map"].local, make(np.ones((50, 50), np.int8))
    service.change(grid=lend(ours))
    whole = service.state.grid
    ours[0, 0] = 2
    await bench["map"].send(Paint(grid=lend(ours)))
    ours[:] = 3
    assert (whole.sum(), service.state.grid.sum()) == (2500, 2501)
    for held in (whole, service.state.grid, service.state.grid[0]):
        with pytest.raises(ValueError, match="read-only"):
            held[0] = 1
        with pytest.raises(ValueError, match="WRITEABLE"):
            held.flags.writeable = True


async def test_an_array_from_a_state_is_shared_but_a_small_part_of_one_is_not(bench):
    service = bench["map"].local
    service.change(layers={"a": np.ones((100, 100), np.uint8)})
    whole = service.state.layers["a"]
    service.change(layers={"b": whole, "c": whole[0]})
    assert service.state.layers["b"] is whole
    assert not np.shares_memory(service.state.layers["c"], whole)


@pytest.mark.parametrize(
    ("fields", "problem"),
    [
        ({"grid": np.array([[0, 0], [0, 101]])}, "/grid/1/1: 101 is out of range"),
        ({"grid": np.array([[0, 256]])}, "/grid/0/1: 256 is out of range"),
        ({"grid": [[0, 1], [-2, 0]]}, "/grid/1/0: -2 is out of range"),
        ({"grid": np.array([0.0, 0.5])}, "/grid/1: expected an integer, got 0.5"),
        ({"grid": np.array([math.nan])}, "/grid/0: expected an integer"),
        ({"grid": np.ones(2, bool)}, "/grid/0: expected an integer, got True"),
        ({"grid": [[0, 1], [0]]}, "/grid/1: expected a list of 2"),
        ({"grid": [[0, "1"]]}, "/grid/0/1: expected an integer"),
        ({"grid": np.ma.masked_equal([1, 2], 2)}, "/grid/1: expected an integer, got null"),
        ({"grid": np.array(1)}, "/grid: expected an array of int8, got 1"),
        ({"layers": {"a": np.array([-1])}}, "/layers/a/0: -1 is out of range"),
        ({"cloud": np.ones((4, 2))}, r"/cloud: expected the shape \(any, 3\), got \(4, 2\)"),
        ({"cloud": [[0, 1e39, 0]]}, "/cloud/0/1: 1e[+]39 does not fit in float32"),
        ({"gains": [0, 0.2]}, "/gains/1: 0.2 is out of range"),
        ({"gains": [0, "NaN"]}, "/gains/1: nan is out of range"),
        ({"mask": [1, 0]}, "/mask/0: expected true or false"),
        ({"origin": [1, 2, 3]}, "/origin: expected a list of 2"),
        ({"origin": (1, "north")}, "/origin/1: expected a number"),
    ],
)
async def test_a_wrong_value_is_refused_with_its_place(bench, fields, problem):
    before = await bench["map"].get()
    with pytest.raises(dssp.InvalidValue, match=problem):
        await bench["map"].set(**fields)
    with pytest.raises(dssp.InvalidValue, match=problem):
        bench["map"].local.change(**fields)
    assert await bench["map"].get() is before


async def test_what_fits_is_converted(bench):
    await bench["map"].set(grid=np.array([[1.0, 2.0]]), gains=[0.1, "-Infinity"], mask=[True])
    state = await bench["map"].get()
    assert (state.grid.dtype, state.grid.tolist()) == (np.int8, [[1, 2]])
    assert state.gains.tolist() == [np.float32(0.1), -math.inf] and state.cloud.shape == (0, 3)
    assert record_of(MapState).load(dssp.to_json(state)) == dssp.replace(
        state, named=("me", Login(password="***"))
    )
    assert state != dssp.replace(state, grid=np.array([[1, 3]], np.int8))


async def test_paths_and_patches_reach_into_an_array(bench):
    partner, events = bench["map"], bench["map"].watch()
    await anext(events)
    operations = [
        {"op": "replace", "path": "/grid/2/3", "value": 7},
        {"op": "copy", "from": "/grid/2", "path": "/grid/-"},
        {"op": "remove", "path": "/grid/0"},
        {"op": "add", "path": "/cloud/0", "value": [0.1, 2, 3]},
        {"op": "replace", "path": "/cloud/0/1", "value": 0.2},
        {"op": "replace", "path": "/origin/1", "value": 4},
        {"op": "test", "path": "/grid/19/3", "value": 7},
    ]
    await partner.call("Patch", {"operations": operations})
    state = await partner.get()
    assert np.argwhere(state.grid).tolist() == [[1, 3], [19, 3]] and state.origin == (0, 4)
    assert await partner.call("Select", {"path": "/grid/1/3"}) == [7]
    assert await partner.call("Select", {"path": "/grid/20"}) == []
    assert (await anext(events)).patch[4]["value"] == dssp.to_json(state, "/cloud/0/1") != 0.2
    partner.local.put_entry(("grid", 0, 0), np.int64(5))
    assert partner.local.state.grid[0, 0] == 5


@pytest.mark.parametrize(
    ("step", "problem"),
    [
        ({"op": "replace", "path": "/grid/0/0", "value": 101}, "out of range"),
        ({"op": "replace", "path": "/grid/0", "value": 1}, "/grid/0: expected"),
        ({"op": "replace", "path": "/grid/0", "value": [1]}, r"expected the shape \(20,\)"),
        ({"op": "replace", "path": "/grid/0/0", "value": [1]}, "/grid/0/0: expected"),
        ({"op": "add", "path": "/grid/0/0", "value": 1}, "all have one length"),
        ({"op": "remove", "path": "/grid/0/0"}, "all have one length"),
        ({"op": "remove", "path": "/gains/0"}, "/gains: its length is fixed"),
        ({"op": "add", "path": "/origin/0", "value": 1}, "/origin: its length is fixed"),
        ({"op": "replace", "path": "/grid/20/0", "value": 1}, "no such entry"),
    ],
)
async def test_a_patch_cannot_bend_an_array(bench, step, problem):
    with pytest.raises(dssp.Fault, match=problem):
        await bench["map"].call("Patch", {"operations": [step]})


async def test_marks_hold_inside_a_fixed_tuple(bench):
    assert (await bench["map"].call("Get"))["named"] == ["me", {"password": "***", "speed": 0.0}]


async def test_a_command_takes_no_nan_in_an_array(bench):
    with pytest.raises(dssp.InvalidValue, match="/path/points/1: a command takes finite"):
        await bench["base"].send(Follow(path=Waypoints(points=np.array([0, math.nan]))))


class Gear(enum.Enum):
    LOW = 1


@pytest.mark.parametrize(
    ("annotation", "given", "held"),
    [
        (bool, np.True_, True),
        (int, np.uint8(3), 3),
        (int, np.float32(3), 3),
        (float, np.float16(0.5), 0.5),
        (float, np.array(0.5), 0.5),
        (str, np.str_("a"), "a"),
        (bytes, np.array([1, 2], np.uint8), b"\x01\x02"),
        (Gear, np.int64(1), Gear.LOW),
        (Literal["a"], np.str_("a"), "a"),
        (tuple[float, ...], np.arange(6), (0.0, 1.0, 2.0, 3.0, 4.0, 5.0)),
        (tuple[float, ...], list(np.ones(6, np.float32)), (1.0,) * 6),
        (tuple[tuple[int, int], ...], np.eye(2), ((1, 0), (0, 1))),
        (Any, {"a": np.array([np.inf, 1]), "b": np.int8(1)}, {"a": ["Infinity", 1.0], "b": 1}),
    ],
)
def test_numpy_values_become_the_plain_type(annotation, given, held):
    assert repr(shape_of(annotation).load(given)) == repr(held)


@pytest.mark.parametrize(
    ("annotation", "given"),
    [(float, np.True_), (int, np.float32(0.5)), (float, np.ones(1)), (list[int], np.ones(6, bool))],
)
def test_numpy_values_are_refused_where_the_plain_ones_are(annotation, given):
    with pytest.raises(dssp.InvalidValue, match="expected"):
        shape_of(annotation).load(given)


@pytest.mark.parametrize("wrong", [math.nan, 11.0, -0.1, True, "1"])
def test_a_long_list_of_numbers_is_checked_as_a_short_one_is(wrong):
    with pytest.raises(dssp.InvalidValue, match=r"^/50: "):
        shape_of(Annotated[list[float], Field(ge=0, le=10)]).load([1.0] * 50 + [wrong])


@pytest.mark.parametrize(
    ("annotation", "problem"),
    [
        (np.ndarray, "needs a dtype"),
        (NDArray[np.floating], "needs a dtype"),
        (NDArray[np.complex64], "needs a dtype"),
        (Annotated[NDArray[np.int8], Field(shape=(-1,))], "a shape is a tuple"),
        (Annotated[list[int], Field(shape=(3,))], "only an array has a shape"),
    ],
)
def test_a_wrong_declaration_says_how_to_write_it(annotation, problem):
    with pytest.raises(TypeError, match=problem):
        shape_of(annotation)


def test_a_shape_can_be_given_as_numpy_types_it():
    assert shape_of(np.ndarray[tuple[int, Literal[3]], np.dtype[np.int8]]).lengths == (None, 3)


@pytest.mark.parametrize("field", ["cells", "grid"])
async def test_past_revisions_hold_no_copies(bench, field):
    service, cells = bench["map"].local, np.zeros(50_000, np.int8)
    service.change(**{field: cells})
    tracemalloc.start()
    for index in range(40):
        service.put_entry((field, index), 1)
        service.change(**{field: cells if field == "grid" else service.state.cells[1:]})
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 6 * len(cells) * (8 if field == "cells" else 1)


async def test_resuming_far_back_in_a_large_array_is_a_marked_resync(bench):
    service, host = bench["map"].local, bench._node.hosts["map"]
    service.change(grid=np.zeros(2**21, np.int8))
    ids = []
    for index in range(20):
        ids.append(host.feed.id)
        service.put_entry(("grid", index), 1)
    assert host.subscribe(WatchOptions(since=ids[0])).take().resync
    assert host.subscribe(WatchOptions(since=ids[-3])).take().state.grid.sum() == 18


@pytest.mark.slow
def test_a_node_without_arrays_does_not_import_numpy():
    code = "import sys, dssp.cli, dssp.contracts, dssp.testing; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("given", [[1, 1e-60], np.array([1, 1e-60])])
def test_a_number_that_rounds_down_to_its_lower_limit_is_refused(given):
    with pytest.raises(dssp.InvalidValue, match=r"/1: .* more than 0"):
        shape_of(Annotated[NDArray[np.float32], Field(gt=0)]).load(given)


async def test_a_read_only_array_over_memory_that_can_change_is_copied(bench):
    memory = bytearray(4)
    array = np.frombuffer(memoryview(memory).toreadonly(), np.int8)
    bench["map"].local.change(grid=array)
    memory[0] = 1
    assert not (await bench["map"].get()).grid.any()


async def test_a_thread_may_refill_its_array_as_soon_as_it_has_changed_the_state(bench):
    service, buffer = bench["map"].local, np.ones(4, np.uint8)

    def capture():
        service.change(cells=buffer, layers={"a": buffer})
        service.put_entry(("layers", "b"), buffer)
        buffer[:] = 0

    thread = threading.Thread(target=capture)
    thread.start()
    thread.join()
    await bench.advance(0)
    state = dssp.to_json(service.state)
    assert [state["cells"], *state["layers"].values()] == [[1] * 4] * 3


async def test_a_numpy_string_is_a_key(bench):
    service = bench["map"].local
    service.change(layers=dict.fromkeys(np.array(["a"]), (1,)))
    assert list(map(type, service.state.layers)) == [str]
    assert list(map(type, shape_of(dict[str, int]).load({np.str_("a"): 1}))) == [str]


async def test_a_window_that_takes_its_newest_row_first_sends_only_that(bench):
    service, cloud = bench["map"].local, np.arange(3000.0).reshape(-1, 3)
    service.change(cloud=cloud)
    events = bench["map"].watch()
    await anext(events)
    service.change(cloud=(moved := np.concatenate([[[-1, -2, -3]], cloud[:-1]])))
    assert (await anext(events)).patch == [
        {"op": "remove", "path": "/cloud/999"},
        {"op": "add", "path": "/cloud/0", "value": [-1, -2, -3]},
    ]
    assert (service.state.cloud == moved).all()
