"""The sentinel stops what a dead or frozen node cannot, and a node that thaws resumes nothing."""

import asyncio
import contextlib
import os
import signal
import sys
import time

import pytest

from tests.support.process import is_alive, running

from .counterparts import header
from .devices import eventually, near, write_manifest
from .robots import DEVICE_SETS, all_drive, all_stop, robot, robots, sentinel_of, sentinels_of

pytestmark = pytest.mark.slow

LONG_FREEZE = 1.5  # For when nothing can be seen to happen, and the freeze must simply last.


@pytest.fixture(params=DEVICE_SETS)
def devices(request):
    return {name: request.getfixturevalue(name) for name in request.param.split("+")}


@contextlib.contextmanager
def _stopped(*pids):
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in reversed(pids):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGCONT)


@contextlib.asynccontextmanager
async def _sigstop(motor):
    with _stopped(motor.node.process.pid):
        yield


@contextlib.asynccontextmanager
async def _gil_held(motor):
    fifo = motor.folder / "gil"
    os.mkfifo(fifo)
    held = asyncio.create_task(
        asyncio.to_thread(motor.post, f"{motor.name}_buggy:HoldGil", fifo=str(fifo))
    )
    try:
        yield
    finally:
        await asyncio.to_thread(lambda: os.close(os.open(fifo, os.O_WRONLY)))
        await held
        fifo.unlink()


def _forward_commands(device):
    """How many commands to run forward have reached the device."""
    match device.prefix:
        case "modbus":
            return sum(0 < value < 0x8000 for _, _, value in device.plc.writes)
        case "gpio":
            return sum(pin == 7 and bool(level) for pin, level in device.history())
        case "firmata":
            return device.cable.written.count(b"\x90\x00\x01")  # Port 0, with pin 7 high.
    return sum(name == "speed" and 0 < value < 0x8000 for name, value in device.servo.writes)


async def _all_halted(motors):
    await eventually(lambda: {motor.node.get(motor.name)["current_power"] for motor in motors}, {0})


async def _replace_sentinel(node, number=signal.SIGKILL):
    before = node.request("health")[1].get("sentinel", {}).get("replaced", 0)
    os.kill(sentinel_of(node), number)
    report = {"status": "ok", "sentinel": {"status": "running", "replaced": before + 1}}
    await eventually(lambda: node.request("health"), (200, report))


def _kill_with_its_sentinel(node):
    sentinel = sentinel_of(node)
    with _stopped(sentinel, node.process.pid):  # Or either would notice the other's end.
        os.kill(sentinel, signal.SIGKILL)
        node.stop(signal.SIGKILL)


async def test_a_motor_stops_after_kill_9(devices, tmp_path):
    if "dynamixel" in devices:
        devices["dynamixel"].hub["state"]["watchdog"] = 0  # It must not be what stops the motor.
    with robots(devices, tmp_path) as motors:
        node = motors[0].node
        await all_drive(motors)
        sentinel = sentinel_of(node)
        os.kill(sentinel, signal.SIGTERM)  # As systemd would, once the node has died.
        node.stop(signal.SIGKILL)
        await all_stop(motors)
        await eventually(lambda: node.log.count("were sent their safe state"), len(motors))
        await eventually(lambda: is_alive(sentinel), False)


@pytest.mark.parametrize("device", ["firmata", "gpio", "modbus_tcp"], indirect=True)
async def test_kill_9_puts_each_pin_at_its_own_safe_level(device, tmp_path):
    safe = {2: "Low", 3: "High"}
    pins = [{"number": n, "pin_direction": "Out", "safe_state": safe[n]} for n in safe]
    parts = device.parts("pins", pins=pins, command_timeout=0)
    env = None if device.hub else header.environment(device.record)

    def levels():
        return [device.levels()[number] for number in safe]

    def invert():
        for number, level in ((2, "High"), (3, "Low")):
            node.request("it:SetPin", {"number": number, "pin_state": level})
        return levels()

    with running(write_manifest(tmp_path / "pins.toml", parts), env=env) as node:
        await eventually(invert, [True, False])
        node.stop(signal.SIGKILL)
        await eventually(levels, [False, True])


async def test_an_orderly_end_leaves_the_sentinel_nothing_to_do(feetech, tmp_path):
    with robot(feetech, tmp_path) as it:
        await it.drive()
        sentinel = sentinel_of(it.node)
        assert it.node.stop() == 0
        await eventually(lambda: is_alive(sentinel), False)
        assert "died" not in it.node.log


async def test_a_dynamixel_stops_by_itself_when_no_process_is_left(dynamixel, tmp_path):
    dynamixel.hub["state"] |= {"watchdog": 1.0, "timeout": 0.5}
    with robot(dynamixel, tmp_path) as it:
        await it.drive()
        _kill_with_its_sentinel(it.node)
        await it.stops()
    assert dynamixel.servo["watchdog"] == -1


@pytest.mark.parametrize("device", ["firmata", "feetech"], indirect=True)
async def test_with_no_process_left_and_no_watchdog_the_next_start_stops_it(device, tmp_path):
    with robot(device, tmp_path) as it:
        await it.drive()
        _kill_with_its_sentinel(it.node)
    assert device.power() == near(0.5)
    with robot(device, tmp_path) as it:
        await it.stops()


@pytest.mark.parametrize("frozen", [_sigstop, _gil_held])
async def test_a_freeze_stops_the_motors_and_a_thaw_resumes_nothing(devices, tmp_path, frozen):
    if "dynamixel" in devices:
        devices["dynamixel"].hub["state"]["watchdog"] = 0  # It must not be what stops the motor.
    with robots(devices, tmp_path) as motors:
        node = motors[0].node
        for _ in range(2):
            await all_drive(motors)
            async with frozen(motors[0]):
                await all_stop(motors)
                before = [_forward_commands(motor.device) for motor in motors]
            await _all_halted(motors)
            await asyncio.gather(*(motor.drive(-0.3) for motor in motors))
            assert [_forward_commands(motor.device) for motor in motors] == before
        assert "is back" not in node.log  # So no device was taken to have failed.
        assert "Traceback" not in node.log
        node.stop(signal.SIGKILL)
        await all_stop(motors)


async def test_a_node_paused_along_with_its_sentinel_stops_as_it_thaws(devices, tmp_path):
    with robots(devices, tmp_path) as motors:
        await all_drive(motors)
        with _stopped(sentinel_of(motors[0].node), motors[0].node.process.pid):
            await asyncio.sleep(LONG_FREEZE)
        await all_stop(motors)
        await _all_halted(motors)
        await all_drive(motors)


@pytest.mark.parametrize("device", ["firmata", "modbus_tcp", "modbus_rtu"], indirect=True)
async def test_a_sensor_beside_a_motor_does_not_fail_for_a_freeze(device, tmp_path):
    device.hub["state"]["timeout"] = 1.0
    if device.prefix == "modbus":
        device.hub["state"]["poll_period"] = 0.001  # So that the freeze comes during an exchange.
    parts = device.parts("motor") | {"knob": device.part("analog")}
    with running(write_manifest(tmp_path / "robot.toml", parts)) as node:
        for freezes, fraction in enumerate((0.25, 0.75), 1):
            with _stopped(node.process.pid):
                await eventually(lambda: node.log.count("the node froze"), freezes)
                await asyncio.sleep(0.5)  # Beyond the device's timeout.
            device.set_analog(fraction)
            await eventually(lambda: node.get("knob")["normalized_measurement"], near(fraction))
        assert node.request("health") == (200, {"status": "ok"})
        assert "is back" not in node.log  # So it never failed.


async def test_making_one_firmata_pin_safe_does_not_raise_its_neighbour_again(firmata, tmp_path):
    parts = {"hub": firmata.hub}
    for number in (2, 3):
        pins = [{"number": number, "pin_direction": "Out"}]
        parts[f"pin{number}"] = firmata.part("pins", pins=pins)

    def raise_pins(*numbers):
        for number in numbers:
            node.request(f"pin{number}:SetPin", {"number": number, "pin_state": "High"})
        return [firmata.levels()[number] for number in (2, 3)]

    with running(write_manifest(tmp_path / "pins.toml", parts)) as node:
        await eventually(lambda: raise_pins(2, 3), [True, True])
        with _stopped(node.process.pid):
            await eventually(raise_pins, [False, False])
            firmata.cable.written.clear()
        await eventually(lambda: node.get("pin3")["pins"][0]["pin_state"], "Low")
        await eventually(lambda: raise_pins(2), [True, False])
        assert b"\x90\x08" not in firmata.cable.written  # Port 0, with pin 3 high.


async def test_a_dynamixel_whose_watchdog_tripped_in_a_freeze_is_ready_after_it(
    dynamixel, tmp_path
):
    dynamixel.hub["state"] |= {"watchdog": 0.5, "timeout": 0.4}
    speeds, answer = [], dynamixel.cable.on_bytes
    with robot(dynamixel, tmp_path) as it:
        await it.drive()
        async with _sigstop(it):
            await eventually(lambda: "the node froze" in it.node.log)
            assert dynamixel.servo["watchdog"] == -1
            dynamixel.cable.on_bytes = lambda data: (answer(data), speeds.append(dynamixel.power()))
            logged = len(it.node.log)
        await _all_halted([it])
        await it.drive(-0.3)
        assert max(speeds) == 0
        assert "went quiet" not in it.node.log[logged:]


async def test_a_dead_unit_does_not_keep_the_others_on_its_line_running(modbus_rtu, tmp_path):
    modbus_rtu.hub["state"]["timeout"] = 60  # Longer than the test waits.
    dead, passing = set(), modbus_rtu.cable.on_bytes
    plc = modbus_rtu.plc

    def carry(frame):
        # Register 11 stands for a unit of its own, which takes nothing in and never answers.
        if frame[3] not in dead:
            passing(frame)

    modbus_rtu.cable.on_bytes = carry
    parts = {"hub": modbus_rtu.hub}
    for address in (11, 10):
        register = {"address": address, "type": "int16", "scale": 0.001}
        parts[f"m{address}"] = modbus_rtu.part("motor", register=register, command_timeout=0)

    def drive():
        for name in ("m10", "m11"):
            node.request(f"{name}:SetMotorPower", {"target_power": 0.5})
        return plc.holding[10:12]

    with running(write_manifest(tmp_path / "robot.toml", parts)) as node:
        for gone, other in ((11, 10), (10, 11)):
            await eventually(drive, [500, 500])
            with _stopped(node.process.pid):
                dead.add(gone)
                await eventually(lambda other=other: plc.holding[other], 0)
                dead.clear()
                await eventually(lambda gone=gone: plc.holding[gone], 0)  # It is tried again.
            await eventually(lambda: node.get("m10")["current_power"], 0)


async def test_a_node_that_thaws_while_the_sentinel_sends_waits_for_it(modbus_rtu, tmp_path):
    modbus_rtu.cable.distort = lambda data: time.sleep(0.03) or data
    with robot(modbus_rtu, tmp_path) as it:
        await it.drive()
        async with _sigstop(it):
            await it.stops()
        await _all_halted([it])
        await it.drive(-0.3)
        assert "is back" not in it.node.log


@pytest.mark.parametrize("library", ["lgpio", "unknown"])
async def test_a_frozen_node_is_killed_only_for_pins_that_are_on_and_held(gpio, tmp_path, library):
    parts = gpio.parts("motor", command_timeout=0)
    env = header.environment(gpio.record, exclusive=library)

    def power(target):
        node.request("it:SetMotorPower", {"target_power": target})
        return gpio.power()

    with running(write_manifest(tmp_path / "robot.toml", parts), env=env) as node:
        await eventually(lambda: power(0.5), near(0.5))
        await eventually(lambda: (power(0), gpio.duties()[7]), (0, 0))
        await asyncio.sleep(0.2)  # The sentinel is told just after the pins have gone safe.
        with _stopped(node.process.pid):
            await asyncio.sleep(LONG_FREEZE)
        await eventually(lambda: power(0.5), near(0.5))
        with _stopped(node.process.pid):
            await eventually(node.process.poll, -signal.SIGKILL)
        await eventually(gpio.power, 0)
        await eventually(lambda: "so the node was killed" in node.log)


def test_a_pin_that_the_sentinel_took_is_an_output_again_after_the_thaw(gpio):
    from dssp.hardware.gpio.driver import Header

    with contextlib.closing(Header(1)) as board:
        board.use_output(None, 2, high=True)
        board.use_pwm(None, 5)
        board.set_level(5, 0.5)
        for number in (2, 5):
            gpio.factory.pin(number).function = "input"
        board.recover()
        pins = [gpio.factory.pin(number) for number in (2, 5)]
        assert [(pin.function, pin.state) for pin in pins] == [("output", 1), ("output", 0)]


@pytest.mark.parametrize("name", ["SIGKILL", "SIGSTOP"])
async def test_a_lost_sentinel_is_replaced_with_every_failsafe(devices, tmp_path, name):
    if "dynamixel" in devices:
        devices["dynamixel"].hub["state"]["watchdog"] = 0  # It must not be what stops the motor.
    with robots(devices, tmp_path) as motors:
        node = motors[0].node
        assert node.request("health") == (200, {"status": "ok"})
        for _ in range(2):
            await _replace_sentinel(node, getattr(signal, name))
        await eventually(lambda: node.log.count("a new sentinel is running"), 2)
        assert "died" not in node.log
        await all_drive(motors)
        node.stop(signal.SIGKILL)
        await all_stop(motors)


async def test_a_node_is_degraded_but_works_while_no_sentinel_will_start(modbus_tcp, tmp_path):
    starts, broken = tmp_path / "starts", tmp_path / "broken"
    broken.write_text(f"#!/bin/sh\ndate +%s.%N >> '{starts}'\n")
    broken.chmod(0o755)
    starts.touch()
    with robot(modbus_tcp, tmp_path) as it:
        it.post("it_buggy:SetPython", program=str(broken))
        os.kill(sentinel_of(it.node), signal.SIGKILL)
        report = {"status": "degraded", "sentinel": {"status": "missing", "replaced": 0}}
        await eventually(lambda: it.node.request("health")[1], report)
        await it.drive()
        it.post("it:Halt")
        await it.stops()

        await eventually(lambda: len(starts.read_text().split()) >= 3)
        first, _, third, *_ = map(float, starts.read_text().split())
        assert third - first > 0.5  # It pauses between attempts.
        it.post("it_buggy:SetPython", program=sys.executable)
        report = {"status": "ok", "sentinel": {"status": "running", "replaced": 1}}
        await eventually(lambda: it.node.request("health")[1], report)


async def test_a_stalled_standard_error_does_not_hold_up_the_sentinel(devices, tmp_path):
    with robots(devices, tmp_path) as motors:
        node = motors[0].node
        motors[0].post(f"{motors[0].name}_buggy:StallStderr")
        await _replace_sentinel(node)
        sentinel = sentinel_of(node)
        await all_drive(motors)
        async with _sigstop(motors[0]):
            await all_stop(motors)
        await _all_halted(motors)
        await all_drive(motors)
        node.stop(signal.SIGKILL)
        await all_stop(motors)
        await eventually(lambda: is_alive(sentinel), False)


def test_a_node_that_only_senses_has_no_sentinel(modbus_tcp, tmp_path):
    with running(write_manifest(tmp_path / "robot.toml", modbus_tcp.parts("analog"))) as node:
        assert sentinels_of(node) == []
        assert node.request("health") == (200, {"status": "ok"})
