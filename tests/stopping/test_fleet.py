"""Triggers, stops and cancels that have to cross between nodes."""

import contextlib
import importlib.util

import pytest

import dssp
from dssp.core.model.clock import instant
from tests.stopping.parts import GO, brief_stop
from tests.support.fleet import (
    MOTOR,
    endpoint,
    eventually,
    member,
    members,
    on_base,
    port_of,
    two_nodes,
)
from tests.support.link import Link
from tests.support.needs import need

pytestmark = pytest.mark.slow

PATIENT_MOTOR = {"motor": on_base(MOTOR, state={"command_timeout": 0})}
PENDANT = {
    "button": {"use": "tests.stopping.parts:SoftButton"},
    "estop": {"partners": {"triggers": ["button"]}},
}


@pytest.fixture(autouse=True)
def _zenoh():
    need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')


@contextlib.asynccontextmanager
async def linked(folder, services, **fleet):
    listen = endpoint()
    async with Link(port_of(listen)) as link:
        path = two_nodes(folder / "m.toml", services, listen=listen, through=link.endpoint, **fleet)
        async with members(path, "main", "base") as (main, base):
            await base["estop"].until(lambda state: not state.waiting_for, timeout=60)
            yield main, base, link
            link.mend()


def engaged(node):
    return node["estop"].until(lambda state: state.engaged, timeout=60)


async def test_a_robot_waits_for_the_node_of_its_trigger_and_stops_when_that_goes(tmp_path):
    path = two_nodes(tmp_path / "m.toml", PATIENT_MOTOR | PENDANT)
    async with member(path, "base") as base:
        with pytest.raises(dssp.Refused, match="waiting for its trigger button"):
            await base["motor"].send(GO)
        async with member(path, "main"):
            await base["estop"].until(lambda state: not state.waiting_for, timeout=60)
            await base["motor"].send(GO)
        await engaged(base)
        assert base.service("motor").outputs[-1] == 0
        with pytest.raises(dssp.Refused, match="held"):
            await base["estop"].call("Release")
        async with member(path, "main"):

            async def releases():
                with contextlib.suppress(dssp.Refused):
                    await base["estop"].call("Release")
                    return True

            await eventually(releases)


async def test_a_trigger_beyond_a_silent_link_stops_the_robot(tmp_path):
    async with linked(tmp_path, PATIENT_MOTOR | PENDANT, link_timeout=3) as (_, base, link):
        await base["motor"].send(GO)
        link.cut()
        assert (await engaged(base)).reason == "button is out of reach"
        assert base.service("motor").outputs[-1] == 0


async def test_a_node_with_no_actuator_watches_no_far_trigger_until_it_gets_one(tmp_path):
    services = {
        "button": on_base("tests.stopping.parts:SoftButton"),
        "estop": PENDANT["estop"],
        "world": {"use": "sim.world"},
    }
    async with member(two_nodes(tmp_path / "m.toml", services), "main") as main:
        assert (await main["estop"].get()).waiting_for == ()
        await main["constructor"].call("Create", {"contract": "sim.motor", "service": "motor"})
        with pytest.raises(dssp.Refused, match="waiting for its trigger button"):
            await main["motor"].send(GO)


async def test_a_stop_that_is_released_before_it_has_crossed_still_halts_the_other_node(tmp_path):
    async with linked(tmp_path, PATIENT_MOTOR) as (main, base, _):
        await main.sees("motor")
        await main["motor"].send(GO)
        await brief_stop(main)
        await base["motor"].until(lambda state: "emergency" in state.halt_reason, timeout=60)
        assert not (await base["estop"].get()).engaged
        await main["motor"].send(GO)


async def test_a_cancel_reaches_a_group_on_another_node_once_the_link_is_back(tmp_path):
    services = {
        "world": on_base("sim.world"),
        "drive": on_base("sim.drive"),
        "drives": on_base("group", partners={"members": ["drive"]}),
        "jobs": {"use": "queue"},
    }
    async with linked(tmp_path, services, link_timeout=1) as (main, base, link):
        await main.sees("drives")
        spin = {"message": "RotateDegrees", "body": {"degrees": 36000}}
        job = {"service": "drives", "message": "FanOut", "body": spin}
        ticket = await main["jobs"].call("Enqueue", job)
        await base["drive"].until(lambda state: state.rotate_degrees_stage == "Started")
        link.cut()
        await main.sees("drives", "unreachable")
        await main["jobs"].call("Cancel", ticket)
        assert (await base["drive"].get()).rotate_degrees_stage == "Started"
        link.mend()
        await base["drive"].until(lambda s: s.rotate_degrees_stage == "Canceled", timeout=60)


@pytest.mark.parametrize("behaviour", ["Looper", "Repeater"])
async def test_a_node_that_thaws_resumes_nothing_on_another_node(tmp_path, behaviour):
    services = PATIENT_MOTOR | {"it": {"use": f"tests.stopping.parts:{behaviour}"}}
    async with linked(tmp_path, services) as (main, base, _):
        await eventually(lambda: base.service("motor").outputs.count(0.5) > 2)
        main.node.safety.thaw(instant(), "the node was frozen")
        await main.sees("it", "failed")
        assert "before its node froze" in main.listed("it").last_error
