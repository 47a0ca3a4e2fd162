"""Motors always stop: real `dssp run` processes, watched at the pins and on the bus."""

import asyncio
import signal
import time

import pytest

from .devices import eventually
from .robots import DEVICE_SETS, all_drive, all_stop, robot, robots

pytestmark = pytest.mark.slow


@pytest.fixture(params=DEVICE_SETS)
def devices(request):
    return {name: request.getfixturevalue(name) for name in request.param.split("+")}


async def _limits_hold(robot):
    assert robot.device.power() == 0  # Despite the power in its initial state.
    await robot.drive(1, output=0.6)
    assert robot.command("NaN") in (400, 422)
    for fields in ({"current_power": 1}, {"max_power": 1}):
        assert robot.node.request(f"{robot.name}:Update", fields)[0] >= 400
    assert robot.device.power() <= 0.62


async def _a_command_lapses(robot):
    await robot.drive()
    robot.post(f"{robot.name}:Update", command_timeout=0.1)
    await robot.stops("lapsed")
    await eventually(lambda: f"{robot.name} stopped: no command came" in robot.node.log)
    robot.post(f"{robot.name}:Update", command_timeout=0)


async def _the_emergency_stop_latches(motors):
    await all_drive(motors)
    motors[0].post("estop:Engage")
    await all_stop(motors, "emergency")
    assert {motor.command(0.5) for motor in motors} == {409}
    motors[0].post("estop:Release")
    for motor in motors:
        assert (motor.node.get(motor.name)["current_power"], motor.device.power()) == (0, 0)


async def _a_lease_overrides_and_hands_back(robot):
    await robot.drive()
    robot.post(f"{robot.name}:TakeLease", holder="joystick", priority=5, duration=600)
    await robot.stops()
    await robot.drive(-0.3, lease="joystick")
    assert robot.command(0.5) == 409
    assert robot.device.power() <= 0
    robot.post(f"{robot.name}:ReleaseLease", holder="joystick")
    await robot.stops()


async def _a_blocked_loop_stops_them(motors):
    await all_drive(motors)
    robot = motors[0]
    latch = robot.folder / "blocking"
    latch.touch()
    blocked = asyncio.create_task(
        asyncio.to_thread(robot.post, f"{robot.name}_buggy:Block", while_exists=str(latch))
    )
    try:
        await all_stop(motors)
        assert not blocked.done()
    finally:
        latch.unlink()
    await blocked
    await all_stop(motors, "blocked the event loop")


async def _a_crash_stops_it(robot):
    await robot.drive()
    robot.post(f"{robot.name}_buggy:Crash")
    await robot.stops()
    await eventually(lambda: robot.node.get("directory")["services"][robot.name]["restarts"], 1)


async def _a_drop_stops_it(robot):
    await robot.drive()
    robot.post(f"{robot.name}:Drop")
    await robot.stops()


async def test_a_motor_stops_whenever_nobody_is_in_control(devices, tmp_path):
    with robots(devices, tmp_path, max_power=0.6, current_power=0.5) as motors:
        await asyncio.gather(*map(_limits_hold, motors))
        await asyncio.gather(*map(_a_command_lapses, motors))
        await _the_emergency_stop_latches(motors)
        await asyncio.gather(*map(_a_lease_overrides_and_hands_back, motors))
        await _a_blocked_loop_stops_them(motors)
        await asyncio.gather(*map(_a_crash_stops_it, motors))
        await asyncio.gather(*map(_a_drop_stops_it, motors))


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
async def test_a_signal_stops_the_motor_before_the_process_ends(devices, tmp_path, name):
    if "dynamixel" in devices:
        devices["dynamixel"].hub["state"]["watchdog"] = 0  # It must not be what stops the motor.
    with robots(devices, tmp_path) as motors:
        node = motors[0].node
        await all_drive(motors)
        assert node.stop(getattr(signal, name)) == 0
        await all_stop(motors)
        assert "Traceback" not in node.log


async def test_a_second_ctrl_c_does_not_cut_the_stop_short(modbus_rtu, tmp_path):
    # A slow device, so that the stop has to wait for the exchange in progress.
    modbus_rtu.cable.distort = lambda data: time.sleep(0.03) or data
    with robot(modbus_rtu, tmp_path) as it:
        await it.drive()
        it.node.process.send_signal(signal.SIGINT)
        await asyncio.sleep(0.003)  # Or the two would merge into one.
        it.node.stop(signal.SIGINT)
        await it.stops()
