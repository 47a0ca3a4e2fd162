"""Arrays and fixed tuples in the store."""

import json
import random
import shutil
import sqlite3
from collections.abc import Mapping
from contextlib import closing
from typing import Annotated

import numpy as np
import pytest
from numpy.typing import NDArray

import dssp
from dssp import Field, Writable
from dssp.core.model.arrays import equal
from dssp.core.service.contract import service_type
from dssp.store import StoreError, log, records
from dssp.store.database import FILE_NAME, Database, Snapshot, create
from tests.store.test_files import VERSION_1, command
from tests.support.stored import persisted, send, state_of, stored_node


class Login(dssp.State):
    user: str = ""
    password: Annotated[str, Field(secret=True)] = ""
    seen: Annotated[int, Field(live=True)] = 0


class MapState(dssp.State):
    grid: Writable[NDArray[np.int8] | None] = None
    layers: Writable[Mapping[str, tuple[NDArray[np.float32], ...]]] = {}
    scan: Writable[Annotated[NDArray[np.float32], Field(live=True)]] = ()
    entries: Writable[tuple[int, ...]] = ()
    link: tuple[int, Login] = (0, Login())
    pin: tuple[str, Annotated[str, Field(secret=True)]] = ("", "")


class Map(dssp.Service[MapState]):
    contract = "urn:example:map"


MAP = persisted("map", Map)
GRID = (np.arange(90_000) % 97).astype("int8").reshape(300, 300)


def ask(directory, question):
    with closing(sqlite3.connect(directory / FILE_NAME)) as connection:
        return [first for first, *_ in connection.execute(question)]


def format_of(directory):
    return ask(directory, "PRAGMA user_version")[0]


def stored(directory, name="map"):
    with closing(Database(directory / FILE_NAME)) as database:
        return database.read(name).state


def shown(directory):
    return json.loads(command("show", directory).stdout)


def holding(annotation, **body):
    """A service whose one field, `numbers`, has this type."""
    fields = {"__annotations__": {"numbers": Writable[annotation | None]}, "numbers": None}
    state = type("HolderState", (dssp.State,), fields)
    body |= {"__annotations__": {"state": state}, "contract": "urn:example:holder"}
    return persisted("shelf", type("Holder", (dssp.Service,), body))


async def test_a_store_has_format_1_until_it_holds_an_array(tmp_path):
    async with stored_node(tmp_path, MAP) as node:
        await send(node, "map", "Update", entries=[1], scan=[1, 2])
        assert format_of(tmp_path) == 1
        await send(node, "map", "Update", grid=GRID)
        assert format_of(tmp_path) == 2
    async with stored_node(tmp_path, MAP) as node:
        state = state_of(node, "map")
        assert equal(state.grid, GRID)
        assert (state.grid.dtype, state.grid.flags.writeable, state.scan.size) == ("int8", False, 0)
    assert ask(tmp_path, "SELECT length(state) FROM snapshots")[0] < GRID.nbytes + 500


def test_the_format_changes_in_the_same_commit_as_the_first_array(tmp_path):
    create(tmp_path / FILE_NAME)
    with closing(Database(tmp_path / FILE_NAME, writable=True)) as database:
        with pytest.raises(ZeroDivisionError), database.transaction():
            database.put("map", Snapshot("urn:test", {"grid": GRID}))
            raise ZeroDivisionError
        assert format_of(tmp_path) == 1
        database.put("map", Snapshot("urn:test", {"grid": GRID}))
    assert format_of(tmp_path) == 2


async def test_a_small_change_of_a_large_array_or_list_logs_only_itself(tmp_path):
    start = persisted("map", Map, state={"grid": GRID, "entries": list(range(10_000))})
    grid = GRID.copy()
    grid[5, 7], grid[9] = -1, -2
    async with stored_node(tmp_path, start) as node:
        await send(node, "map", "Update", grid=grid)
        await send(node, "map", "Update", grid=np.vstack([grid[1:], GRID[:1]]))
        await send(node, "map", "UpdateEntry", path="/grid/2/3", value=-3)
        await send(node, "map", "Update", entries=list(range(1, 10_001)))
        await send(node, "map", "InsertEntry", path="/entries/-", value=7)
        last = state_of(node, "map")
    sizes = ask(tmp_path, "SELECT length(operations) FROM changes")
    assert len(sizes) == 5
    assert max(sizes) < 600
    async with stored_node(tmp_path, start) as node:
        assert state_of(node, "map") == last


def _some_write(chance, array):
    path, row = "/layers/a/0", np.full(array.shape[1:], chance.choice([0.1, np.nan, -np.inf]))
    at, edited = chance.randrange(len(array)), array.copy()
    edited.flat[chance.randrange(array.size)] = chance.random()
    given = [edited, np.concatenate([array[1:], row[None]]), np.insert(array, at, row, 0)]
    return chance.choice(
        [
            *(("Update", {"layers": {"a": [each]}}) for each in given),
            ("InsertEntry", {"path": f"{path}/{at}", "value": row.tolist()}),
            ("UpdateEntry", {"path": f"{path}/{at}", "value": row.tolist()}),
            ("UpdateEntry", {"path": f"{path}/{at}" + "/0" * row.ndim, "value": "NaN"}),
            ("DeleteEntry", {"path": f"{path}/{at}"}),
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(400,), (100, 3), (50, 4, 5)])
async def test_any_run_of_writes_is_on_disk_as_each_is_answered_and_after_a_merge(tmp_path, shape):
    chance = random.Random(len(shape))
    async with stored_node(tmp_path, MAP) as node:
        await send(node, "map", "Update", layers={"a": [np.random.default_rng(0).random(shape)]})
        for count in range(60):
            message, body = _some_write(chance, state_of(node, "map").layers["a"][0])
            await send(node, "map", message, **body)
            assert equal(stored(tmp_path)["layers"], state_of(node, "map").layers)
            if count == 30:
                await node.store._run(node.store._database.merge, "map")
                assert not ask(tmp_path, "SELECT id FROM changes")


async def test_an_empty_array_takes_its_first_row_and_may_have_many_empty_ones(tmp_path):
    async with stored_node(tmp_path, MAP) as node:
        await send(node, "map", "Update", grid=np.zeros((70_000, 0)), layers={"a": [[]]})
        await send(node, "map", "InsertEntry", path="/layers/a/0/-", value=1.5)
        if not np.__version__.startswith("1."):  # which itself has no more
            with pytest.raises(dssp.InvalidValue, match="up to 32 axes"):
                await send(node, "map", "Update", grid=np.zeros((1,) * 33))
    assert stored(tmp_path)["grid"].shape == (70_000, 0)
    assert stored(tmp_path)["layers"]["a"][0].tolist() == [1.5]


@pytest.mark.parametrize(
    "operation",
    [
        ["cells", ["grid"], np.array([[300, 0]]), np.array([1], "int8")],
        ["cells", ["word"], np.array([[0]]), np.array([1], "int8")],
        ["rows", ["grid"], 300, 1, GRID[:0]],
        ["rows", ["grid"], 0, 0, GRID[:1, :5]],
        ["replace", ["grid", "-1", "0"], 1],
        ["remove", ["grid", "0", "0"]],
    ],
)
def test_an_edit_that_does_not_fit_its_array_is_reported_as_damage(tmp_path, operation):
    create(tmp_path / FILE_NAME)
    with closing(Database(tmp_path / FILE_NAME, writable=True)) as database:
        database.put("map", Snapshot("urn:test", {"grid": GRID, "word": "a"}))
        database.append({"map": records.encode([operation])})
        with pytest.raises(StoreError, match="a change does not fit"):
            database.read("map")


async def test_a_backup_keeps_arrays_and_its_own_format(tmp_path):
    store = tmp_path / "store"
    async with stored_node(store, MAP) as node:
        command("backup", store, tmp_path / "before")
        await send(node, "map", "Update", layers={"a": [["NaN", 1]]})
        command("backup", store, tmp_path / "after")

        async def restart():
            await node.reconfigure([MAP])

        await node.store.replace_with(tmp_path / "before", restart)
        assert format_of(store) == 1
        await send(node, "map", "Update", grid=[1])
        assert format_of(store) == 2
    assert command("restore", tmp_path / "after", store).exit_code == 0
    assert shown(store)["services"]["map"]["state"]["layers"] == {"a": [["NaN", 1]]}


async def test_the_store_wins_over_a_manifests_array_and_set_wins_over_both(tmp_path, caplog):
    def given(grid, **options):
        return stored_node(tmp_path, persisted("map", Map, state={"grid": grid}, **options))

    for _ in range(2):
        async with given(GRID.tolist()):
            assert not caplog.messages
    async with given([1, 2]) as node:
        assert equal(state_of(node, "map").grid, GRID)
    assert "/grid is a large value from the store, over the manifest's [1,2]" in caplog.text
    async with given([3], overrides={"grid": [3]}) as node:
        assert state_of(node, "map").grid.tolist() == stored(tmp_path)["grid"].tolist() == [3]


@pytest.mark.parametrize(
    ("before", "after", "value"),
    [
        (list[list[float]], NDArray[np.float32], [[0.5, "NaN"]]),
        (NDArray[np.float32], list[list[float]], [[0.5, "NaN"]]),
        (NDArray[np.float32], NDArray[np.int8], [[1, 2]]),
        (NDArray[np.int8], tuple[float, float], [1, 2]),
        (list[float], tuple[float, float], [1, 2]),
    ],
)
async def test_a_value_that_fits_its_fields_new_type_is_converted(tmp_path, before, after, value):
    async with stored_node(tmp_path, holding(before)) as node:
        await send(node, "shelf", "Update", numbers=value)
    async with stored_node(tmp_path, spec := holding(after)) as node:
        assert repr(state_of(node, "shelf")) == repr(
            service_type(spec.cls).state.load({"numbers": value})
        )
        await send(node, "shelf", "UpdateEntry", path="/numbers/0", value=value[-1])
        last = dssp.to_json(state_of(node, "shelf"))
    assert (shown(tmp_path)["services"]["shelf"]["state"], shown(tmp_path)["kept"]) == (last, [])


@pytest.mark.parametrize(
    ("after", "reason"),
    [
        (NDArray[np.int8], "300 is out of range"),
        (Annotated[NDArray[np.int16], Field(shape=(None, 3))], "expected the shape"),
        (tuple[int, int, int], "a list of 3"),
    ],
)
async def test_an_array_that_no_longer_fits_is_kept_aside_whole(tmp_path, after, reason):
    async with stored_node(tmp_path, holding(NDArray[np.int16])) as node:
        await send(node, "shelf", "Update", numbers=[1, 300])
    async with stored_node(tmp_path, holding(after)) as node:
        assert state_of(node, "shelf").numbers is None
    (kept,) = shown(tmp_path)["kept"]
    assert (kept["path"], kept["value"]) == ("/numbers", [1, 300])
    assert reason in kept["reason"]


async def test_an_array_whose_field_is_gone_is_kept_once_and_comes_back(tmp_path):
    async with stored_node(tmp_path, holding(NDArray[np.int8])) as node:
        await send(node, "shelf", "Update", numbers=GRID)
    for _ in range(2):
        async with stored_node(tmp_path, persisted("shelf", Map)):
            assert ask(tmp_path, "SELECT id FROM kept") == [1]
    async with stored_node(tmp_path, holding(NDArray[np.int8])) as node:
        assert equal(state_of(node, "shelf").numbers, GRID)


async def test_migrate_sees_lists_and_may_give_an_array(tmp_path):
    def migrate(cls, stored):
        return {"numbers": np.array(stored["numbers"] + [3])}

    async with stored_node(tmp_path, holding(NDArray[np.int8])) as node:
        await send(node, "shelf", "Update", numbers=[1, 2])
    async with stored_node(tmp_path, holding(NDArray[np.int8], migrate=classmethod(migrate))):
        assert stored(tmp_path, "shelf")["numbers"].tolist() == [1, 2, 3]


async def test_a_list_in_a_version_1_store_opens_as_an_array(tmp_path):
    shutil.copy(VERSION_1, tmp_path / FILE_NAME)
    async with stored_node(tmp_path, holding(NDArray[np.float32])) as node:
        assert state_of(node, "shelf").numbers.tolist() == [1, 1.5, 3]
        assert state_of(node, "notes").data == {"kept": True}


async def test_a_created_service_comes_back_with_its_array(tmp_path):
    async with stored_node(tmp_path) as node:
        await node.start([persisted("map", Map, created=True)])
        await send(node, "map", "Update", grid=GRID)
    async with stored_node(tmp_path) as node:
        node.classes[f"{__name__}:Map"] = Map
        await node.store.bring_back(node, "map", (await node.store.recipes())["map"])
        assert equal(state_of(node, "map").grid, GRID)


async def test_what_is_secret_or_live_in_a_tuple_is_not_stored(tmp_path):
    def given(word):
        state = {"link": [1, {"password": word}], "pin": ["door", word]}
        return stored_node(tmp_path, persisted("map", Map, state=state))

    async with given("first") as node:
        node.host("map").service.change(link=(2, Login(user="me", password="first", seen=5)))
    assert stored(tmp_path)["link"] == [2, {"user": "me"}]
    async with given("second") as node:
        assert state_of(node, "map").link == (2, Login(user="me", password="second"))
        assert state_of(node, "map").pin == ("door", "second")


def test_one_part_of_a_tuple_cannot_be_live():
    with pytest.raises(TypeError, match="numbers: one part of a tuple cannot be live"):
        service_type(holding(tuple[int, Annotated[int, Field(live=True)]]).cls)


def test_cells_that_were_logged_for_one_row_are_replayed_in_that_row():
    cells = ["cells", ["grid", "1"], np.array([[2]]), np.array([7])]
    state = log.replayed({"grid": np.zeros((3, 3), int)}, [cells])
    assert state["grid"].tolist() == [[0, 0, 0], [0, 0, 7], [0, 0, 0]]
