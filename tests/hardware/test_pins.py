"""Parts on bare pins: on the real Firmata firmware, and on gpiozero's mock pins."""

import math

import pytest

import dssp
from dssp.contracts import MoveJoint, SetMotorPower, SetPin

from .counterparts.cable import Cable
from .devices import eventually, failed, healthy, near, start

on_both_boards = pytest.mark.parametrize("device", ["firmata", "gpio"], indirect=True)
SWITCH = [{"name": "front", "hardware_identifier": 4}]


@on_both_boards
@pytest.mark.parametrize(
    ("wiring", "forward", "backward"),
    [
        ({"forward_pin": 5, "backward_pin": 6, "pwm_pin": None}, (0.5, 0), (0, 0.25)),
        ({"forward_pin": None, "backward_pin": 6, "pwm_pin": 5}, (0.5, 0), (0.25, 1)),
        ({"forward_pin": 6, "backward_pin": None, "pwm_pin": 5}, (0.5, 1), (0.25, 0)),
    ],
)
async def test_a_bridge_can_be_wired_with_any_two_pins(device, wiring, forward, backward):
    def pins():
        duty = device.duties()
        return duty[5], duty[6]

    async with start(device.parts("motor", command_timeout=0, **wiring)) as bench:
        await bench["it"].send(SetMotorPower(target_power=0.5))
        await eventually(pins, near(forward))
        await bench["it"].send(SetMotorPower(target_power=-0.25))
        await eventually(pins, near(backward))
    assert pins() == (0, 0)


async def test_both_sides_of_a_bridge_are_never_on_together(gpio):
    async with start(gpio.parts("motor", command_timeout=0)) as bench:
        for power in (1, -1, 0.5, -0.5):
            await bench["it"].send(SetMotorPower(target_power=power))
            await eventually(gpio.power, power)
    levels = {7: 0, 8: 0}
    for pin, level in gpio.history():
        levels[pin] = level
        assert not (levels[7] and levels[8])


@on_both_boards
async def test_a_servo_gets_no_pulse_until_it_is_moved_and_holds_after_a_drop(device):
    parts = device.parts("joint", min_pulse=0.0006, max_pulse=0.0024, max_speed=20, position=1.0)
    async with start(parts) as bench:
        assert device.pulse(9) is None
        await bench["it"].send(MoveJoint(position=math.pi / 4))
        await eventually(lambda: device.pulse(9), near(0.00195, 1e-5))
        await bench["it"].call("Drop", {})
        assert device.pulse(9) == near(0.00195, 1e-5)


async def test_a_servo_whose_limits_exclude_zero_is_never_sent_there(gpio):
    async with start(gpio.parts("joint", min_position=1.0, max_speed=10)) as bench:
        await bench["it"].send(MoveJoint(position=1.5))
        await eventually(gpio.angle, near(1.5))
    shortest = min(level / 50 for _, level in gpio.history() if level)
    assert shortest >= 0.0015 + 0.001 / math.pi


@pytest.mark.parametrize("limit", [0.1002, -0.1002])  # 31.9 microseconds from the middle
async def test_a_pulse_at_a_limit_is_a_whole_microsecond_inside_it(gpio, limit):
    parts = gpio.parts("joint", min_position=-abs(limit), max_position=abs(limit))
    async with start(parts) as bench:
        await bench["it"].send(MoveJoint(position=limit))
        await eventually(lambda: gpio.pulse(9), near(0.0015 + math.copysign(31e-6, limit), 1e-9))


@on_both_boards
async def test_a_tap_shorter_than_a_poll_is_not_missed(device):
    async with start(device.parts("bumper", sensors=SWITCH)) as bench:
        events = aiter(bench["it"].watch())
        assert not (await anext(events)).state.sensors[0].pressed
        device.force(4, False)
        device.force(4, None)
        assert [(await anext(events)).state.sensors[0].pressed for _ in range(2)] == [True, False]


@on_both_boards
async def test_a_normally_closed_switch_reads_as_pressed_when_its_wire_breaks(device):
    async with start(device.parts("bumper", sensors=SWITCH, normally_closed=True)) as bench:
        assert (await bench["it"].get()).sensors[0].pressed
        device.force(4, False)
        await bench["it"].until(lambda state: not state.sensors[0].pressed)


async def test_setting_up_a_second_switch_shows_no_false_press(firmata):
    sensors = [{"hardware_identifier": pin} for pin in (2, 3, 4)]
    async with start(firmata.parts("bumper", sensors=sensors)) as bench:
        revision = bench._node.hosts["it"].revisions.revision
        assert revision == 1, "only the first report, which ends the wait"
        state = await bench["it"].get()
        assert healthy(state) and not any(sensor.pressed for sensor in state.sensors)


async def test_a_quick_pulse_reaches_the_pin(gpio):
    async with start(gpio.parts("pins", pins=[{"number": 4, "pin_direction": "Out"}])) as bench:
        for level in ("High", "Low") * 3:
            await bench["it"].send(SetPin(number=4, pin_state=level))
        await eventually(lambda: [high for _, high in gpio.history()[1:]], [True, False] * 3)


@pytest.mark.parametrize(
    ("device", "kind", "state", "advice"),
    [
        ("firmata", "motor", {"pwm_pin": 4}, "cannot do PWM. These can: 3, 5, 6, 9, 10, 11"),
        ("firmata", "analog", {"channel": 6}, "no analog channel 6. It has: 0, 1, 2, 3, 4, 5"),
        ("gpio", "joint", {"pin": 40}, "BCM numbers"),
    ],
    indirect=["device"],
)
async def test_a_pin_that_cannot_do_the_job_fails_that_part_alone(device, kind, state, advice):
    lamp = device.part("pins", pins=[{"number": 13, "pin_direction": "Out"}])
    async with start(device.parts(kind, **state) | {"lamp": lamp}) as bench:
        assert advice in (await bench["it"].get()).error
        await bench["lamp"].send(SetPin(number=13, pin_state="High"))
        await eventually(lambda: device.levels()[13])


async def test_a_pin_is_not_shared_under_its_analog_name(firmata):
    lamp = firmata.part("pins", pins=[{"number": 14, "pin_direction": "Out"}])
    async with start(firmata.parts("analog") | {"lamp": lamp}) as bench:
        errors = {(await bench[name].get()).error for name in ("it", "lamp")}
        assert errors == {"", "pin 14 is in use by another service"}


async def test_the_board_names_its_firmware_and_notices_a_restart(firmata):
    async with start(firmata.parts("motor")) as bench:
        assert (await bench["hub"].get()).firmware == "StandardFirmata.ino 2.4"
        firmata.uno.serial(b"\xf0\x79\xf7")  # The firmware then says what it says at start-up.
        assert "restarted" in (await bench["it"].until(failed)).error
        await bench["it"].until(healthy)


async def test_a_board_without_firmata_is_told_from_a_missing_one(tmp_path, monkeypatch):
    monkeypatch.setattr("dssp.hardware.firmata.driver._BOOT_TIME", 0.1)
    cable = Cable(tmp_path / "uno", lambda data: cable.send(b"Hello from another sketch\r\n"))
    async with start({"hub": {"use": "firmata.board", "state": {"port": cable.path}}}) as bench:
        assert "upload StandardFirmata" in (await bench["hub"].get()).error
    cable.unplug()


async def test_a_sonar_that_falls_silent_fails_and_recovers(gpio):
    gpio.echo(1.0)
    async with start(gpio.parts("sonar")) as bench:
        assert (await bench["it"].get()).distance_measurement == near(1.0)
        gpio.factory.pin(23).on_rise = None
        assert "no echo pulse on GPIO 24" in (await bench["it"].until(failed)).error
        gpio.echo(None)
        assert (await bench["it"].until(healthy)).distance_measurement == math.inf


async def test_a_machine_without_pins_says_what_to_do(monkeypatch):
    monkeypatch.setenv("GPIOZERO_PIN_FACTORY", "absent")
    async with start({"it": {"use": "gpio.joint", "state": {"pin": 4}}}) as bench:
        assert "pip install lgpio" in (await bench["it"].get()).error


@pytest.mark.parametrize(
    ("kind", "state", "problem"),
    [
        ("motor", {"forward_pin": None, "pwm_pin": None}, "two or three"),
        ("motor", {"pwm_pin": 7}, "pin 7 is given twice"),
        ("joint", {"max_position": 2.0}, "within half of the travel"),
        ("joint", {"min_pulse": 0.0025}, "shorter than max_pulse"),
        ("bumper", {"sensors": SWITCH * 2}, "pin 4 is given twice"),
    ],
)
async def test_impossible_wiring_is_refused_before_any_pin_is_touched(gpio, kind, state, problem):
    with pytest.raises(dssp.InvalidValue, match=problem):
        async with start(gpio.parts(kind, **state)):
            pass
    assert gpio.history() == []
