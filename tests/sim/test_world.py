import dataclasses
import io
import math

import pytest
from PIL import Image

import dssp
import dssp.testing
from dssp.contracts import (
    DriveDistance,
    MoveJoint,
    QueryFrame,
    QueryImage,
    RotateDegrees,
    SetDrivePower,
    SetMotorPower,
)
from dssp.testing import use
from tests.support.rover import finish, parts, robot, truth

FULL = SetDrivePower(left_wheel_power=1, right_wheel_power=1)
UNTIMED = {"command_timeout": 0}
WALL = {"points": [{"x": 1, "y": -1}, {"x": 1, "y": 1}]}


def world(state=None, **services):
    return dssp.testing.start(services={"world": use("sim.world", state=state), **services})


async def test_a_motor_takes_its_lag_to_reach_63_percent():
    pump = use("sim.motor", state={"side": "none", "lag": 0.4})
    async with world(pump=pump) as bench:
        await bench["pump"].send(SetMotorPower(target_power=1))
        await bench.advance(0.4)
        assert bench["pump"].local.shaft.speed == pytest.approx(6.32, abs=0.01)
        assert not (await bench["world"].get()).robots


@pytest.mark.parametrize("top_speed", [0.5, 20])
async def test_a_wall_stops_a_robot_however_fast_it_comes(top_speed):
    drive = use("sim.drive", state=UNTIMED | {"top_speed": top_speed})
    async with world({"walls": [WALL]}, drive=drive, bumper="sim.bumper") as bench:
        await bench["drive"].send(FULL)
        await bench.advance(5)
        at = await truth(bench)
        assert at.x == pytest.approx(0.99 - at.radius, abs=0.005)
        assert all(sensor.pressed for sensor in (await bench["bumper"].get()).sensors)
        assert (await bench["drive"].get()).left_wheel.travel == pytest.approx(at.x, abs=0.005)


async def test_robots_in_one_world_see_and_bump_each_other(tmp_path):
    manifest = tmp_path / "two.toml"
    manifest.write_text("""
        include = [{ file = "rover-sim", prefix = "a" }, { file = "rover-sim", prefix = "b" }]
        services.world.use = "sim.world"
        services."a/robot".state = { x = -0.5, y = 0 }
        services."b/robot".state = { x = 0.5, y = 0, yaw = 3.14159 }
    """)
    async with dssp.testing.start(manifest) as bench:
        assert (await bench["a/sonar"].get()).distance_measurement == pytest.approx(0.68, abs=0.02)
        assert (await truth(bench, "b/robot")).scanners == ("b/laser",)
        for name in "ab":
            await bench[f"{name}/wander"].until(lambda state: state.bumps, timeout=3)
        a, b = await truth(bench, "a/robot"), await truth(bench, "b/robot")
        assert b.x - a.x == pytest.approx(a.radius + b.radius, abs=0.03)


async def test_robots_that_name_no_place_get_one_each():
    async with world(one="sim.drive", two="sim.drive", three="sim.robot") as bench:
        robots = list((await bench["world"].get()).robots.values())
        assert len({(each.x, each.y) for each in robots}) == 3
        assert await finish(bench["two"], DriveDistance(distance=0.5)) == "Completed"
        moved = (await bench["world"].get()).robots
        gone = sorted(now.x - then.x for then, now in zip(robots, moved.values(), strict=True))
        assert gone == pytest.approx([0, 0, 0.5], abs=0.005)


@pytest.mark.slow
async def test_one_seed_gives_one_run_and_another_seed_another():
    async def run(seed):
        async with dssp.testing.start("rover", settings=[f"world.seed={seed}"]) as bench:
            await bench.advance(12)
            return [
                await bench[name].get() for name in ("laser", "sonar", "imu", "odometry", "world")
            ]

    first, other = await run(1), await run(2)
    assert await run(1) == first
    assert all(mine != theirs for mine, theirs in zip(first[:3], other, strict=False))


async def test_the_imu_feels_starting_and_turning():
    async with robot({"imu": "sim.imu"}, drive=UNTIMED) as bench:
        await bench["drive"].send(FULL)
        await bench.advance(0.1)
        felt = (await bench["imu"].get()).linear_acceleration
        assert felt.x > 2
        assert felt.z == pytest.approx(9.81, abs=0.02)
        await bench["drive"].send(SetDrivePower(left_wheel_power=0.4, right_wheel_power=0.7))
        await bench.advance(2)
        state = await bench["imu"].get()
        assert state.angular_velocity.z == pytest.approx(0.5, abs=0.02)
        assert state.linear_acceleration.y == pytest.approx(0.275 * 0.5, abs=0.02)
        assert state.yaw == pytest.approx((await truth(bench)).yaw, abs=0.05)


async def test_the_battery_drains_with_the_load_and_stops_the_motors_when_empty():
    battery = use("sim.battery", state={"capacity": 85 / 3600})  # five seconds at full power
    async with robot({"battery": battery}, drive=UNTIMED, world={"width": 20}) as bench:
        await bench["drive"].send(FULL)
        await bench.advance(2)
        assert (await bench["battery"].get()).percent_battery_power == pytest.approx(60)
        await bench.advance(6)
        stranded = await truth(bench)
        await bench.advance(1)
        assert (await truth(bench)).x == pytest.approx(stranded.x)
        await bench["battery"].call("Recharge")
        await bench.advance(1)
        assert (await truth(bench)).x > stranded.x + 0.3


async def test_the_camera_shows_a_red_post_on_the_side_where_it_stands():
    async def red_columns(bench):
        image = Image.open(io.BytesIO((await bench["camera"].send(QueryFrame())).data))
        row = [image.getpixel((x, 120)) for x in range(320)]
        return [x for x, (red, green, _) in enumerate(row) if red > 150 and green < 60]

    post = {"x": 1.5, "y": 0.5, "color": "#ff0000"}
    async with world({"posts": [post]}, drive="sim.drive", camera="sim.camera") as bench:
        assert max(await red_columns(bench)) < 160
        await finish(bench["drive"], RotateDegrees(degrees=40))
        assert min(await red_columns(bench)) > 160


async def test_an_image_shows_the_world_as_it_was_when_it_was_taken():
    post = {"x": 1.15, "y": 0, "color": "#ff0000"}
    async with world({"posts": [post]}, camera="sim.camera") as bench:
        await bench["world"].call("PlaceRobot", {"robot": "robot", "yaw": 3})
        before = await bench["camera"].send(QueryImage())
        assert before.pixels[120, 160].tolist() == [226, 0, 0]  # 8/9 as bright, at 1 m
        red_rows = (before.pixels[:, 160, 1] == 0).sum()
        assert red_rows == pytest.approx(0.5 * 160 / math.tan(0.6), abs=2)  # 0.5 m high
        after = await bench.run(bench["camera"].send(QueryImage(after=before.number)))
        assert after.pixels[..., 1].all()
        assert after.time - before.time == pytest.approx(0.1)


async def test_a_sensor_looks_the_way_its_pose_points():
    left = {"position": {"y": 0.1}, "orientation": {"z": math.sqrt(0.5), "w": math.sqrt(0.5)}}
    sonar = use("sim.sonar", state={"pose": left, "noise": 0})
    async with world({"height": 2}, sonar=sonar) as bench:
        assert (await bench["sonar"].get()).distance_measurement == pytest.approx(0.89)


async def test_an_arm_is_a_chain_of_solid_links():
    async with world(
        shoulder=use("sim.joint", state={"x": 1, "y": -0.5, "length": 0.4}),
        elbow=use("sim.joint", partners={"parent": "shoulder"}),
        infrared=use("sim.infrared", state={"raw_measurement_range": 2, "noise": 0}),
    ) as bench:
        assert (await bench["infrared"].get()).raw_measurement == 2
        await bench["shoulder"].send(MoveJoint(position=math.pi / 2))
        await bench.advance(2)
        assert (await bench["infrared"].get()).raw_measurement == pytest.approx(0.99)
        await bench["elbow"].send(MoveJoint(position=-math.pi / 2))
        await bench.advance(2)
        tip = (await bench["world"].get()).links["elbow"].end
        assert (tip.x, tip.y) == pytest.approx((1.3, -0.1))


async def test_the_parts_rejoin_a_world_that_has_restarted():
    async with robot({"bumper": "sim.bumper"}) as bench:
        spec = bench._node.hosts["world"].spec
        await bench._node.reconfigure([dataclasses.replace(spec, state={"walls": [WALL]})])
        await bench.advance(0)
        await bench["drive"].send(DriveDistance(distance=2))
        await bench["bumper"].until(lambda state: state.sensors[0].pressed)
        await bench.advance(0.2)
        assert (await bench["drive"].get()).left_wheel.travel == pytest.approx(0.82, abs=0.01)


async def test_a_drive_whose_state_file_has_only_zeros_still_drives():
    wheel = {"radius": 0, "gear_ratio": 0, "encoder_state": {"ticks_per_revolution": 0}}
    state = {"left_wheel": wheel, "right_wheel": wheel, "distance_between_wheels": 0}
    async with world(drive=use("sim.drive", state=state)) as bench:
        assert await finish(bench["drive"], RotateDegrees(degrees=-45)) == "Completed"
        assert (await truth(bench)).yaw == pytest.approx(-math.pi / 4, abs=0.01)


@pytest.mark.parametrize(
    ("state", "robot_state", "problem"),
    [
        ({"walls": [{"points": [{"x": 0, "y": 1}]}]}, {}, "two points"),
        ({"posts": [{"x": 1, "y": 1, "color": "red"}]}, {}, "#rrggbb"),
        ({"width": "NaN"}, {}, "width"),
        ({}, {"x": 9}, "outside the room"),
        ({"walls": [WALL]}, {"x": 1}, "already taken"),
        ({"width": 0.2, "height": 0.2}, {}, "full"),
    ],
)
async def test_a_world_that_cannot_be_fails_the_start_with_the_cause(state, robot_state, problem):
    with pytest.raises(dssp.Fault, match=problem):
        async with world(state, robot=use("sim.robot", state=robot_state)):
            pass


async def test_a_robot_cannot_be_placed_in_a_wall():
    async with world({"walls": [WALL]}, robot="sim.robot") as bench:
        with pytest.raises(dssp.InvalidValue, match="taken"):
            await bench["world"].call("PlaceRobot", {"robot": "robot", "x": 1})
        with pytest.raises(dssp.UnknownEntry, match="Robots here: robot"):
            await bench["world"].call("PlaceRobot", {"robot": "rover"})
        assert (await truth(bench)).x == 0


@pytest.mark.parametrize(
    "wheels",
    [
        {"encoder": "left"},
        {"a": "left", "b": "right"},
        {"a_right": "right", "b": "left"},
    ],
    ids=str,
)
async def test_an_encoder_with_no_motor_given_finds_a_wheel_by_its_name(wheels):
    encoders = dict.fromkeys(wheels, "sim.encoder")  # listed first, so they start first
    async with dssp.testing.start(services=encoders | parts(encoders=False)) as bench:
        await bench["drive"].call("SetDrivePower", {"left_wheel_power": 1, "right_wheel_power": -1})
        await bench.advance(2)
        for name, side in wheels.items():
            ticks = (await bench[name].get()).ticks_since_reset
            assert ticks == bench[side].local.shaft.ticks(1024) != 0
