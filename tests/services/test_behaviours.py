import asyncio

import pytest

import dssp
import dssp.testing
from dssp.contracts import ContactSensors, Drive, DriveDistance, MoveJoint, SetDrivePower
from tests.support.rover import finish, outputs, robot, truth

SPIN = SetDrivePower(left_wheel_power=-0.2, right_wheel_power=0.2)


def wanderer():
    return robot({"bumper": "sim.bumper", "wander": "wander"})


def doing(activity):
    return lambda state: state.activity == activity


@pytest.mark.slow
async def test_the_rover_backs_away_from_walls_and_keeps_getting_around():
    async with dssp.testing.start("rover") as bench:
        await bench["wander"].until(doing("backing"))
        touching = await truth(bench)
        await bench["wander"].until(doing("turning"))
        assert (await truth(bench)).x < touching.x - 0.1
        visited = set()
        for _ in range(60):
            await bench.advance(1)
            at = await truth(bench)
            assert max(abs(at.x), abs(at.y)) < 2 - at.radius + 0.01
            visited.add((at.x // 1, at.y // 1))
        assert len(visited) >= 6
        assert (await bench["wander"].get()).bumps >= 3


class BumpCount(dssp.State):
    count: int = 0


class BackOff(dssp.Service[BumpCount]):
    drive: dssp.Partner[Drive]
    bumper: dssp.Partner[ContactSensors]

    async def run(self) -> None:
        async for event in self.bumper.watch():
            if any(sensor.pressed for sensor in event.state.sensors):
                await self.drive.send(DriveDistance(distance=-0.2, power=0.5))
                self.change(count=self.state.count + 1)


@pytest.mark.slow
async def test_a_users_behaviour_runs_beside_wander_on_the_rover():
    async with dssp.testing.start("rover", services={"back_off": BackOff}) as bench:
        await bench["back_off"].until(lambda state: state.count)
        touching = await truth(bench)
        await bench["drive"].until(lambda state: state.drive_distance_stage == "Completed")
        assert (await truth(bench)).x == pytest.approx(touching.x - 0.2, abs=0.02)


async def test_wander_turns_away_from_the_side_that_touched():
    async with wanderer() as bench:
        await bench["bumper"].call("ContactSensor", {"name": "front left", "pressed": True})
        await bench["bumper"].call("ContactSensor", {"name": "front left", "pressed": False})
        await bench["wander"].until(doing("turning"))
        assert outputs(bench) == (0.5, -0.5)


async def test_wander_is_switched_off_and_on_by_a_field():
    async with wanderer() as bench:
        await bench.advance(1)
        await bench["wander"].set(enabled=False)
        await bench.advance(0)
        assert outputs(bench) == (0, 0)
        assert (await bench["wander"].get()).activity == "off"
        await bench["wander"].set(enabled=True, power=0.8)
        await bench.advance(0.2)
        assert outputs(bench) == (0.8, 0.8)


async def test_switching_wander_off_and_straight_on_leaves_it_running():
    async with wanderer() as bench:
        await bench.advance(1)
        await bench["wander"].set(enabled=False)
        await bench["wander"].set(enabled=True)
        await bench.advance(0.2)
        assert outputs(bench) == (0.5, 0.5)
        assert (await bench["wander"].get()).activity == "cruising"


async def test_a_lease_overrides_wander_and_hands_back():
    async with wanderer() as bench:
        await bench.advance(1)
        async with bench["drive"].lease(priority=10) as drive, drive.repeat(SPIN):
            await bench.advance(3)
            assert outputs(bench) == (-0.2, 0.2)
            assert (await bench["wander"].get()).activity == "waiting"
        await bench.advance(1.5)
        assert outputs(bench) == (0.5, 0.5)


@pytest.mark.slow
async def test_wander_lets_a_move_with_no_lease_finish():
    async with wanderer() as bench:
        await bench.advance(1)
        assert await finish(bench["drive"], DriveDistance(distance=-1)) == "Completed"
        await bench["wander"].until(doing("cruising"), timeout=2)


@pytest.mark.parametrize("engaged_for", [0, 2])
async def test_after_an_emergency_stop_wander_waits_to_be_enabled(engaged_for):
    async with wanderer() as bench:
        await bench.advance(1.05)
        await bench["estop"].call("Engage")
        if engaged_for:
            await bench.advance(engaged_for)
            with pytest.raises(dssp.Refused, match="Release"):
                await bench["wander"].set(enabled=True)
        await bench["estop"].call("Release")
        await bench.advance(3)
        assert outputs(bench) == (0, 0)
        await bench["wander"].set(enabled=True)
        await bench.advance(0.2)
        assert outputs(bench) == (0.5, 0.5)


async def test_wander_does_not_drive_while_its_bumper_has_failed():
    async with wanderer() as bench:
        await bench.advance(1)
        bench["bumper"].local.mark_failed("unplugged")
        await bench.advance(0.7)
        assert outputs(bench) == (0, 0)
        bench["bumper"].local.mark_ok()
        await bench.advance(0.2)
        assert outputs(bench) == (0.5, 0.5)


async def position(bench, joint):
    return (await bench[joint].get()).position


async def test_the_follower_arm_copies_the_leader_within_its_own_limits():
    async with dssp.testing.start("arm", settings=["follower/elbow.max_position=1"]) as bench:
        await bench["leader/shoulder"].send(MoveJoint(position=-0.7))
        await bench["leader/elbow"].send(MoveJoint(position=2))
        await bench.advance(3)
        assert await position(bench, "follower/shoulder") == pytest.approx(-0.7, abs=0.001)
        assert await position(bench, "follower/elbow") == pytest.approx(1, abs=0.001)


async def test_the_follower_catches_up_after_a_lease():
    async with dssp.testing.start("arm") as bench:
        async with bench["follower/wrist"].lease():
            await bench["leader/wrist"].send(MoveJoint(position=1))
            await bench.advance(2)
            assert await position(bench, "follower/wrist") == 0
        await bench.advance(2)
        assert await position(bench, "follower/wrist") == pytest.approx(1, abs=0.001)


async def test_the_follower_does_not_resume_after_an_emergency_stop():
    async with dssp.testing.start("arm") as bench:
        await bench["estop"].call("Engage")
        await bench["estop"].call("Release")
        await bench["leader/wrist"].send(MoveJoint(position=1))
        await bench.advance(2)
        assert await position(bench, "follower/wrist") == 0
        await bench["follow"].set(enabled=True)
        await bench.advance(2)
        assert await position(bench, "follower/wrist") == pytest.approx(1, abs=0.001)


async def test_a_follower_that_trails_a_long_sweep_is_not_taken_for_blocked(caplog):
    async with dssp.testing.start("arm", settings=["follower/elbow.lag=0.1"]) as bench:
        await bench["leader/elbow"].send(MoveJoint(position=2.4, speed=1))
        await bench.advance(4)
        assert "gave up" not in caplog.text
        assert await position(bench, "follower/elbow") == pytest.approx(2.4, abs=0.001)


async def test_a_follower_that_is_blocked_during_a_sweep_gives_up():
    async with dssp.testing.start("arm", settings=["follower/elbow.lag=3600"]) as bench:
        await bench["leader/elbow"].send(MoveJoint(position=2.4, speed=1))
        await bench["follower/elbow"].until(lambda state: "blocked" in state.halt_reason, timeout=2)


@pytest.mark.parametrize("stop", ["AllStop", "Halt"])
async def test_after_somebodys_stop_wander_waits_to_be_enabled(stop):
    async with wanderer() as bench:
        await bench.advance(1.05)
        await bench["drive"].call(stop)
        await bench.advance(5)
        assert outputs(bench) == (0, 0)
        assert not (await bench["wander"].get()).enabled
        await bench["wander"].set(enabled=True)
        await bench.advance(0.2)
        assert outputs(bench) == (0.5, 0.5)


async def test_wander_switching_off_cancels_no_move_that_follows_the_stop():
    async with wanderer() as bench:
        await bench.advance(1.05)
        await bench["drive"].call("AllStop")
        assert await finish(bench["drive"], DriveDistance(distance=-0.2)) == "Completed"


async def test_a_command_of_wanders_that_crosses_a_stop_is_taken_back(monkeypatch):
    async with wanderer() as bench:
        await bench["drive"].set(command_timeout=0)
        await bench.advance(1.05)
        wander = bench["wander"].local
        attempt = wander.attempt

        async def overtaken(drive, command):
            monkeypatch.undo()
            await drive.send(dssp.Halt())
            return await asyncio.shield(attempt(drive, command))  # as if already on the wire

        monkeypatch.setattr(wander, "attempt", overtaken)
        await bench.advance(0.2)
        assert not (await bench["wander"].get()).enabled
        assert outputs(bench) == (0, 0)


async def test_wander_stops_a_drive_that_never_lapses_when_its_bumper_fails():
    async with wanderer() as bench:
        await bench["drive"].set(command_timeout=0)
        await bench.advance(1)
        bench["bumper"].local.mark_failed("unplugged")
        await bench.advance(0.2)
        assert outputs(bench) == (0, 0)


async def test_a_halted_follower_stays_put_when_its_leader_moves_on():
    async with dssp.testing.start("arm") as bench:
        await bench.advance(1)
        await bench["follower/wrist"].send(dssp.Halt())
        await bench["leader/wrist"].send(MoveJoint(position=1))
        await bench.advance(2)
        assert await position(bench, "follower/wrist") == 0
        assert not (await bench["follow"].get()).enabled
