import pytest

import dssp
from dssp.contracts import SetMotorPower
from dssp.fleet.estop import Tally
from tests.support.fleet import MOTOR, endpoint, member, members, on_base, port_of, two_nodes
from tests.support.link import Link

GO = SetMotorPower(target_power=0.5)
SERVICES = {
    "far": on_base(MOTOR, state={"command_timeout": 0}),
    "near": {"use": MOTOR, "state": {"command_timeout": 0}},
}


def engaged(node, wanted=True):
    return node["estop"].until(lambda state: state.engaged == wanted, timeout=60)


async def test_a_stop_on_one_node_halts_the_others_until_any_releases_it(tmp_path):
    async with members(two_nodes(tmp_path / "m.toml", SERVICES), "main", "base") as (main, base):
        await base["far"].send(GO)
        await main["estop"].call("Engage", {"reason": "a cat"})
        assert (await engaged(base)).reason == 'a cat (engaged on node "main")'
        assert base.service("far").outputs[-1] == 0
        await base["estop"].call("Release")
        await engaged(main, False)
        await main["near"].send(GO)


async def test_a_node_that_joins_later_is_stopped_too(tmp_path):
    path = two_nodes(tmp_path / "m.toml", SERVICES)
    async with member(path, "base") as base:
        await base["estop"].call("Engage")
        for _ in ("joins", "restarts"):
            async with member(path, "main") as main:
                await engaged(main)
                with pytest.raises(dssp.Refused, match="emergency stop"):
                    await main["near"].send(GO)


async def test_a_stop_that_was_released_before_a_node_joined_does_not_stop_it(tmp_path, caplog):
    path = two_nodes(tmp_path / "m.toml", SERVICES)
    async with member(path, "base") as base:
        await base["estop"].call("Engage")
        await base["estop"].call("Release")
        caplog.clear()
        async with member(path, "main") as main:
            await main.sees("far")
            await base["estop"].call("Engage")
            await engaged(main)
            assert "emergency stop released" not in caplog.text


async def test_a_release_does_not_undo_a_stop_that_it_had_not_heard_of(tmp_path):
    listen = endpoint()
    async with Link(port_of(listen)) as link:
        path = two_nodes(tmp_path / "m.toml", SERVICES, listen=listen, through=link.endpoint)
        async with members(path, "main", "base") as (main, base):
            await main["estop"].call("Engage")
            await engaged(base)
            link.cut()
            await base["estop"].call("Engage")
            await main["estop"].call("Release")
            link.mend()
            await engaged(main)
            assert (await base["estop"].get()).engaged


async def test_a_trigger_held_on_one_node_keeps_the_fleet_stopped(tmp_path):
    services = {
        "far": SERVICES["far"],  # With a motor, main would watch the button too, and refuse.
        "button": on_base("tests.support.fleet:PressedButton"),
        "estop": {"partners": {"triggers": ["button"]}},
    }
    async with members(two_nodes(tmp_path / "m.toml", services), "main", "base") as (main, base):
        await engaged(main)
        released = base["estop"].watch(messages=["Release"])
        await main["estop"].call("Release")
        assert "button is pressed" in (await engaged(main)).reason
        assert released._subscription.depth == 1, "base was never released"


def test_tallies_merge_to_the_same_counts_in_any_order():
    a, b = Tally({"a": 2}, {"a": 2}), Tally({"a": 1, "b": 1}, {"a": 1})
    assert a.merged(b) == b.merged(a) == a.merged(b).merged(a) == Tally({"a": 2, "b": 1}, {"a": 2})
    assert not a.holds and a.merged(b).holds
