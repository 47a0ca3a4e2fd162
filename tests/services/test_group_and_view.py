import pytest

import dssp
import dssp.testing
from dssp.contracts import Motor
from dssp.testing import use
from tests.support.callers import as_guest

HALF = {"message": "SetMotorPower", "body": {"target_power": 0.5}}


class Nap(dssp.Submit[float]):
    pass


class Woke(dssp.Notice):
    after: float


class SleeperState(dssp.State):
    seconds: float = 1.0


class Sleeper(dssp.Service[SleeperState]):
    @dssp.on
    async def nap(self, request: Nap) -> float:
        await self.clock.sleep(self.state.seconds)
        self.announce(Woke(after=self.state.seconds))
        return self.state.seconds


def group_of(*members, **state):
    return use("group", partners={"members": members}, state=state)


def start(**services):
    return dssp.testing.start(services=services)


def powers(bench):
    return [bench[name].local.shaft.power for name in ("pump1", "pump2")]


async def test_a_fan_out_gives_a_result_for_each_member_and_one_fault_stops_no_other():
    async with dssp.testing.start("bench") as bench:
        await bench["pump1"].call("TakeLease", {"holder": "someone"})
        first, second = (await bench["pumps"].call("FanOut", HALF))["results"]
        assert (first["service"], first["ok"], first["fault"]) == (
            "pump1",
            False,
            "OperationFailed",
        )
        assert "leased" in first["detail"]
        assert (second["service"], second["ok"]) == ("pump2", True)
        assert powers(bench) == [0, 0.5]


async def test_members_are_asked_at_once_and_a_slow_one_times_out_alone():
    slow = use(Sleeper, state={"seconds": 60})
    async with start(a=Sleeper, b=Sleeper, c=slow, all=group_of(*"abc", timeout=1.5)) as bench:
        results = (await bench.run(bench["all"].call("FanOut", {"message": "Nap"})))["results"]
        assert [(each["ok"], each["reply"]) for each in results] == [
            (True, 1),
            (True, 1),
            (False, None),
        ]
        assert bench.clock.now() == 1.5


async def test_a_group_merges_its_members_changes_and_notices():
    async with start(doc="document", sleeper=Sleeper, all=group_of("doc", "sleeper")) as bench:
        events = bench["all"].watch()
        assert (await anext(events)).state.members["doc"] == {"data": {}}
        await bench["doc"].call("InsertEntry", {"path": "/data/a", "value": 1})
        assert (await anext(events)).patch == [
            {"op": "add", "path": "/members/doc/data/a", "value": 1}
        ]
        await bench.run(bench["sleeper"].send(Nap()))
        notice = dssp.to_json((await anext(events)).body)
        assert notice == {"service": "sleeper", "message": "Woke", "body": {"after": 1}}
        await bench["doc"].call("Drop")
        assert list((await anext(events)).state.members) == ["sleeper"]


@pytest.mark.parametrize(
    ("groups", "problem"),
    [
        ({"g": group_of("doc", contract=Motor.contract)}, '"doc" is a urn:dssp:document, not a'),
        ({"g": group_of("doc", "doc")}, "twice"),
        ({"g": group_of("h"), "h": group_of("doc", "g")}, "its own members"),
    ],
)
async def test_wrong_members_fail_the_start(groups, problem):
    with pytest.raises(dssp.InvalidValue, match=problem):
        async with start(doc="document", **groups):
            pass


async def test_a_group_gives_a_caller_no_right_that_the_caller_lacks():
    async with dssp.testing.start("bench") as bench:
        pumps = as_guest(bench, "pumps", operate=["pumps", "pump2"])
        results = (await pumps.call("FanOut", HALF))["results"]
        assert [each["ok"] for each in results] == [False, True]
        assert powers(bench) == [0, 0.5]
        dropped = (await pumps.call("FanOut", {"message": "Drop"}))["results"]
        assert not any(each["ok"] for each in dropped)
        with pytest.raises(dssp.Forbidden, match="pump1"):
            await pumps.get()


async def test_a_view_answers_get_with_its_query_and_notifies_only_when_that_changes():
    view = use("view", partners={"source": "doc"}, state={"path": "/data/a"})
    async with start(doc="document", view=view) as bench:
        events = bench["view"].watch()
        assert (await anext(events)).state.matches == ()
        for data in ({"b": 1}, {"a": 5, "b": 1}, {"a": 5, "b": 2}, {}):
            await bench["doc"].set(data=data)
            await bench.advance(0)
        assert [(await anext(events)).state.matches for _ in range(2)] == [(5,), ()]


async def test_an_xpath_view_matches_while_its_condition_holds():
    async with dssp.testing.start("bench") as bench:
        assert (await bench["overpressure"].get()).matches == ()
        await bench["pump1"].set(command_timeout=0)
        await bench["pump1"].call("SetMotorPower", {"target_power": 1})
        state = await bench["overpressure"].until(lambda state: state.matches)
        assert float(state.matches[0]) > 200
        await bench["pumps"].call("FanOut", {"message": "Halt"})
        await bench["overpressure"].until(lambda state: not state.matches)


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ({"path": "/data"}, [(0,), (9,), (0,)]),
        ({"xpath": "Data > 5"}, [(False,), (True,), (False,)]),
    ],
)
async def test_a_view_shows_a_value_however_brief(state, expected):
    view = use("view", partners={"source": "doc"}, state=state)
    async with start(doc=use("document", state={"data": 0}), view=view) as bench:
        events = bench["view"].watch(duration=1)
        bench["doc"].local.change(data=9)
        bench["doc"].local.change(data=0)
        await bench.advance(1)
        assert [event.state.matches async for event in events] == expected


@pytest.mark.parametrize("derived", [use("view", partners={"source": "doc"}), group_of("doc")])
async def test_a_derived_service_says_when_it_has_missed_changes(derived):
    async with start(doc="document", derived=derived) as bench:
        events = bench["derived"].watch(messages=["ChangesMissed"], duration=1)
        for number in range(1100):
            bench["doc"].local.change(data=number)
        await bench.advance(1)
        assert [event.body async for event in events][1].service == "doc"


@pytest.mark.parametrize(
    ("state", "problem"),
    [
        ({"path": "/dat"}, "no such field"),
        ({"xpath": "//["}, "XPath"),
        ({"path": "", "xpath": "/"}, "both"),
    ],
)
async def test_a_query_that_cannot_work_fails_the_start(state, problem):
    with pytest.raises(dssp.Fault, match=problem):
        async with start(doc="document", v=use("view", partners={"source": "doc"}, state=state)):
            pass


async def test_a_view_of_a_dropped_source_says_that_it_is_stale():
    async with start(doc="document", view=use("view", partners={"source": "doc"})) as bench:
        await bench["doc"].call("Drop")
        state = await bench["view"].until(lambda state: state.health == "failed")
        assert state.error == "doc was dropped"


@pytest.mark.parametrize(
    ("name", "message"), [("overpressure", "Get"), ("pressure_history", "Latest")]
)
async def test_a_copy_is_open_only_to_those_who_may_read_its_source(name, message):
    async with dssp.testing.start("bench") as bench:
        await bench.advance(0)
        assert await as_guest(bench, name, read=[name, "pressure"]).call(message)
        with pytest.raises(dssp.Forbidden, match="GET pressure"):
            await as_guest(bench, name, read=[name]).call(message)


async def test_a_group_with_no_contract_given_holds_a_replacement_to_what_its_members_share():
    async with dssp.testing.start("bench", services={"g": group_of("pump1", "pump2")}) as bench:
        assert Motor.contract in (await bench["g"].get()).shared_contracts
        await bench["pump2"].call("Drop")
        await bench["constructor"].call("Create", {"contract": "document", "service": "pump2"})
        await bench.advance(0)
        first, second = (await bench["g"].call("FanOut", {"message": "Get"}))["results"]
        assert first["ok"]
        assert '"pump2" is a urn:dssp:document, not a' in second["detail"]


async def test_a_group_of_unlike_members_starts_with_a_warning(caplog):
    async with start(doc="document", sleeper=Sleeper, all=group_of("doc", "sleeper")) as bench:
        assert (await bench["all"].get()).shared_contracts == ()
        assert "the members of all share no contract" in caplog.text


@pytest.mark.parametrize(
    "steps",
    [
        [("add", "/a~1b/new", None)],
        [("remove", "/a~1b/x")],
        [("add", "/list/0", 5)],
        [("remove", "/list/0"), ("replace", "/list/0/y", 3)],
        [("replace", "/a~1b/x", {}), ("add", "/a~1b/x/deep", 1), ("remove", "/list")],
        [("add", "/brief", 1), ("remove", "/brief")],
    ],
    ids=str,
)
async def test_a_group_copies_a_change_in_one_step_and_reads_nothing_else(steps, monkeypatch):
    data = {"a/b": {"x": 1}, "list": [1, {"y": 2}], "big": {"untouched": 1}}
    async with start(doc=use("document", state={"data": data}), all=group_of("doc")) as bench:
        await bench.advance(0)
        events, read, to_json = bench["all"].watch(), [], dssp.to_json
        await anext(events)
        monkeypatch.setattr(dssp, "to_json", lambda *args: read.append(to_json(*args)) or read[-1])
        patch = [
            dict(zip(("op", "path", "value"), (op, f"/data{path}", *value), strict=False))
            for op, path, *value in steps
        ]
        await bench["doc"].call("Patch", {"operations": patch})
        await bench.advance(0)
        wanted = to_json(await bench["doc"].get())
        assert to_json(await bench["all"].get(), "/members/doc") == wanted
        assert "untouched" not in str(read)
        if wanted != {"data": data}:
            assert to_json((await anext(events)).state, "/members/doc") == wanted
