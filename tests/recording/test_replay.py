"""version1.mcap must replay for ever, so never write it anew.

Its bumper is pressed from 2 to 3 s and from 6 to 7 s, its camera has a frame at 4 s, its shelf,
of a class that is installed nowhere, changes at 5 s, and its laser at 10 s.
"""

import contextlib
import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.writer import Writer

import dssp
import dssp.testing
from dssp import manifest
from dssp.contracts import QueryFrame, QueryImage
from dssp.recording.format import RecordingError
from dssp.recording.launching import launch_replay, recorded_services
from dssp.recording.reader import Recording
from tests.support.commands import invoke, started
from tests.support.process import RunningNode

FIXTURE = Path(__file__).with_name("version1.mcap")

ROBOT = """
[services.motor]
use = "tests.recording.devices:RealMotor"
[services.counter]
use = "tests.recording.devices:BumpCounter"
partners = { bumper = "bumper", motor = "motor" }
"""


@contextlib.asynccontextmanager
async def replaying(*manifests, **settings):
    recording = Recording(FIXTURE)
    classes = recorded_services(recording)
    plan = manifest.check(manifests, present=classes) if manifests else None
    assert plan is None or plan.ok, plan.problems
    async with dssp.testing.start() as bench:
        await launch_replay(bench._node, recording, classes, plan, settings)
        yield bench


async def pressed(bench):
    return (await bench["bumper"].get()).sensors[0].pressed


@pytest.mark.parametrize("speed", [0.5, 1, 20])
async def test_states_come_at_their_times_at_any_speed(speed):
    async with replaying(speed=speed) as bench:
        assert (await bench["laser"].get()).ranges == (1.5, math.inf)
        await bench.advance(1.9 / speed)
        assert not await pressed(bench)
        await bench.advance(0.2 / speed)
        assert await pressed(bench)
        await bench.advance(8 / speed)
        progress = await bench["replay"].get()
        assert (progress.position, progress.duration, progress.finished) == (10, 10, True)
        assert (await bench["laser"].get()).ranges == (0.5, 2)


async def test_it_can_be_paused_and_sped_up_while_it_plays():
    async with replaying(paused=True) as bench:
        await bench.advance(60)
        assert (await bench["replay"].get()).position == 0
        await bench["replay"].set(paused=False, speed=2)
        await bench.advance(1.25)
        assert await pressed(bench)
        assert (await bench["replay"].get()).position == pytest.approx(2.5, abs=0.45)


async def test_a_service_of_an_unknown_class_keeps_its_contract_and_every_kind_of_field():
    async with replaying() as bench:
        await bench.advance(5.1)
        assert (await bench["shelf"].lookup()).contract == "urn:example:known-only-to-the-recording"
        assert await bench["shelf"].call("Get") == {
            "label": "second",
            "reading": "NaN",
            "colour": "Green",
            "seen": "2027-01-15T08:00:05Z",
            "blob": "AAE=",
            "spare": {"serial": "s1", "batch": "", "mass": 0.0},
            "numbers": [1.0, 2.5],
            "parts": {"p": {"serial": "s2", "batch": "", "mass": 2.0}},
            "notes": {"any": [None]},
            "fixed": 7,
        }


async def test_a_camera_serves_the_frame_that_its_state_announces():
    async with replaying() as bench:
        with pytest.raises(dssp.UnknownEntry):
            await bench["camera"].send(QueryFrame())
        await bench["camera"].until(lambda state: state.last_frame_update)
        assert (await bench["camera"].send(QueryFrame())).data.startswith(b"\xff\xd8")


async def test_a_camera_serves_its_frames_as_pixels_too():
    async with replaying() as bench:
        with pytest.raises(dssp.UnknownEntry):
            await bench["camera"].send(QueryImage())
        await bench["camera"].until(lambda state: state.last_frame_update)
        first = await bench["camera"].send(QueryImage())
        assert first.pixels.shape == (8, 8, 3)
        camera = bench["camera"]  # The recording has only that frame, so show it again.
        jpeg = (await camera.send(QueryFrame())).data
        bench.clock.call_later(1, lambda: camera.local.show_frame(jpeg))
        later = await bench.run(camera.send(QueryImage(after=first.number)))
        assert later.number == first.number + 1 and later.time > first.time


@pytest.mark.parametrize("speed", [1, 1e6])
async def test_a_behaviour_runs_against_recorded_sensors_and_its_device_never_starts(
    tmp_path, speed
):
    (tmp_path / "robot.toml").write_text(ROBOT)
    async with replaying(tmp_path / "robot.toml", speed=speed) as bench:
        await bench.advance(11)
        assert (await bench["counter"].get()).bumps == 2
        assert (await bench["motor"].get()).current_power == 0


@pytest.mark.parametrize("speed", [0.5, 1, 1e6])
async def test_a_behaviours_clock_follows_the_recording_and_stands_in_a_pause(tmp_path, speed):
    (tmp_path / "timer.toml").write_text(
        '[services.timer]\nuse = "tests.recording.devices:PressTimer"\npartners.bumper = "bumper"'
    )
    async with replaying(tmp_path / "timer.toml", speed=speed, paused=True) as bench:
        clock = bench["timer"].local.clock
        started = clock.now()
        await bench.advance(60)
        assert clock.now() == started
        await bench["replay"].set(paused=False)
        await bench["replay"].until(lambda state: state.finished)
        assert clock.now() - started == pytest.approx(10)
        assert (await bench["timer"].get()).ticks == 20
        await bench.advance(1)
        assert clock.now() - started == pytest.approx(11, abs=0.11)


@pytest.mark.parametrize("robot", ["rover", "rover-firmata", "rover-gpio"])
async def test_a_robots_own_manifest_replays_with_no_adapter_started(robot):
    async with replaying(robot) as bench:
        await bench["wander"].until(lambda state: state.bumps == 1)
        modules = {type(host.service).__module__ for host in bench._node.hosts.values()}
        assert not [module for module in modules if module.startswith("dssp.hardware")]


async def test_a_partner_on_another_node_is_refused(tmp_path):
    (tmp_path / "robot.toml").write_text(ROBOT.replace('= "motor"', '= "http://127.0.0.1:1/motor"'))
    with pytest.raises(RecordingError, match="could have real hardware"):
        async with replaying(tmp_path / "robot.toml"):
            pass


@pytest.mark.slow
def test_the_command_serves_the_recording_and_lets_nobody_add_a_device():
    with started("replay", FIXTURE, "--paused", "--speed", "100", "--port", "0") as process:
        node = RunningNode(process, process.stdout.readline().split()[1], None)
        assert node.get("shelf")["label"] == "first"
        assert node.request("constructor:Create", {"contract": "gpio.motor"})[0] == 404
        assert node.request("shelf:Update", {"label": "mine"})[0] == 400
        node.request("replay:Update", {"paused": False})
        assert any("until Ctrl-C" in line for line in process.stderr)
        assert node.get("shelf")["label"] == "second"
        assert node.stop() == 0


@pytest.mark.slow
def test_a_file_cut_anywhere_opens_up_to_the_cut(tmp_path):
    whole, data = list(Recording(FIXTURE).samples()), FIXTURE.read_bytes()
    counts = []
    for length in range(0, len(data), 23):
        (tmp_path / "cut.mcap").write_bytes(data[:length])
        with contextlib.suppress(RecordingError):
            recording = Recording(tmp_path / "cut.mcap")
            samples = list(recording.samples())
            assert (samples, recording.damage) == (whole[: len(samples)], "it was cut off")
            counts.append(len(samples))
    assert counts == sorted(counts)
    assert set(counts) == {4, 6, 9, 12}


@pytest.mark.slow
@given(place=st.integers(0, FIXTURE.stat().st_size - 1), byte=st.integers(0, 255))
def test_a_damaged_file_gives_true_samples_or_a_named_error(tmp_path, place, byte):
    data = bytearray(FIXTURE.read_bytes())
    data[place] = byte
    (tmp_path / "bad.mcap").write_bytes(data)
    with contextlib.suppress(RecordingError):
        assert set(Recording(tmp_path / "bad.mcap").samples()) <= set(Recording(FIXTURE).samples())


@pytest.mark.parametrize(
    ("version", "cause"),
    [("3", "newer dssp"), (None, "did not write it"), ("1", "lacks a service's")],
)
def test_another_mcap_file_is_refused_with_the_cause(tmp_path, version, cause):
    with (tmp_path / "other.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start()
        if version:
            writer.add_metadata("dssp", {"format": version})
        writer.add_message(writer.register_channel("/imu", "cdr", 0), 0, b"", 0)
        writer.finish()
    result = invoke("replay", tmp_path / "other.mcap", "--port", "0")
    assert result.exit_code == 1
    assert cause in result.stderr


@pytest.mark.parametrize(
    ("status", "arguments", "cause"),
    [
        (1, [__file__], "not an MCAP file"),
        (1, ["missing.mcap"], "No such file"),
        (2, [FIXTURE, "--speed", "nan"], "--speed"),
        (2, [FIXTURE, "--store", "robot"], "--store"),
    ],
)
def test_a_bad_replay_names_its_cause(status, arguments, cause):
    result = invoke("replay", *arguments, "--port", "0")
    assert result.exit_code == status
    assert cause in result.stderr
