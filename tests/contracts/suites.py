"""One suite for each contract, which every implementation of it passes.

An implementation subclasses a suite and provides the fixture `rig`: a function that takes state
fields and returns an async context manager, which starts the service and gives a `Rig`.

    class TestMyMotor(MotorSuite):
        @pytest.fixture
        def rig(self):
            @contextlib.asynccontextmanager
            async def start(**state):
                async with dssp.testing.start(services=..., real_time=True) as bench:
                    yield Rig(service=bench["motor"], bench=bench, read=lambda: pin.duty)
            return start
"""

import asyncio
import dataclasses
import inspect
import io
import math
from collections.abc import Callable

import pytest
from PIL import Image

import dssp
import dssp.testing
from dssp.contracts import (
    ContactSensor,
    MoveJoint,
    QueryFrame,
    QueryImage,
    ResetCounter,
    SetMotorPower,
    SetPin,
    UpdateTickCount,
)

PATIENCE = 30


@dataclasses.dataclass
class Rig:
    """`read` and `stimulate` stand on the far side of the device, and may be async."""

    service: dssp.Partner
    bench: dssp.testing.Bench
    read: Callable | None = None
    stimulate: Callable | None = None
    tolerance: float = 0.02

    async def output(self):
        value = self.read()
        return await value if inspect.isawaitable(value) else value

    async def give(self, value):
        if inspect.isawaitable(done := self.stimulate(value)):
            await done

    async def shows(self, expected):
        """Wait until the output is as expected."""
        wanted = expected if isinstance(expected, dict) else self.near(expected)
        end = self.bench.clock.now() + PATIENCE
        while await self.output() != wanted and self.bench.clock.now() < end:
            await self.bench.advance(0.01)
        assert await self.output() == wanted

    async def until(self, condition):
        return await self.service.until(
            lambda state: state.health == "ok" and condition(state), timeout=PATIENCE
        )

    def near(self, value):
        return pytest.approx(value, abs=self.tolerance)


class MotorSuite:
    """`read()` is the signed power at the motor."""

    async def run_at(self, rig, power, output=None):
        await rig.until(lambda state: True)
        await rig.service.send(SetMotorPower(target_power=power))
        await rig.shows(power if output is None else output)

    async def test_power_reaches_the_motor_in_both_directions(self, rig):
        async with rig(command_timeout=0) as r:
            for power in (0.5, -0.25, 1, 0):
                await self.run_at(r, power)
                assert (await r.service.get()).current_power == power

    async def test_an_initial_state_never_starts_the_motor(self, rig):
        async with rig(current_power=0.8) as r:
            await r.bench.advance(0.1)
            assert (await r.service.get()).current_power == 0
            assert await r.output() == r.near(0)

    @pytest.mark.parametrize(
        ("state", "output"),
        [
            ({"reverse_polarity": True}, -0.8),
            ({"max_power": 0.4}, 0.4),
            ({"power_scaling_factor": 0.5}, 0.4),
            ({"power_scaling_factor": 100}, 0.8),
        ],
        ids=["polarity", "limit", "scaling", "device units"],
    )
    async def test_the_state_shapes_the_output_but_never_amplifies_it(self, rig, state, output):
        async with rig(command_timeout=0, **state) as r:
            await self.run_at(r, 0.8, output)

    async def test_bad_powers_and_generic_writes_leave_the_motor_as_it_was(self, rig):
        async with rig(command_timeout=0, max_power=0.5) as r:
            await self.run_at(r, 0.3)
            for power in (math.nan, math.inf, 1.5):
                with pytest.raises(dssp.InvalidValue):
                    await r.service.send(SetMotorPower(target_power=power))
            for field in ("current_power", "max_power"):
                with pytest.raises(dssp.Fault, match=field):
                    await r.service.set(**{field: 1.0})
            assert await r.output() == r.near(0.3)

    async def test_motor_stops_when_commands_cease(self, rig):
        async with rig(command_timeout=0) as r:
            await self.run_at(r, 0.6)
            await r.service.set(command_timeout=0.2)
            await r.shows(0)
            state = await r.service.get()
            assert state.current_power == 0
            assert "lapsed" in state.halt_reason

    async def test_the_emergency_stop_latches_and_nothing_resumes(self, rig):
        async with rig(command_timeout=0) as r:
            await self.run_at(r, 0.6)
            await r.bench["estop"].call("Engage")
            await r.shows(0)
            with pytest.raises(dssp.Refused):
                await r.service.send(SetMotorPower(target_power=0.6))
            await r.bench["estop"].call("Release")
            await r.bench.advance(0.1)
            assert await r.output() == r.near(0)

    async def test_motor_stops_when_its_service_is_dropped(self, rig):
        async with rig(command_timeout=0) as r:
            await self.run_at(r, -0.6)
            await r.service.call("Drop")
            await r.shows(0)


class JointSuite:
    """`read()` is the angle that the joint is at, or is told to hold, in radians."""

    async def move_to(self, rig, position):
        await rig.until(lambda state: True)
        await rig.service.send(MoveJoint(position=position))
        state = await rig.until(lambda state: state.move_joint_stage != "Started")
        assert state.move_joint_stage == "Completed"
        await rig.shows(position)

    async def test_a_move_reaches_its_position_and_stays_there(self, rig):
        async with rig(command_timeout=0.5) as r:
            await self.move_to(r, 0.4)
            await self.move_to(r, -0.2)
            await r.bench.advance(0.6)
            assert await r.output() == r.near(-0.2)
            assert (await r.service.get()).position == r.near(-0.2)

    async def test_a_position_beyond_the_limits_is_refused(self, rig):
        async with rig(min_position=-0.5, max_position=0.5) as r:
            await self.move_to(r, 0.2)
            for position in (0.6, -0.6, math.nan):
                with pytest.raises(dssp.InvalidValue):
                    await r.service.send(MoveJoint(position=position))
            for field in ("position", "target_position", "max_position"):
                with pytest.raises(dssp.Fault, match=field):
                    await r.service.set(**{field: 1.0})
            assert await r.output() == r.near(0.2)

    @pytest.mark.parametrize(("lowest", "highest"), [(0.5, 0.9), (-0.9, -0.5)])
    async def test_a_joint_whose_limits_exclude_zero_enters_them_and_stays(
        self, rig, lowest, highest
    ):
        async with rig(min_position=lowest, max_position=highest, max_speed=0.5) as r:
            state = await r.until(lambda state: True)
            assert lowest <= state.target_position <= highest
            before, seen = await r.output(), []
            await r.service.send(MoveJoint(position=(lowest + highest) / 2))
            while (state := await r.service.get()).move_joint_stage == "Started":
                seen.append(await r.output())
                await r.bench.advance(0.01)
            assert state.move_joint_stage == "Completed"
            allowed = pytest.approx((lowest + highest) / 2, abs=0.2 + r.tolerance)
            assert [angle for angle in seen if angle not in (r.near(before), allowed)] == []

    async def test_no_request_moves_the_joint_faster_than_its_limit(self, rig):
        async with rig(max_speed=1.0) as r:
            await self.move_to(r, 0.0)
            started = r.bench.clock.now()
            await r.service.send(MoveJoint(position=0.5, speed=100))
            while (angle := await r.output()) != r.near(0.5):
                elapsed = r.bench.clock.now() - started
                assert angle <= elapsed + 0.03 + r.tolerance
                assert elapsed < PATIENCE
                await r.bench.advance(0.02)
            assert r.bench.clock.now() - started >= 0.45 - r.tolerance

    async def test_the_emergency_stop_holds_the_joint_where_it_is(self, rig):
        async with rig() as r:
            await self.move_to(r, 0.3)
            await r.service.send(MoveJoint(position=1.4, speed=0.1))
            await r.until(lambda state: state.position > 0.33)
            await r.bench["estop"].call("Engage")
            state = await r.service.get()
            assert state.move_joint_stage == "Canceled"
            await r.bench["estop"].call("Release")
            await r.bench.advance(0.6)
            assert await r.output() == r.near(state.position)


class EncoderSuite:
    """`stimulate(ticks)` turns the shaft by so many ticks."""

    async def test_it_counts_in_both_directions(self, rig):
        async with rig(ticks_per_revolution=40) as r:
            await r.give(10)
            state = await r.until(lambda state: state.ticks_since_reset == 10)
            assert state.current_angle == pytest.approx(math.pi / 2)
            await r.give(-14)
            state = await r.until(lambda state: state.ticks_since_reset == -4)
            assert state.current_reading == -4

    async def test_counting_carries_on_from_a_reset(self, rig):
        async with rig(ticks_per_revolution=40) as r:
            await r.give(5)
            await r.until(lambda state: state.ticks_since_reset == 5)
            await r.service.send(ResetCounter())
            assert (await r.service.get()).ticks_since_reset == 0
            await r.service.send(UpdateTickCount(count=100))
            await r.give(3)
            state = await r.until(lambda state: state.ticks_since_reset == 103)
            assert state.current_reading == 8


def _pressed(state):
    return [sensor.pressed for sensor in state.sensors]


class ContactSensorsSuite:
    """The rig has two sensors. `stimulate([first, second])` presses and releases them."""

    async def test_each_sensor_follows_its_own_switch(self, rig):
        async with rig() as r:
            for wanted in ([True, False], [False, True], [True, True], [False, False]):
                await r.give(wanted)
                state = await r.until(lambda state, wanted=wanted: _pressed(state) == wanted)
                assert _pressed(state) == wanted

    async def test_software_can_press_a_sensor_but_not_hide_a_real_press(self, rig):
        async with rig() as r:
            await r.give([True, False])
            state = await r.until(lambda state: _pressed(state) == [True, False])
            first, second = (sensor.hardware_identifier for sensor in state.sensors)
            await r.service.send(ContactSensor(hardware_identifier=first, pressed=False))
            await r.service.send(ContactSensor(hardware_identifier=second, pressed=True))
            assert _pressed(await r.service.get()) == [True, True]
            await r.service.send(ContactSensor(hardware_identifier=second, pressed=False))
            assert _pressed(await r.service.get()) == [True, False]


class AnalogSensorSuite:
    """`stimulate(fraction)` sets the input to that fraction of full scale."""

    async def test_the_reading_follows_the_input(self, rig):
        async with rig() as r:
            for fraction in (0.25, 0.75):
                await r.give(fraction)
                wanted = r.near(fraction)
                state = await r.until(lambda s, wanted=wanted: s.normalized_measurement == wanted)
                assert state.raw_measurement / state.raw_measurement_range == wanted

    async def test_a_client_cannot_write_the_reading(self, rig):
        async with rig() as r:
            with pytest.raises(dssp.Fault):
                await r.service.set(raw_measurement=0.123)


class SonarSuite:
    """`stimulate(metres)` puts an obstacle that far ahead."""

    async def test_it_measures_metres_and_says_infinity_without_an_echo(self, rig):
        async with rig(max_distance=2.0) as r:
            for distance, wanted in ((0.5, r.near(0.5)), (2.5, math.inf), (1.2, r.near(1.2))):
                await r.give(distance)
                state = await r.until(lambda s, wanted=wanted: s.distance_measurement == wanted)
                assert state.distance_measurement == wanted


class LaserScannerSuite:
    """`stimulate(metres)` puts an obstacle that far to the left, with nothing as near elsewhere."""

    async def test_rays_run_counter_clockwise_from_ahead(self, rig):
        async with rig() as r:
            await r.give(0.8)
            state = await r.until(lambda state: min(state.ranges, default=0) == r.near(0.8))
            nearest = state.ranges.index(min(state.ranges))
            angle = state.angle_min + nearest * state.angle_increment
            assert math.remainder(angle, math.tau) == pytest.approx(math.pi / 2, abs=0.3)
            assert all(
                state.range_min <= each <= state.range_max or each == math.inf
                for each in state.ranges
            )


class PinsSuite:
    """The rig has one output and one input, which are safe when low.

    `read()` is `{output: high}`, and `stimulate({input: high})` drives the input.
    """

    async def numbers(self, rig):
        state = await rig.until(lambda state: True)
        by_direction = {pin.pin_direction: pin.number for pin in state.pins}
        return by_direction["Out"], by_direction["In"]

    async def test_an_output_keeps_its_level_until_a_halt(self, rig):
        async with rig() as r:
            output, _ = await self.numbers(r)
            await r.shows({output: False})
            await r.service.send(SetPin(number=output, pin_state="High"))
            await r.bench.advance(0.6)
            await r.shows({output: True})
            await r.bench["estop"].call("Engage")
            await r.shows({output: False})
            assert _levels(await r.service.get())[output] == "Low"

    async def test_an_input_follows_the_wire_and_cannot_be_set(self, rig):
        async with rig() as r:
            _, number = await self.numbers(r)
            for high, level in ((True, "High"), (False, "Low")):
                await r.give({number: high})
                await r.until(lambda state, level=level: _levels(state)[number] == level)
            with pytest.raises(dssp.UnknownEntry, match="not an output"):
                await r.service.send(SetPin(number=number, pin_state="High"))


def _levels(state):
    return {pin.number: pin.pin_state for pin in state.pins}


class CameraSuite:
    async def test_a_frame_is_a_jpeg_of_the_size_in_the_state(self, rig):
        async with rig() as r:
            state = await r.until(lambda state: state.last_frame_update)
            frame = await r.service.send(QueryFrame())
            image = Image.open(io.BytesIO(frame.data))
            assert (frame.content_type, image.format) == ("image/jpeg", "JPEG")
            assert image.size == (state.image_size.x, state.image_size.y)

    async def test_an_image_is_read_only_rgb_of_the_size_in_the_state(self, rig):
        async with rig() as r:
            state = await r.until(lambda state: state.last_frame_update)
            image = await r.service.send(QueryImage())
            assert image.pixels.shape == (state.image_size.y, state.image_size.x, 3)
            assert image.pixels.dtype == "uint8" and not image.compressed
            assert state.last_frame_update.timestamp() - 1e-5 <= image.time <= r.bench.clock.time()
            with pytest.raises(ValueError, match="read-only"):
                image.pixels[0, 0] = 0

    async def test_after_waits_for_a_later_image_which_all_who_ask_share(self, rig):
        async with rig() as r:
            await r.until(lambda state: state.last_frame_update)
            first = await r.service.send(QueryImage())
            asks = [r.service.send(QueryImage(after=first.number + 1)) for _ in range(2)]
            one, other = await r.bench.run(asyncio.gather(*asks))
            assert one.number > first.number + 1 and one.time > first.time
            assert (one.pixels is other.pixels) == (one.number == other.number)

    async def test_a_wait_for_an_image_ends_when_the_camera_is_dropped(self, rig):
        async with rig() as r:
            await r.until(lambda state: state.last_frame_update)
            first = await r.service.send(QueryImage())
            waiting = asyncio.create_task(r.service.send(QueryImage(after=first.number + 5000)))
            await r.bench.advance(0)
            await r.service.call("Drop")
            with pytest.raises(dssp.Fault, match="stopped before it had answered"):
                await waiting

    async def test_new_frames_show_in_the_state_but_their_pixels_do_not(self, rig):
        async with rig() as r:
            first = await r.until(lambda state: state.last_frame_update)
            later = await r.until(lambda state: state.last_frame_update > first.last_frame_update)
            assert len(str(dssp.to_json(later))) < 2000
