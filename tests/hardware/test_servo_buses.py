"""Dynamixel and Feetech, through their SDKs, against the packets that their manuals print."""

import math
import threading

import dynamixel_sdk
import pytest
import scservo_sdk

import dssp
from dssp.contracts import MoveJoint, SetMotorPower
from dssp.hardware.dynamixel.table import Dynamixel
from dssp.hardware.feetech.table import Feetech
from dssp.hardware.link.serial_line import SerialLine
from dssp.hardware.servobus.bus import Register, SdkPort, ServoBus

from .devices import TIMEOUT, eventually, failed, healthy, near, start

on_both_buses = pytest.mark.parametrize("device", ["dynamixel", "feetech"], indirect=True)


@pytest.fixture
def exchange(device):
    """Runs one step on a bus with servos 1 and 2, and gives the bytes that went either way."""
    sdk, option = (dynamixel_sdk, 2.0) if device.prefix == "dynamixel" else (scservo_sdk, 0)
    line = SerialLine(device.cable.path, 1_000_000)
    bus = ServoBus(sdk, sdk.PacketHandler(option), SdkPort(line, TIMEOUT), 1)
    for servo in (1, 2):
        bus.join(servo, object())
    replies, answered = bytearray(), threading.Event()
    device.cable.distort = lambda data: replies.extend(data) or answered.set() or data

    def run(step):
        step(bus)
        bus.flush()
        assert answered.wait(TIMEOUT)
        return device.cable.written.hex(" ").upper(), replies.hex(" ").upper()

    yield run
    bus.close()


def _stage_both(bus):
    for servo, goal in ((1, 150), (2, 170)):
        bus.stage(servo, Register(116, 4), goal.to_bytes(4, "little"))


@pytest.mark.parametrize("device", ["dynamixel"], indirect=True)
@pytest.mark.parametrize(
    ("step", "request_bytes", "reply_bytes"),
    [  # ROBOTIS e-Manual, Protocol 2.0: the examples of Read, Write, Sync Read and Sync Write.
        (
            lambda bus: Dynamixel(1).position(bus.read),
            "FF FF FD 00 01 07 00 02 84 00 04 00 1D 15",
            "FF FF FD 00 01 08 00 55 00 A6 00 00 00 8C C0",
        ),
        (
            lambda bus: bus.write_number(1, Register(116, 4), 512),
            "FF FF FD 00 01 09 00 03 74 00 00 02 00 00 CA 89",
            "FF FF FD 00 01 04 00 55 00 A1 0C",
        ),
        (
            lambda bus: Dynamixel(2).position(bus.sample),
            "FF FF FD 00 FE 09 00 82 84 00 04 00 01 02 CE FA",
            "FF FF FD 00 01 08 00 55 00 A6 00 00 00 8C C0 "
            "FF FF FD 00 02 08 00 55 00 1F 08 00 00 BA BE",
        ),
        (
            _stage_both,
            "FF FF FD 00 FE 11 00 83 74 00 04 00 01 96 00 00 00 02 AA 00 00 00 82 87",
            "",
        ),
    ],
)
def test_dynamixel_packets_are_those_of_the_manual(
    device, exchange, step, request_bytes, reply_bytes
):
    device.chain.servos[1]["position"], device.chain.servos[2]["position"] = 166, 2079
    assert exchange(step) == (request_bytes, reply_bytes)


def _move_four(bus):
    for servo in (1, 2, 3, 4):
        Feetech(servo).move(bus, 2048, 1000.5 / 4096 * math.tau)


@pytest.mark.parametrize("device", ["feetech"], indirect=True)
@pytest.mark.parametrize(
    ("step", "request_bytes", "reply_bytes"),
    [  # Feetech's communication protocol manual: examples 2, 7 and 8.
        (
            lambda bus: Feetech(1).position(bus.read),
            "FF FF 01 04 02 38 02 BE",
            "FF FF 01 04 00 18 05 DD",
        ),
        (
            _move_four,
            "FF FF FE 20 83 2A 06 01 00 08 00 00 E8 03 02 00 08 00 00 E8 03 "
            "03 00 08 00 00 E8 03 04 00 08 00 00 E8 03 58",
            "",
        ),
        (
            lambda bus: bus.sample(2, Register(56, 8)),
            "FF FF FE 06 82 38 08 01 02 36",
            "FF FF 02 0A 00 FF 07 00 00 00 00 77 23 53",
        ),
    ],
)
def test_feetech_packets_are_those_of_the_manual(
    device, exchange, step, request_bytes, reply_bytes
):
    device.chain.servos[1]["position"] = 1304
    device.chain.servos[2].table[56:64] = bytes.fromhex("FF 07 00 00 00 00 77 23")
    sent, received = exchange(step)
    assert sent == request_bytes
    assert received.endswith(reply_bytes)


@on_both_buses
async def test_joints_and_wheels_share_a_bus_and_one_sync_read(device):
    others = {
        "wheel": device.part("motor", id=2, command_timeout=0),
        "b": device.part("joint", id=3),
    }
    async with start(device.parts("joint", max_speed=10) | others) as bench:
        await bench["it"].send(MoveJoint(position=1.0))
        await bench["wheel"].send(SetMotorPower(target_power=-0.4))
        await bench["it"].until(lambda state: state.move_joint_stage == "Completed")
        assert (device.angle(), device.chain.servos[2].velocity) == near((1.0, -2.0))
        assert device.chain.servos[3]["position"] == 2048
        reads = [data for _, kind, data in device.chain.instructions if kind == 0x82]
        assert sorted(reads[-1][-3:]) == [1, 2, 3]


@on_both_buses
async def test_a_joint_is_given_its_present_position_before_its_torque(device):
    device.servo["position"] = 1024
    async with start(device.parts("joint", reverse=True)) as bench:
        assert (await bench["it"].get()).position == near(math.pi / 2)
    writes = [write for write in device.servo.writes if write[0] != "watchdog"]
    assert writes == [("goal", 1024), ("torque", 1)]


@on_both_buses
async def test_a_halted_joint_holds_where_it_is_and_keeps_its_torque(device):
    device.servo.sag = 40
    device.servo["torque"], device.servo["goal"] = 1, 2088
    async with start(device.parts("joint", max_speed=0.2)) as bench:
        await bench["it"].send(MoveJoint(position=1.5))
        await bench["it"].until(lambda state: state.position > 0)
        await bench["estop"].call("Engage", {})
        await bench["it"].send(dssp.Halt())
    *_, last_setpoint, hold = [value for name, value in device.servo.writes if name == "goal"]
    assert hold == last_setpoint - 40  # Where it was, and only once for three halts.
    assert ("torque", 0) not in device.servo.writes


@on_both_buses
async def test_a_passive_joint_is_limp_and_follows_the_hand(device):
    device.servo["torque"] = 1
    async with start(device.parts("joint", passive=True, center=2000)) as bench:
        device.servo["position"] = 2512
        await bench["it"].until(lambda state: state.position == near(math.pi / 4))
    assert device.servo.writes == [("torque", 0)]


@on_both_buses
async def test_the_servos_own_limits_hold_and_one_outside_them_is_not_powered(device):
    device.servo["highest"], device.servo["position"] = 2200, 3000
    async with start(device.parts("joint", max_speed=10)) as bench:
        assert "would jump" in (await bench["it"].get()).error
        assert not device.servo["torque"]
        device.servo["position"] = 2048
        await bench["it"].until(healthy)
        await bench["it"].send(MoveJoint(position=1.5))
        await bench["it"].until(lambda state: state.move_joint_stage == "Canceled")
    assert max(value for name, value in device.servo.writes if name == "goal") == 2200


def goals(device):
    return [value for name, value in device.servo.writes if name == "goal"]


def completed(state):
    return state.move_joint_stage == "Completed"


@on_both_buses
@pytest.mark.parametrize("reverse", [False, True])
async def test_a_goal_is_never_rounded_past_a_limit(device, reverse):
    limit = 65.9 / 4096 * math.tau
    parts = device.parts("joint", min_position=-limit, max_position=limit, reverse=reverse)
    async with start(parts) as bench:
        for position in (limit, -limit):
            await bench["it"].send(MoveJoint(position=position))
            await bench["it"].until(completed)
            await eventually(device.angle, near(-position if reverse else position, 0.002))
    assert (min(goals(device)), max(goals(device))) == (2048 - 65, 2048 + 65)


@on_both_buses
async def test_a_joint_outside_its_limits_stays_there_until_it_is_told_to_move(device):
    device.servo["position"] = 1000
    async with start(device.parts("joint", min_position=0, max_position=1)) as bench:
        await bench["it"].send(dssp.Halt())
        assert (goals(device), device.servo["torque"]) == ([1000], 1)
        await bench["it"].send(MoveJoint(position=0.2))
        await bench["it"].until(completed)
    assert goals(device)[0] == 1000
    assert min(goals(device)[1:]) >= 2048


@on_both_buses
@pytest.mark.parametrize(("past", "hold"), [(10, 2048), (500, 1548)])
async def test_a_halt_holds_a_joint_at_a_limit_it_sags_past_but_never_pulls_it_back(
    device, past, hold
):
    async with start(device.parts("joint", min_position=0)) as bench:
        await bench["it"].send(MoveJoint(position=0))
        await eventually(lambda: len(goals(device)), 2)
        await bench["it"].until(completed)
        device.servo["position"] = 2048 - past
        await bench["it"].send(dssp.Halt())
    assert goals(device) == [2048, 2048, hold]


@on_both_buses
async def test_a_joint_whose_limits_the_servo_cannot_reach_is_not_moved(device):
    device.servo["highest"] = 2200
    async with start(device.parts("joint", min_position=0.5, max_position=1)) as bench:
        await bench["it"].send(MoveJoint(position=0.8))
        state = await bench["it"].until(lambda state: state.halt_reason)
        assert state.move_joint_stage == "Canceled"
        assert "allow no position" in state.halt_reason
    assert set(goals(device)) == {2048}


@on_both_buses
async def test_a_missing_servo_does_not_take_the_others_with_it(device):
    device.hub["state"]["timeout"] = 0.3
    async with start(device.parts("joint") | {"b": device.part("joint", id=2)}) as bench:
        del device.chain.servos[1]
        assert "no valid answer from servo 1" in (await bench["it"].until(failed)).error
        device.chain.servos[2]["position"] = 2560
        await bench["b"].until(lambda s: healthy(s) and s.position == near(math.pi / 4))


@pytest.mark.parametrize(
    ("device", "alarm", "text"),
    [("dynamixel", 0x80, "Hardware error"), ("feetech", 0x04, "Overheat")],
    indirect=["device"],
)
async def test_a_servos_alarm_shows_in_its_state(device, alarm, text):
    async with start(device.parts("joint")) as bench:
        device.servo.alarm = alarm
        assert text in (await bench["it"].until(failed)).error
        device.servo.alarm = 0
        await bench["it"].until(healthy)


@on_both_buses
async def test_a_servo_that_lost_its_torque_is_noticed_and_set_up_again(device):
    async with start(device.parts("motor")) as bench:
        device.servo["torque"] = 0
        assert "lost its torque" in (await bench["it"].until(failed)).error
        await bench["it"].until(healthy)
        assert device.servo["torque"]


@pytest.mark.parametrize(
    ("device", "field", "value", "text"),
    [
        ("dynamixel", "model", 350, "another control table"),
        ("dynamixel", "drive_mode", 4, "time-based profile"),
        ("feetech", "model", 0x0405, "another control table"),
    ],
    indirect=["device"],
)
async def test_a_servo_that_would_misread_our_goals_gets_none(device, field, value, text):
    device.servo[field] = value
    async with start(device.parts("joint")) as bench:
        assert text in (await bench["it"].get()).error
    assert not {"goal", "torque"} & dict(device.servo.writes).keys()


@on_both_buses
async def test_a_stop_that_is_lost_on_the_line_is_sent_again(device):
    async with start(device.parts("motor")):
        device.servo["speed"] = 100
        await eventually(device.power, 0)


async def test_a_wheel_is_held_to_the_dynamixels_velocity_limit(dynamixel):
    async with start(dynamixel.parts("motor", top_speed=100, command_timeout=0)) as bench:
        await bench["it"].send(SetMotorPower(target_power=-1))
        await eventually(lambda: dynamixel.servo["speed"], -330)


async def test_the_bus_watchdog_is_armed_and_cleared_after_it_trips(dynamixel):
    async with start(dynamixel.parts("motor", command_timeout=0)) as bench:
        assert dynamixel.servo["watchdog"] == 125
        await bench["it"].send(SetMotorPower(target_power=0.5))
        dynamixel.servo["watchdog"] = -1
        assert "watchdog" in (await bench["it"].until(failed)).error
        await bench["it"].until(healthy)
        assert (dynamixel.servo["watchdog"], dynamixel.power()) == (125, 0)
