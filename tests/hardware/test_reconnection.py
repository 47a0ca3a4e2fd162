"""A device that goes away is marked failed, and comes back by itself with its motors stopped."""

import errno
import os
import sys

import pytest
import serial

import dssp
from dssp.contracts import SetMotorPower

from .counterparts.cable import garbage, silence
from .devices import eventually, failed, healthy, near, start

SERIAL = ["firmata", "dynamixel", "feetech", "modbus_rtu"]
on_every_cable = pytest.mark.parametrize("device", [*SERIAL, "modbus_tcp"], indirect=True)


@on_every_cable
async def test_an_unplugged_motor_fails_and_comes_back_stopped(device):
    async with start(device.parts("motor", command_timeout=0)) as bench:
        motor = bench["it"]
        await motor.send(SetMotorPower(target_power=0.5))
        await eventually(device.power, near(0.5))

        device.unplug()
        assert (await motor.until(failed)).current_power == 0
        await bench["hub"].until(failed)
        with pytest.raises(dssp.Unreachable, match="has failed"):
            await motor.send(SetMotorPower(target_power=1))

        device.plug()
        assert (await motor.until(healthy)).error == ""
        await eventually(device.power, 0)
        await motor.send(SetMotorPower(target_power=-0.5))
        await eventually(device.power, near(-0.5))


@pytest.mark.parametrize("fault", [silence, garbage])
@pytest.mark.parametrize("device", SERIAL, indirect=True)
async def test_a_motor_that_can_no_longer_be_heard_is_still_told_to_stop(device, fault):
    device.hub["state"]["timeout"] = 0.4
    async with start(device.parts("motor", command_timeout=0)) as bench:
        motor = bench["it"]
        await motor.until(healthy)
        await motor.send(SetMotorPower(target_power=0.5))
        await eventually(device.power, near(0.5))

        device.cable.distort = fault
        assert device.cable.path in (await motor.until(failed)).error
        await eventually(device.power, 0)
        device.cable.distort = bytes
        await motor.until(healthy)


@on_every_cable
async def test_a_device_that_is_plugged_in_after_the_start_is_found(device):
    device.unplug()
    async with start(device.parts("motor")) as bench:
        assert failed(await bench["it"].get())
        device.plug()
        await bench["it"].until(healthy)


async def test_a_part_joins_its_bus_again_when_that_is_restarted(feetech):
    async with start(feetech.parts("motor", command_timeout=0)) as bench:
        motor, node = bench["it"], bench._node
        await motor.send(SetMotorPower(target_power=0.5))
        await eventually(feetech.power, near(0.5))

        await node.reconfigure([node.hosts["hub"].spec])
        await motor.until(lambda state: state.current_power == 0 and healthy(state))
        assert feetech.power() == 0
        await motor.send(SetMotorPower(target_power=0.3))
        await eventually(feetech.power, near(0.3))


async def _error_of(port, use="feetech.bus"):
    async with start({"hub": {"use": use, "state": {"port": str(port)}}}) as bench:
        return (await bench["hub"].get()).error


@pytest.mark.parametrize(
    "use",
    ["firmata.board", "dynamixel.bus", "feetech.bus", "modbus.rtu", "nmea.gps", "rplidar.scanner"],
)
async def test_a_wrong_port_points_to_dssp_devices(tmp_path, use):
    error = await _error_of(tmp_path / "ttyUSB9", use)
    assert f"there is no serial port {tmp_path / 'ttyUSB9'}" in error
    assert "`dssp devices`" in error


async def test_a_file_that_is_no_port_is_named(tmp_path):
    (tmp_path / "notes").touch()
    assert "as a serial port" in await _error_of(tmp_path / "notes")


async def test_a_port_that_another_program_holds_is_named(feetech):
    with serial.Serial(feetech.cable.path, exclusive=True):
        assert "is in use" in await _error_of(feetech.cable.path)


async def test_a_missing_permission_names_the_group_to_join(feetech, monkeypatch):
    import grp

    port, real_open = feetech.cable.path, os.open

    def refusing(path, *arguments, **options):  # File modes would not stop a test run by root.
        if path == port:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", refusing)
    monkeypatch.setattr(grp, "getgrgid", lambda gid: grp.struct_group(("dialout", "", gid, [])))
    assert "sudo usermod -aG dialout $USER" in await _error_of(port)


@pytest.mark.parametrize(
    ("use", "state", "library", "extra"),
    [
        ("firmata.board", {"port": "none"}, "serial", "firmata"),
        ("gpio.joint", {"pin": 4}, "gpiozero", "gpio"),
        ("dynamixel.bus", {"port": "none"}, "dynamixel_sdk", "dynamixel"),
        ("feetech.bus", {"port": "none"}, "scservo_sdk", "feetech"),
        ("modbus.rtu", {"port": "none"}, "pymodbus.client", "modbus"),
        ("nmea.gps", {"port": "none"}, "pynmea2", "nmea"),
        ("rplidar.scanner", {"port": "none"}, "serial", "rplidar"),
        ("opencv.camera", {"camera_device_name": "none"}, "cv2", "opencv"),
    ],
)
async def test_a_missing_library_gives_its_install_command(monkeypatch, use, state, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(dssp.ServiceFailed, match=rf'pip install "\.\[{extra}\]"'):
        async with start({"it": {"use": use, "state": state}}):
            pass
