"""Large requests are checked and applied off the event loop, and stay atomic and in order."""

import asyncio
import contextlib
import gc
import sys
import threading
from typing import Annotated, Any

import jsonpatch
import pytest

import dssp
from dssp.core.host import generic_requests
from dssp.core.model import sizes
from dssp.core.model.call import Call
from dssp.core.model.generic import Named
from dssp.core.model.limits import Limits
from dssp.testing import start
from tests.core.test_large_writes import Anybody

COUNT = 300
POINTS = [{"x": n} for n in range(COUNT)]


class Gate:
    """Notes the threads in which points are built, and can hold them there."""

    def __init__(self):
        self.threads, self.open, self.reached = set(), threading.Event(), threading.Event()
        self.open.set()

    def pass_through(self):
        self.threads.add(threading.current_thread())
        self.reached.set()
        assert self.open.wait(30)


class Point(dssp.State):
    x: int = 0

    def __post_init__(self):
        GATE.pass_through()


GATE = Gate()


class PathState(dssp.ActuatorState):
    points: dssp.Writable[tuple[Point, ...]] = ()
    label: dssp.Writable[str] = ""
    small: list[Annotated[int, dssp.Field(le=5)]] = []
    notes: dssp.Writable[Any] = None


class SetPoints(dssp.Update):
    points: list[Point]


class SetSmall(dssp.Update):
    numbers: list[int]


class Drive(dssp.Move):
    points: list[Point]
    speed: Annotated[float, dssp.Field(finite=False)] = 0.0


class Path(dssp.Service[PathState]):
    @dssp.on
    async def set_points(self, request: SetPoints) -> None:
        self.change(points=request.points)

    @dssp.on
    async def set_small(self, request: SetSmall) -> None:
        self.change(small=request.numbers)


class Base(dssp.Actuator):
    moved = False

    def make_safe(self): ...

    @dssp.on
    async def drive(self, request: Drive) -> None:
        self.moved = True


@pytest.fixture
async def bench(monkeypatch):
    monkeypatch.setattr(sizes, "_LARGE_STEPS", 1000)
    GATE.__init__()
    async with start(services={"path": Path, "base": Base}) as bench:
        yield bench
        GATE.open.set()


def request(bench, service, message, body, **call):
    return asyncio.create_task(
        bench._node.request(service, Named(message, body), Call(Anybody(), **call))
    )


async def held(bench, *arguments, **call):
    GATE.open.clear()
    task = request(bench, *arguments, **call)
    assert await asyncio.to_thread(GATE.reached.wait, 30)
    return task


WRITES = [
    ("path", "Replace", {"points": POINTS}),
    ("path", "Update", {"points": POINTS}),
    ("path", "MergePatch", {"patch": {"points": POINTS}}),
    ("path", "Patch", {"operations": [{"op": "add", "path": "/points", "value": POINTS}]}),
    ("path", "UpdateEntry", {"path": "/points", "value": POINTS}),
    ("path", "SetPoints", {"points": POINTS}),
    (
        "batch",
        "Apply",
        {"requests": [{"service": "path", "message": "SetPoints", "body": {"points": POINTS}}]},
    ),
]


@pytest.mark.parametrize("write", WRITES, ids=lambda write: write[1])
async def test_a_stop_is_answered_while_a_large_write_is_in_hand(bench, write):
    settings = sys.getswitchinterval(), gc.get_threshold()
    task = await held(bench, *write, key="once")
    await bench["estop"].call("Engage")
    assert (await bench["path"].get()).points == () and not task.done()
    GATE.open.set()
    await task
    await request(bench, *write, key="once")
    assert len((await bench["path"].get()).points) == COUNT
    assert bench._node.hosts["path"].feed.revision == 1
    assert threading.main_thread() not in GATE.threads
    assert settings == (sys.getswitchinterval(), gc.get_threshold())


async def test_a_small_request_that_reads_much_is_done_in_a_thread(bench):
    await request(bench, *WRITES[1])
    await request(
        bench, "path", "UpdateMatching", {"path": "/points", "where": {}, "value": {"x": -1}}
    )
    assert {point.x for point in (await bench["path"].get()).points} == {-1}
    assert threading.main_thread() not in GATE.threads


@pytest.mark.parametrize("write", WRITES[:6], ids=lambda write: write[1])
async def test_a_later_write_waits_for_a_large_one(bench, write):
    first, second = await held(bench, *write), request(bench, "path", "Update", {"points": []})
    await asyncio.sleep(0)
    GATE.open.set()
    await asyncio.gather(first, second)
    assert (await bench["path"].get()).points == ()


async def test_a_stop_ends_a_large_command_that_is_still_being_checked(bench):
    command = await held(bench, "base", "Drive", {"points": POINTS})
    halt = request(bench, "base", "Halt", None)
    await asyncio.sleep(0)
    GATE.open.set()
    with pytest.raises(dssp.Refused, match="told to stop"):
        await command
    await halt
    assert not bench["base"].local.moved


async def test_calls_made_together_keep_their_order_whatever_their_size(bench):
    await asyncio.gather(bench["path"].set(points=POINTS), bench["path"].set(points=[]))
    assert (await bench["path"].get()).points == ()


@pytest.mark.parametrize("field", ["label", "points"])
async def test_what_the_service_changes_meanwhile_is_kept_or_comes_first(bench, field):
    own = {"label": "own", "points": (Point(x=-1),)}[field]
    GATE.reached.clear()
    task = await held(bench, *WRITES[1])
    events = bench["path"].watch()
    bench["path"].local.change(**{field: own})
    GATE.open.set()
    await task
    state = await bench["path"].get()
    assert [point.x for point in state.points] == list(range(COUNT))
    assert state.label == ("own" if field == "label" else "")
    mirror = None
    for _ in range(3):
        mirror = jsonpatch.apply_patch(mirror or {}, (await anext(events)).patch)
    assert mirror == dssp.to_json(state)


async def test_a_cancelled_or_wrong_large_request_leaves_the_service_free(bench):
    (await held(bench, *WRITES[5])).cancel()
    GATE.open.set()
    with pytest.raises(dssp.InvalidValue, match=f"/points/{COUNT}/x"):
        await request(bench, "path", "SetPoints", {"points": [*POINTS, {"x": "far"}]})
    await bench["path"].set(label="free")
    assert (await bench["path"].get()).points == ()


async def test_a_checked_list_is_checked_again_by_a_stricter_field(bench, monkeypatch):
    monkeypatch.setattr("dssp.core.changes.checked.is_large", lambda *_, **__: True)
    with pytest.raises(dssp.InvalidValue, match="/small/6: 6 is out of range"):
        await request(bench, "path", "SetSmall", {"numbers": list(range(2000))})


async def test_the_size_limit_counts_what_the_service_has_added_itself(bench, monkeypatch):
    monkeypatch.setattr(bench._node.env, "limits", Limits(state_bytes=10_000))
    await request(bench, "path", "Update", {"label": "a"})
    bench["path"].local.change(notes="x" * 9000)
    with pytest.raises(dssp.Fault, match="limit state_bytes"):
        await request(bench, "path", "Update", {"label": "a" * 2000})
    bench["path"].local.change(notes=None)
    await request(bench, "path", "Update", {"label": "a" * 2000})


async def test_a_large_edit_of_a_list_that_shifts_meanwhile_is_worked_out_again(bench):
    await bench["path"].set(points=POINTS)
    GATE.reached.clear()
    task = await held(bench, "path", "Update", {"points": [*POINTS[:-1], {"x": -1}]})
    service = bench["path"].local
    service.change(points=service.state.points[1:])
    GATE.open.set()
    await task
    assert [point.x for point in service.state.points] == [*range(COUNT - 1), -1]


@pytest.mark.parametrize("fault", [dssp.Refused, dssp.Stale])
async def test_the_condition_of_a_large_write_must_still_hold_as_it_commits(bench, fault):
    steps, call = [{"op": "add", "path": "/points", "value": POINTS}], {}
    if fault is dssp.Stale:
        call["if_match"] = (bench._node.hosts["path"].feed.id,)
    else:
        steps.insert(0, {"op": "test", "path": "/label", "value": ""})
    task = await held(bench, "path", "Patch", {"operations": steps}, **call)
    bench["path"].local.change(label="own")
    GATE.open.set()
    with pytest.raises(fault):
        await task
    assert (await bench["path"].get()).points == ()


async def test_a_large_command_must_be_finite_like_a_small_one(bench):
    with pytest.raises(dssp.InvalidValue, match="/speed"):
        await request(bench, "base", "Drive", {"points": POINTS, "speed": "NaN"})
    assert not bench["base"].local.moved


async def test_a_request_that_is_interrupted_while_it_is_checked_never_runs(bench):
    command = await held(bench, "base", "Drive", {"points": POINTS})
    bench._node.hosts["base"].interrupt(dssp.Unreachable("it is restarting"))
    GATE.open.set()
    with pytest.raises(dssp.Unreachable):
        await command
    assert not bench["base"].local.moved


async def test_a_key_tells_one_large_request_from_another(bench):
    for _ in range(2):
        await request(bench, "path", "Update", {"notes": "x" * 2**19}, key="once")
    with pytest.raises(dssp.Refused, match="another request"):
        await request(bench, "path", "Update", {"notes": "y" * 2**19}, key="once")


@pytest.mark.parametrize("is_quick", [True, False])
async def test_a_write_that_is_overtaken_every_time_fails_only_if_it_is_too_slow_for_the_loop(
    bench, monkeypatch, is_quick
):
    service, write = bench["path"].local, generic_requests.write

    def overtaken(*arguments):
        if threading.current_thread() is not threading.main_thread():
            service.put_entry(("notes", "-"), 1)
        return write(*arguments)

    service.change(notes=[0, 1] * 1000)
    monkeypatch.setattr(generic_requests, "write", overtaken)
    monkeypatch.setattr(generic_requests, "_LONGEST_ON_LOOP", 60 if is_quick else -1)
    with contextlib.nullcontext() if is_quick else pytest.raises(dssp.Stale, match="/notes"):
        await request(bench, "path", "DeleteMatching", {"path": "/notes", "where": {"": 0}})
    assert service.state.notes == ([1] if is_quick else [0, 1]) * 1000 + [1] * 3
