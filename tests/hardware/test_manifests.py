"""The ready manifests, the examples in the manual, `dssp check` and `dssp devices`."""

import json
import re
import subprocess
import sys
import types
import urllib.request

import pytest
from click.testing import CliRunner

from dssp.cli import devices as devices_module
from dssp.cli import main
from dssp.contracts import MoveJoint, SetMotorPower
from tests.support.needs import ROOT
from tests.support.process import running

from .counterparts.cable import Cable
from .devices import TIMEOUT, eventually, healthy, near, start, write_manifest

BUNDLED = [
    "rover-firmata",
    "rover-gpio",
    "dynamixel",
    "feetech",
    "modbus",
    "nmea",
    "rplidar",
    "opencv",
]
LIBRARIES = ["serial", "gpiozero", "dynamixel_sdk", "scservo_sdk", "pymodbus", "pynmea2", "cv2"]


@pytest.mark.slow
def test_every_ready_manifest_passes_the_check_without_any_device_library():
    script = f"""
import sys
sys.modules.update(dict.fromkeys({LIBRARIES}))
from dssp.cli import main
for name in {BUNDLED}:
    main(["check", name, "--json"], standalone_mode=False)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert output.stdout.count('"ok": true') == len(BUNDLED), output
    assert '"severity"' not in output.stdout


@pytest.mark.parametrize(
    ("device", "manifest", "left", "bumper"),
    [("firmata", "rover-firmata", (7, 8), 2), ("gpio", "rover-gpio", (17, 27), 5)],
    indirect=["device"],
)
async def test_the_simulators_behaviours_drive_real_pins(device, manifest, left, bumper):
    def direction():
        duty = device.duties()
        return duty[left[0]] - duty[left[1]]

    hub = device.hub["state"].items() if device.hub else ()
    async with start({}, manifest, settings=[f"board.{k}={v}" for k, v in hub]) as bench:
        await eventually(direction, 1)
        device.force(bumper, False)
        await eventually(direction, -1)
        await bench["wander"].until(lambda state: state.bumps)
    assert direction() == 0


async def test_a_switch_named_in_the_manifest_stops_a_motor_at_its_pins(gpio, tmp_path):
    parts = gpio.parts("motor", command_timeout=0) | {
        "button": gpio.part("bumper", sensors=[{"hardware_identifier": 4}]),
        "estop": {"partners": {"triggers": ["button"]}},
    }
    async with start({}, write_manifest(tmp_path / "robot.toml", parts)) as bench:
        await bench["it"].send(SetMotorPower(target_power=0.5))
        await eventually(gpio.power, 0.5)
        gpio.force(4, False)
        await eventually(gpio.power, 0)
        assert (await bench["estop"].get()).engaged


@pytest.mark.parametrize("device", ["dynamixel", "feetech"], indirect=True)
async def test_the_servo_manifests_move_their_joint(device):
    settings = [f"bus.{key}={value}" for key, value in device.hub["state"].items()]
    async with start({}, device.prefix, settings=settings) as bench:
        await bench["joint"].send(MoveJoint(position=0.1))
        await eventually(device.angle, near(0.1, 0.002))
        assert healthy(await bench["wheel"].get())


async def test_the_modbus_manifest_reads_its_sensor(modbus_tcp):
    modbus_tcp.plc.inputs[0] = 215
    async with start({}, "modbus", settings=[f"bus.port={modbus_tcp.plc.port}"]) as bench:
        await bench["temperature"].until(lambda state: state.raw_measurement == 21.5)
        await bench["pump"].until(healthy)
        await bench["pins"].until(healthy)


@pytest.mark.slow
def test_the_camera_manifest_serves_a_snapshot_and_an_mjpeg_stream(video):
    settings = "--set", f"camera.camera_device_name={video}", "--set", f"camera.timeout={TIMEOUT}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with running("opencv", *settings) as node:
        with direct.open(f"{node.url}camera:QueryFrame") as snapshot:
            assert snapshot.read().startswith(b"\xff\xd8")
        with direct.open(f"{node.url}camera:QueryFrame?stream") as stream:
            assert stream.headers.get_content_type() == "multipart/x-mixed-replace"
            assert stream.read(4000).count(b"\r\n\r\n\xff\xd8") >= 3
        assert node.stop() == 0


def _examples(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.M | re.S)


def test_every_manifest_in_the_reference_passes_the_check(tmp_path):
    examples = _examples("reference/hardware.md", "toml")
    assert len(examples) == 8
    for example in examples:
        (tmp_path / "robot.toml").write_text(example)
        result = CliRunner().invoke(main, ["check", str(tmp_path / "robot.toml")])
        assert result.exit_code == 0, result.output


async def test_the_example_adapter_drives_and_stops_its_motor(tmp_path):
    page, cable = "how-to/write-an-adapter.md", Cable(tmp_path / "port")
    (tmp_path / "line_motor.py").write_text(_examples(page, "python")[0])
    (tmp_path / "robot.toml").write_text(_examples(page, "toml")[0])
    settings = [f"motor.port={cable.path}", "motor.command_timeout=0"]
    async with start({}, tmp_path / "robot.toml", settings=settings) as bench:
        await bench["motor"].send(SetMotorPower(target_power=0.5))
        await eventually(lambda: bytes(cable.written), b"P0.00\nP0.50\n")
    await eventually(lambda: cable.written.endswith(b"P0.00\n"))
    cable.unplug()


def _part(use, **state):
    return {"use": use, "state": state}


BOARD = {"hub": _part("firmata.board", port="/dev/ttyACM7")}
OUTPUT = [{"number": 7, "pin_direction": "Out"}]
REGISTER = {"address": 3, "type": "float32"}


@pytest.mark.parametrize(
    ("hub", "first", "second", "shared"),
    [
        ({}, _part("gpio.joint", pin=7), _part("gpio.pins", pins=OUTPUT), "GPIO 7"),
        (
            {},
            _part("gpio.sonar", trigger_pin=4, echo_pin=5),
            _part("gpio.encoder", a_pin=5, b_pin=6),
            "GPIO 5",
        ),
        (
            BOARD,
            _part("firmata.motor", forward_pin=7, pwm_pin=5),
            _part("firmata.bumper", sensors=[{"hardware_identifier": 7}]),
            "pin 7 of hub",
        ),
        (BOARD, _part("firmata.analog", channel=1), _part("firmata.analog", channel=1), "pin A1"),
        ({}, BOARD["hub"], _part("nmea.gps", port="/dev/ttyACM7"), "serial port /dev/ttyACM7"),
        (
            {"hub": _part("feetech.bus", port="x")},
            _part("feetech.joint", id=1),
            _part("feetech.motor", id=1),
            "servo 1 of hub",
        ),
        (
            {"hub": _part("modbus.rtu", port="x")},
            _part("modbus.motor", register=REGISTER),
            _part("modbus.motor", register=REGISTER | {"address": 4}),
            "register 4 of unit 1",
        ),
        ({}, _part("opencv.camera"), _part("opencv.camera", camera_device_name="0"), "camera"),
    ],
)
def test_check_finds_two_services_on_one_pin_or_port(tmp_path, hub, first, second, shared):
    path = write_manifest(tmp_path / "robot.toml", hub | {"a": first, "b": second})
    result = CliRunner().invoke(main, ["check", str(path), "--json"])
    (problem,) = json.loads(result.stdout)["problems"]
    assert (result.exit_code, shared in problem["message"]) == (1, True)


def test_check_sees_through_a_ports_second_name(tmp_path):
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")
    parts = {name: _part("nmea.gps", port=str(tmp_path / name)) for name in ("by-id", "ttyUSB0")}
    path = write_manifest(tmp_path / "robot.toml", parts)
    assert "serial port" in CliRunner().invoke(main, ["check", str(path)]).output


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A /dev and a /sys with one Arduino and one webcam."""
    dev, video = tmp_path / "dev", tmp_path / "video4linux"
    (dev / "serial/by-id").mkdir(parents=True)
    (dev / "ttyACM0").touch()
    (dev / "serial/by-id/usb-Arduino").symlink_to("../../ttyACM0")
    for index in "01":
        (video / f"video{index}").mkdir(parents=True)
        (video / f"video{index}/name").write_text("Web\x1bcam\n")
        (video / f"video{index}/index").write_text(f"{index}\n")
    port = types.SimpleNamespace(device=str(dev / "ttyACM0"), description="Arduino Uno")
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [port])
    monkeypatch.setattr(devices_module, "_DEV", dev)
    monkeypatch.setattr(devices_module, "_VIDEO", video)
    return dev


def test_devices_lists_serial_ports_and_cameras(machine):
    assert CliRunner().invoke(main, ["devices"]).stdout.splitlines() == [
        "Serial ports:",
        f"  {machine}/ttyACM0  Arduino Uno",
        f"    keeps this name when replugged: {machine}/serial/by-id/usb-Arduino",
        "Cameras:",
        f"  {machine}/video0  Webcam",
    ]


def test_devices_finds_usb_ports_without_pyserial(machine, monkeypatch):
    monkeypatch.setitem(sys.modules, "serial.tools.list_ports", None)
    result = CliRunner().invoke(main, ["devices", "--json"])
    (port,) = json.loads(result.stdout)["serial_ports"]
    assert port["path"] == f"{machine}/ttyACM0"
    assert "pip install pyserial" in result.stderr
