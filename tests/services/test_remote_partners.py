"""The same services, with their partners on another node."""

import contextlib
import math
from urllib.parse import urlsplit

import pytest

import dssp.testing
from dssp.contracts import DriveDistance
from dssp.testing import use
from tests.support.link import Link
from tests.support.rover import finish, outputs, parts, truth

PATIENT = {"command_timeout": 0}


@pytest.fixture
async def base():
    services = parts(left=PATIENT, drive=PATIENT) | {
        "right": use("sim.motor", state=PATIENT),
        "bumper": "sim.bumper",
        "joint": use("sim.joint", state={"y": 2}),
        "doc": use("document", state={"data": {"a": 1}}),
    }
    async with dssp.testing.start(services=services, real_time=True, serve=True) as bench:
        bench._node.watchdog.close()  # a busy machine must not halt the motors
        yield bench


@contextlib.asynccontextmanager
async def laptop(**services):
    async with dssp.testing.start(services=services, real_time=True, serve=True) as bench:
        bench._node.watchdog.close()
        yield bench


async def test_a_group_a_view_and_a_history_follow_a_remote_service(base):
    doc = f"{base.url}doc"
    async with laptop(
        group=use("group", partners={"members": [doc]}, state={"contract": "urn:dssp:document"}),
        view=use("view", partners={"source": doc}, state={"path": "/data"}),
        history=use("history", partners={"source": doc}, state={"path": "/data"}),
    ) as bench:
        await bench["history"].until(lambda state: state.count == 1)
        write = {"message": "UpdateEntry", "body": {"path": "/data/a", "value": 2}}
        assert (await bench["group"].call("FanOut", write))["results"][0]["ok"]
        await bench["group"].until(lambda state: state.members[doc] == {"data": {"a": 2}})
        await bench["view"].until(lambda state: state.matches == ({"a": 2},))
        await bench["history"].until(lambda state: state.count == 2)
        assert (await bench["history"].call("Latest"))["value"] == {"a": 2}


@pytest.mark.slow
async def test_a_job_follows_a_remote_move_to_its_end(base):
    async with laptop(jobs="queue") as bench:
        move = {"message": "DriveDistance", "body": {"distance": 0.1}}
        await bench["jobs"].call("Enqueue", {"service": f"{base.url}drive", **move})
        await bench["jobs"].until(lambda state: state.jobs["1"].finished)
        assert (await bench["jobs"].call("Result", {"job": "1"}))["status"] == "completed"
        assert (await base["drive"].get()).drive_distance_stage == "Completed"


@pytest.mark.slow
async def test_wander_drives_a_remote_robot_and_obeys_that_robots_emergency_stop(base):
    partners = {name: f"{base.url}{name}" for name in ("drive", "bumper")}
    async with laptop(wander=use("wander", partners=partners)) as bench:
        await base["world"].until(lambda state: state.robots["robot"].x > 0.2)
        await base["estop"].call("Engage")
        await bench["wander"].until(lambda state: not state.enabled)
        assert math.isclose((await truth(base)).y, 0, abs_tol=0.05)


async def test_follow_heeds_a_remote_emergency_stop_that_refuses_none_of_its_commands(base):
    partners = {"leaders": ["leader"], "followers": [f"{base.url}joint"]}
    follow = use("follow", partners=partners)
    async with laptop(world="sim.world", leader="sim.joint", follow=follow) as bench:
        await base["joint"].until(lambda state: state.move_joint_stage == "Completed")
        await base["estop"].call("Engage")
        await bench["follow"].until(lambda state: not state.enabled)
        with pytest.raises(dssp.Refused, match=f"Release to {base.url}estop"):
            await bench["follow"].set(enabled=True)


@pytest.mark.slow
async def test_wander_stays_off_after_a_stop_sent_to_its_remote_drive(base):
    partners = {name: f"{base.url}{name}" for name in ("drive", "bumper")}
    async with laptop(wander=use("wander", partners=partners)) as bench:
        await base["world"].until(lambda state: state.robots["robot"].x > 0.1)
        await base["drive"].call("AllStop")
        await bench["wander"].until(lambda state: state.activity == "off")
        await base["left"].until(lambda state: not state.current_power)


def drive_of(url):
    partners = {f"{side}_motor": f"{url}{side}" for side in ("left", "right")}
    partners |= {name: f"{url}{name}" for name in ("left_encoder", "right_encoder")}
    return use("drive.differential", partners=partners, state=PATIENT)


@pytest.mark.slow
async def test_a_drive_closes_its_loop_on_motors_and_encoders_of_another_node(base):
    async with laptop(drive=drive_of(base.url)) as bench:
        assert await finish(bench["drive"], DriveDistance(distance=0.1, power=0.2)) == "Completed"
        assert (await bench["drive"].get()).closed_loop
        assert (await truth(base)).x == pytest.approx(0.1, abs=0.03)
        assert outputs(base) == (0, 0)


async def test_a_move_does_not_outlive_a_brief_emergency_stop_on_its_motors_node(base):
    async with laptop(drive=drive_of(base.url)) as bench:
        await bench["drive"].send(DriveDistance(distance=2.5, power=0.1))
        await bench["drive"].until(lambda state: state.progress)
        await base["estop"].call("Engage")
        await base["estop"].call("Release")
        await bench["drive"].until(lambda state: state.drive_distance_stage == "Canceled")
        for side in ("left", "right"):
            await base[side].until(lambda state: not state.current_power)


@pytest.mark.slow
async def test_with_the_link_cut_the_motors_lapse_and_the_move_does_not_resume(base):
    async with (
        Link(urlsplit(base.url).port) as link,
        laptop(drive=drive_of(f"http://127.0.0.1:{link.port}/")) as bench,
    ):
        await bench["drive"].send(DriveDistance(distance=2.5, power=0.1))
        link.cut()
        for side in ("left", "right"):
            await base[side].set(command_timeout=0.2)
            await base[side].until(lambda state: "lapsed" in state.halt_reason)
        link.mend()
        await bench["drive"].until(lambda state: state.drive_distance_stage == "Canceled")
        for side in ("left", "right"):
            await base[side].until(lambda state: not state.current_power)


@pytest.mark.slow
async def test_what_comes_from_a_node_out_of_reach_does_not_look_fresh(base):
    async with Link(urlsplit(base.url).port) as link:
        far = f"http://127.0.0.1:{link.port}/"
        copies = {
            "view": use("view", partners={"source": f"{far}doc"}),
            "history": use("history", partners={"source": f"{far}doc"}),
            "odometry": use("odometry", partners={"drive": f"{far}drive"}),
            "drive": drive_of(far),
        }
        async with laptop(
            group=use("group", partners={"members": [f"{far}doc"]}),
            wander=use("wander", partners={"drive": f"{base.url}drive", "bumper": f"{far}bumper"}),
            **copies,
        ) as bench:
            await base["left"].until(lambda state: state.current_power)
            link.cut()
            await link.reset()
            for name in copies:
                await bench[name].until(lambda state: "cannot be reached" in state.error)
            await bench["group"].until(lambda state: state.unreachable == (f"{far}doc",))
            await base["left"].until(lambda state: not state.current_power)
            link.mend()
            for name in copies:
                await bench[name].until(lambda state: state.health == "ok")
            await bench["group"].until(lambda state: not state.unreachable)


async def test_wander_heeds_the_emergency_stop_of_the_node_that_has_only_the_motors(base):
    services = {"world": "sim.world", "bumper": "sim.bumper", "wander": "wander"}
    async with laptop(drive=drive_of(base.url), **services) as bench:
        await base["left"].until(lambda state: state.current_power)
        await base["estop"].call("Engage")
        await bench["wander"].until(lambda state: not state.enabled)
