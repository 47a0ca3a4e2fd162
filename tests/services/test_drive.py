import functools
import math

import pytest

import dssp
import dssp.testing
from dssp.contracts import (
    AllStop,
    Drive,
    DriveDistance,
    EnableDrive,
    Encoder,
    EncoderState,
    ResetCounter,
    RotateDegrees,
    SetDrivePower,
    SetDriveSpeed,
    SetPose,
)
from dssp.testing import use
from tests.support.rover import finish, outputs, parts, robot, truth

AHEAD = SetDrivePower(left_wheel_power=0.5, right_wheel_power=0.5)
WEAK = {"top_speed": 8.5}  # 15% slower than the other motor, and than the drive expects


async def test_four_services_with_no_state_are_a_robot_that_moves(tmp_path):
    manifest = tmp_path / "robot.toml"
    manifest.write_text("""
        services.world.use = "sim.world"
        services.a.use = "sim.motor"
        services.b.use = "sim.motor"
        services.drive.use = "drive.differential"
        services.drive.partners = { left_motor = "a", right_motor = "b" }
    """)
    async with dssp.testing.start(manifest) as bench:
        assert not (await bench["drive"].get()).closed_loop
        assert await finish(bench["drive"], DriveDistance(distance=1, power=0.5)) == "Completed"
        assert await finish(bench["drive"], RotateDegrees(degrees=90, power=0.5)) == "Completed"
        await bench.advance(1)
        at = await truth(bench)
        assert (at.x, at.y, at.yaw) == pytest.approx((1, 0, math.pi / 2), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("power", [0.3, 1.0])
async def test_a_one_metre_square_ends_within_five_centimetres_despite_a_weak_motor(power):
    async with robot({"odometry": "odometry"}, left=WEAK) as bench:
        for corner in ((1, 0), (1, 1), (0, 1), (0, 0)):
            for move in DriveDistance(distance=1, power=power), RotateDegrees(degrees=90):
                assert await finish(bench["drive"], move) == "Completed"
            at, estimate = await truth(bench), await bench["odometry"].get()
            assert math.dist((at.x, at.y), corner) < 0.05
            assert math.dist((at.x, at.y), (estimate.x, estimate.y)) < 0.01


async def test_without_encoders_the_same_weak_motor_bends_the_line():
    async with robot(encoders=False, left=WEAK) as bench:
        await finish(bench["drive"], DriveDistance(distance=1))
        assert (await truth(bench)).y > 0.15


@pytest.mark.parametrize(
    ("distance", "power", "x"), [(-0.3, 0.5, -0.3), (0.3, -0.5, -0.3), (0, 0.5, 0)]
)
async def test_a_negative_distance_or_power_drives_backwards(distance, power, x):
    async with robot() as bench:
        move = DriveDistance(distance=distance, power=power)
        assert await finish(bench["drive"], move) == "Completed"
        assert (await truth(bench)).x == pytest.approx(x, abs=0.005)


async def test_a_move_completes_with_a_twenty_tick_encoder():
    coarse = {
        f"{side}_encoder": use(
            "sim.encoder", partners={"motor": side}, state={"ticks_per_revolution": 20}
        )
        for side in ("left", "right")
    }
    async with robot(coarse, left=WEAK) as bench:
        assert await finish(bench["drive"], DriveDistance(distance=1)) == "Completed"
        assert (await truth(bench)).x == pytest.approx(1, abs=0.03)


async def test_speed_is_held_despite_a_weak_motor():
    async with robot(left=WEAK) as bench:
        async with bench["drive"].repeat(
            SetDriveSpeed(left_wheel_speed=0.3, right_wheel_speed=0.3)
        ):
            await bench.advance(2)
            before = await truth(bench)
            await bench.advance(3)
            after = await truth(bench)
        assert math.dist((before.x, before.y), (after.x, after.y)) == pytest.approx(0.9, abs=0.02)
        assert after.yaw == pytest.approx(before.yaw, abs=0.01)


async def test_a_command_lapses_at_the_wheels_and_the_drive_then_falls_silent():
    async with robot() as bench:
        await bench["drive"].send(AHEAD)
        await bench.advance(0.45)
        assert outputs(bench) == (0.5, 0.5)
        await bench.advance(0.06)
        assert outputs(bench) == (0, 0)
        await bench.advance(2)
        assert not [timer for *_, timer in bench.clock._timers if timer.callback]


async def test_a_drive_with_no_timeout_keeps_its_motors_going():
    async with robot(drive={"command_timeout": 0}) as bench:
        await bench["drive"].send(AHEAD)
        await bench.advance(3)
        assert outputs(bench) == (0.5, 0.5)


@pytest.mark.parametrize("limit", [{"max_power": 0.4}, {"max_speed": 0.2}])
@pytest.mark.parametrize(
    "command",
    [
        SetDrivePower(left_wheel_power=1, right_wheel_power=0.5),
        SetDriveSpeed(left_wheel_speed=1e308, right_wheel_speed=-9),
        DriveDistance(distance=1e308, power=1),
        RotateDegrees(degrees=720, power=1),
    ],
)
async def test_limits_hold_whichever_way_the_drive_is_commanded(limit, command):
    async with robot(drive=limit) as bench:
        await bench["drive"].send(command)
        for _ in range(20):
            assert max(map(abs, outputs(bench))) == pytest.approx(0.4)
            await bench.advance(0.02)


async def test_a_limited_command_keeps_its_curve():
    async with robot(drive={"max_power": 0.4}) as bench:
        await bench["drive"].send(SetDrivePower(left_wheel_power=1, right_wheel_power=0.5))
        assert outputs(bench) == pytest.approx((0.4, 0.2))


@pytest.mark.parametrize(
    ("service", "message", "body"),
    [
        ("drive", "AllStop", None),
        ("drive", "Halt", None),
        ("drive", "EnableDrive", {"enable": False}),
        ("drive", "SetDrivePower", {"left_wheel_power": 0, "right_wheel_power": 0}),
        ("drive", "TakeLease", {"holder": "someone"}),
        ("estop", "Engage", None),
        ("left", "TakeLease", {"holder": "someone"}),
        ("left_encoder", "Drop", None),
    ],
)
async def test_a_move_is_canceled_and_both_wheels_stop(service, message, body):
    async with robot() as bench:
        await bench["drive"].send(DriveDistance(distance=2))
        await bench.advance(1)
        await bench[service].call(message, body)
        await bench.advance(0.15)
        assert outputs(bench) == (0, 0)
        assert (await bench["drive"].get()).drive_distance_stage == "Canceled"


async def test_dropping_the_drive_stops_its_motors_at_once():
    async with robot() as bench:
        await bench["drive"].send(DriveDistance(distance=2))
        await bench["drive"].call("Drop")
        assert outputs(bench) == (0, 0)


async def test_a_command_straight_after_a_stop_is_not_undone_by_it():
    async with robot() as bench:
        await bench["drive"].send(AHEAD)
        await bench["drive"].send(dssp.Halt())
        await bench["drive"].send(AHEAD)
        await bench.advance(0)
        assert outputs(bench) == (0.5, 0.5)


async def test_a_disabled_drive_refuses_to_move_and_all_stop_does_not_disable():
    async with robot() as bench:
        drive = bench["drive"]
        await drive.send(EnableDrive(enable=False))
        with pytest.raises(dssp.Refused, match="EnableDrive"):
            await drive.send(AHEAD)
        await drive.send(EnableDrive(enable=True))
        await drive.send(AllStop())
        await drive.send(AHEAD)
        assert outputs(bench) == (0.5, 0.5)


async def test_one_wheel_never_runs_alone_when_the_other_refuses():
    async with robot() as bench:
        await bench["right"].call("TakeLease", {"holder": "someone"})
        with pytest.raises(dssp.Refused, match="right is leased"):
            await bench["drive"].send(AHEAD)
        await bench.advance(0)
        assert outputs(bench) == (0, 0)


@pytest.mark.parametrize(
    "options", [{"world": {"width": 1}}, {"left": {"reverse_polarity": True}}], ids=str
)
async def test_a_move_that_gets_no_nearer_gives_up_and_says_why(options):
    async with robot(**options) as bench:
        assert await finish(bench["drive"], DriveDistance(distance=2)) == "Canceled"
        await bench.advance(0)
        assert "blocked" in (await bench["drive"].get()).halt_reason
        assert outputs(bench) == (0, 0)


async def test_a_failed_encoder_fails_the_drive_until_it_is_back():
    async with robot({"odometry": "odometry"}) as bench:
        bench["left_encoder"].local.mark_failed("unplugged")
        state = await bench["odometry"].until(lambda state: state.health == "failed")
        assert "left_encoder has failed: unplugged" in state.error
        with pytest.raises(dssp.Unreachable):
            await bench["drive"].send(AHEAD)
        bench["left_encoder"].local.mark_ok()
        await bench["odometry"].until(lambda state: state.health == "ok")
        assert await finish(bench["drive"], DriveDistance(distance=0.1)) == "Completed"


async def test_resetting_an_encoder_disturbs_no_move():
    async with robot() as bench:
        await bench["drive"].send(DriveDistance(distance=1))
        await bench.advance(2)
        await bench["left_encoder"].send(ResetCounter())
        await bench.advance(5)
        at = await truth(bench)
        assert (at.x, at.y) == pytest.approx((1, 0), abs=0.005)


async def test_odometry_follows_a_curve_from_where_it_is_told_it_is():
    async with robot({"odometry": "odometry"}) as bench:
        await bench["odometry"].send(SetPose(x=10, y=20))
        async with bench["drive"].repeat(
            SetDrivePower(left_wheel_power=0.3, right_wheel_power=0.8)
        ):
            await bench.advance(3)
            moving = await bench["odometry"].get()
        await bench.advance(2)
        at, estimate = await truth(bench), await bench["odometry"].get()
        assert (moving.speed, moving.yaw_rate) == pytest.approx((0.275, 0.25 / 0.3), rel=0.05)
        assert (estimate.x - 10, estimate.y - 20, estimate.yaw, estimate.speed) == pytest.approx(
            (at.x, at.y, at.yaw, 0), abs=0.01
        )


@pytest.mark.parametrize(
    ("partners", "problem"),
    [
        ({"left_motor": "left", "right_motor": "left"}, "are both"),
        ({"left_motor": "left", "right_motor": "right", "left_encoder": "left_encoder"}, "neither"),
    ],
)
async def test_wrong_wiring_fails_the_start(partners, problem):
    services = parts() | {"drive": use("drive.differential", partners=partners)}
    with pytest.raises(dssp.InvalidValue, match=problem):
        async with dssp.testing.start(services=services):
            pass


@pytest.mark.parametrize(
    ("state", "move", "problem"),
    [
        ({}, DriveDistance(distance=1, power=0), "never end"),
        ({"distance_between_wheels": 0}, RotateDegrees(degrees=90), "distance_between_wheels"),
        ({"left_wheel": {"radius": 0}}, DriveDistance(distance=1), "radius"),
        (
            {"left_wheel": {"radius": 0}},
            SetDriveSpeed(left_wheel_speed=0.1, right_wheel_speed=0),
            "radius",
        ),
    ],
)
async def test_what_cannot_be_measured_is_refused(state, move, problem):
    async with robot(drive=state) as bench:
        with pytest.raises(dssp.Fault, match=problem):
            await bench["drive"].send(move)
        assert outputs(bench) == (0, 0)


async def test_a_halted_motor_is_not_restarted_by_the_move_it_was_part_of():
    async with robot() as bench:
        await bench["drive"].send(DriveDistance(distance=2))
        await bench.advance(1)
        await bench["left"].send(dssp.Halt())
        await bench.advance(0.3)
        assert outputs(bench) == (0, 0)
        state = await bench["drive"].get()
        assert state.drive_distance_stage == "Canceled"
        assert state.halt_reason == "its motor left was halted"


async def test_a_command_straight_after_an_emergency_stops_release_is_not_undone_by_it():
    async with robot() as bench:
        await bench["drive"].send(AHEAD)
        await bench["estop"].call("Engage")
        await bench["estop"].call("Release")
        await bench["drive"].send(AHEAD)
        await bench.advance(0.3)
        assert outputs(bench) == (0.5, 0.5)


class DeadEncoder(Encoder):
    """Its wire has come off."""


@pytest.mark.parametrize(
    "options",
    [{"more": {"left_encoder": DeadEncoder}}, {"left": {"reverse_polarity": True}}],
    ids=["dead", "reversed"],
)
async def test_a_faulty_encoder_cannot_turn_a_slow_speed_into_full_power(options):
    async with robot(drive={"command_timeout": 0}, **options) as bench:
        await bench["drive"].send(SetDriveSpeed(left_wheel_speed=0.1, right_wheel_speed=0.1))
        for _ in range(25):
            await bench.advance(0.1)
            assert abs(outputs(bench)[0]) < 0.6
        assert outputs(bench) == (0, 0)
        assert "encoder" in (await bench["drive"].get()).halt_reason


@pytest.mark.slow
async def test_a_crawl_with_seconds_between_ticks_is_no_stall():
    coarse = {
        f"{side}_encoder": use("sim.encoder", state={"ticks_per_revolution": 8})
        for side in ("left", "right")
    }
    async with robot(coarse, drive={"command_timeout": 0}) as bench:
        await bench["drive"].send(SetDriveSpeed(left_wheel_speed=0.005, right_wheel_speed=0.005))
        await bench.advance(20)
        assert (await bench["drive"].get()).halt_reason == ""
        assert (await truth(bench)).x == pytest.approx(0.1, abs=0.04)


class LateEncoderState(EncoderState):
    delay: float = 0.0


class LateEncoder(Encoder):
    """Another encoder, as it looks across a slow link."""

    state: LateEncoderState
    source: dssp.Partner[Encoder]

    async def run(self):
        async for event in self.source.watch():
            report = functools.partial(self.report, event.state.current_reading)
            self.clock.call_later(self.state.delay, report)


@pytest.mark.parametrize("delay", [0.05, 0.1, 0.2, 0.3])
async def test_a_move_settles_though_its_encoders_are_heard_late(delay):
    late = {}
    for side in ("left", "right"):
        late[f"{side}_shaft"] = use("sim.encoder", partners={"motor": side})
        late[f"{side}_encoder"] = use(
            LateEncoder, partners={"source": f"{side}_shaft"}, state={"delay": delay}
        )
    async with robot(late, left=WEAK) as bench:
        assert await finish(bench["drive"], DriveDistance(distance=0.3)) == "Completed"
        await bench.advance(1)
        assert (await truth(bench)).x == pytest.approx(0.3, abs=0.02)


class SlowDrive(Drive):
    """Each command takes longer to reach its wheels than a move takes to settle."""

    powers = 0, 0

    async def apply_powers(self, left, right):
        await self.clock.sleep(0.12)
        self.powers = left, right

    def make_safe(self):
        self.powers = 0, 0


async def test_a_move_is_not_completed_until_its_wheels_have_been_stopped():
    async with dssp.testing.start(services={"drive": SlowDrive}) as bench:
        await bench.run(bench["drive"].send(DriveDistance(distance=0.2)))
        await bench["drive"].until(lambda state: state.drive_distance_stage == "Completed")
        assert bench["drive"].local.powers == (0, 0)
