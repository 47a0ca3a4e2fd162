"""Register maps, against pymodbus's server."""

import socket

import pytest

import dssp
from dssp.contracts import SetMotorPower, SetPin

from .devices import eventually, healthy, start

over_both = pytest.mark.parametrize("device", ["modbus_tcp", "modbus_rtu"], indirect=True)

LAYOUTS = [
    ({"type": "uint16"}, [0xFFFE], 65534),
    ({"type": "int16", "scale": 0.5, "offset": -40}, [0xFFFE], -41),
    ({"type": "uint32"}, [0x0001, 0x0002], 65538),
    ({"type": "uint32", "word_order": "little"}, [0x0001, 0x0002], 131073),
    ({"type": "int32"}, [0xFFFF, 0xFFFE], -2),
    ({"type": "float32"}, [0x4148, 0x0000], 12.5),
    ({"type": "float32", "word_order": "little"}, [0x0000, 0x4148], 12.5),
    ({"type": "float64"}, [0x4029, 0, 0, 0], 12.5),
]


@over_both
@pytest.mark.parametrize("table", ["holding", "input"])
async def test_type_scale_and_word_order_are_applied(device, table):
    parts = {"hub": device.hub}
    for n, (layout, words, _) in enumerate(LAYOUTS):
        registers = device.plc.holding if table == "holding" else device.plc.inputs
        registers[4 * n : 4 * n + len(words)] = words
        parts[f"s{n}"] = device.part("analog", register={"address": 4 * n, "table": table} | layout)
    async with start(parts) as bench:
        readings = [(await bench[f"s{n}"].get()).raw_measurement for n in range(len(LAYOUTS))]
    assert readings == [value for *_, value in LAYOUTS]


async def test_a_motor_writes_a_wide_register_in_one_request(modbus_tcp):
    register = {"address": 2, "type": "float32", "word_order": "little", "scale": 0.02}
    async with start(modbus_tcp.parts("motor", register=register, command_timeout=0)) as bench:
        await bench["it"].send(SetMotorPower(target_power=0.25))
        await eventually(lambda: modbus_tcp.plc.writes[-1], ("register", 2, 0x0000, 0x4148))


async def test_a_drive_is_stopped_before_its_direction_changes(modbus_tcp):
    register, writes = {"address": 10, "scale": 0.001}, modbus_tcp.plc.writes
    parts = modbus_tcp.parts("motor", register=register, reverse_coil=3, command_timeout=0)
    async with start(parts) as bench:
        await bench["it"].send(SetMotorPower(target_power=0.5))
        await eventually(modbus_tcp.power, 0.5)
        await bench["it"].send(SetMotorPower(target_power=-0.25))
        await eventually(modbus_tcp.power, 0.25)
        assert writes[-3:] == [("register", 10, 0), ("coil", 3, True), ("register", 10, 250)]


async def test_a_pump_that_cannot_run_backward_says_so(modbus_tcp):
    async with start(modbus_tcp.parts("motor", register={"address": 10, "scale": 0.001})) as bench:
        with pytest.raises(dssp.InvalidValue, match="cannot run backward"):
            await bench["it"].send(SetMotorPower(target_power=-0.5))
    assert set(modbus_tcp.plc.writes) == {("register", 10, 0)}


@over_both
async def test_the_devices_watchdog_is_armed_and_a_running_motor_is_stopped_at_start(device):
    device.plc.holding[10] = 700
    async with start(device.parts("motor", watchdog={"address": 20, "value": 1500})):
        assert (device.plc.holding[20], device.power()) == (1500, 0)


async def test_a_motor_whose_watchdog_cannot_be_armed_is_stopped_and_refused(modbus_tcp):
    modbus_tcp.plc.holding[10] = 700
    async with start(modbus_tcp.parts("motor", watchdog={"address": 900, "value": 1})) as bench:
        with pytest.raises(dssp.Unreachable, match="no such address"):
            await bench["it"].send(SetMotorPower(target_power=0.5))
        assert modbus_tcp.power() == 0


@over_both
async def test_a_wrong_address_fails_that_sensor_alone(device):
    wrong = device.part("analog", register={"address": 40001})
    async with start(device.parts("analog") | {"wrong": wrong}) as bench:
        assert "40001 is 0" in (await bench["wrong"].get()).error
        device.plc.inputs[0] = 7
        assert healthy(await bench["it"].until(lambda state: state.raw_measurement == 7))


async def test_a_coil_and_a_discrete_input_may_share_an_address(modbus_tcp):
    pins = [{"number": 0, "pin_direction": "Out"}, {"number": 9, "address": 0}, {"number": 5}]
    async with start(modbus_tcp.parts("pins", pins=pins)) as bench:
        await bench["it"].send(SetPin(number=0, pin_state="High"))
        modbus_tcp.force(5, True)
        state = await bench["it"].until(lambda state: state.pins[2].pin_state == "High")
        assert [pin.pin_state for pin in state.pins] == ["High", "Low", "High"]
        await eventually(lambda: modbus_tcp.plc.coils[0])


async def test_a_coil_that_is_refused_keeps_no_other_from_its_safe_state(modbus_tcp):
    modbus_tcp.plc.coils[3] = True
    pins = [{"number": number, "pin_direction": "Out"} for number in (100, 3)]
    async with start(modbus_tcp.parts("pins", pins=pins)) as bench:
        assert "no such address" in (await bench["it"].get()).error
        assert not modbus_tcp.plc.coils[3]


async def test_a_device_that_accepts_but_never_answers_is_marked_failed(modbus_tcp):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        modbus_tcp.hub["state"] |= {"port": mute.getsockname()[1], "timeout": 0.1}
        async with start(modbus_tcp.parts("analog")) as bench:
            assert "no valid answer from unit 1" in (await bench["it"].get()).error


async def test_a_refused_connection_says_what_to_check(modbus_tcp):
    modbus_tcp.unplug()
    async with start(modbus_tcp.parts("analog")) as bench:
        assert "Check `host` and `port`" in (await bench["it"].get()).error


@pytest.mark.parametrize(
    ("register", "problem"),
    [
        ({"address": 0}, "give the register a scale"),
        ({"address": 0, "scale": 0}, "scale cannot be 0"),
        ({"address": 0, "scale": 1e-6}, "cannot hold 0 and 1"),
        ({"address": 0, "scale": 0.01, "table": "input"}, "holding table"),
        ({"address": 65535, "type": "float32"}, "past the last address"),
    ],
)
async def test_a_register_that_cannot_drive_a_motor_is_refused(modbus_tcp, register, problem):
    with pytest.raises(dssp.InvalidValue, match=problem):
        async with start(modbus_tcp.parts("motor", register=register)):
            pass
