"""Whatever arrives on a line, however it is split, gives a result or a named error."""

import contextlib
from functools import reduce
from operator import xor

import dynamixel_sdk
import pytest
import scservo_sdk
from hypothesis import given
from hypothesis import strategies as st

from dssp.contracts import GpsState
from dssp.core.model.derive import record_of
from dssp.hardware.firmata import protocol as firmata
from dssp.hardware.link.driver import ChannelError, DeviceError
from dssp.hardware.modbus.states import Register as ModbusRegister
from dssp.hardware.nmea.sentences import Decoder
from dssp.hardware.rplidar.protocol import ScanParser, to_ranges
from dssp.hardware.servobus.bus import Register, SdkPort, ServoBus

from .counterparts.lidar import sample
from .counterparts.servos import DynamixelChain, FeetechChain

chunk_sizes = st.integers(1, 40)
septets = st.lists(st.integers(0, 127)).map(bytes)


def _fed(parser, data, size):
    return [x for at in range(0, len(data), size) for x in parser.feed(data[at : at + size])]


def _noise(*pieces):
    return st.lists(st.sampled_from(pieces) | st.binary(max_size=4), max_size=40).map(b"".join)


@given(_noise(b"\xf0", b"\xf7", b"\xf9", b"\x90", b"\xe3", b"\x01\x02"), chunk_sizes, septets)
def test_firmata_finds_the_next_message_after_any_noise(noise, size, data):
    messages = _fed(firmata.Parser(), noise + b"\xf0\x6c" + data + b"\xf7\xe2\x7f\x07", size)
    assert messages[-2] == (firmata.SYSEX, firmata.Sysex.CAPABILITIES, data)
    assert (messages[-1].kind, messages[-1].target, messages[-1].value) == (firmata.ANALOG, 2, 1023)
    assert len(firmata.parse_capabilities(data)) == data.count(0x7F)


@pytest.mark.slow
@given(_noise(b"\xf0", b"\xf7", b"\xf9", b"\x90", b"\xe3", b"\x01\x02"))
def test_every_firmata_byte_is_in_a_message_or_counted_as_garbage(noise):
    parser = firmata.Parser()
    *messages, _ = parser.feed(noise + b"\xf9\x02\x05")
    used = sum(len(m.data) + (3 if m.kind == firmata.SYSEX else 1) for m in messages)
    assert used + parser.garbage == len(noise)


def test_firmata_reaches_pins_beyond_15_with_the_extended_message():
    assert firmata.write_analog(44, 255).hex(" ") == "f0 6f 2c 7f 01 00 f7"


turns = st.lists(st.tuples(st.integers(0, 359), st.integers(0, 16000)), min_size=1, max_size=20)


@pytest.mark.slow
@given(st.lists(turns, max_size=4), chunk_sizes)
def test_rplidar_turns_survive_any_split(scans, size):
    data = b"".join(sample(*s, start=n == 0) for turn in scans for n, s in enumerate(turn))
    found = _fed(ScanParser(), sample(7, 7) + data + sample(0, 0, start=True), size)
    assert found == [[(degrees, mm / 1000) for degrees, mm in turn] for turn in scans]


@given(_noise(sample(0, 9, start=True), sample(511.9, 16383), sample(90, 0)), chunk_sizes)
def test_rplidar_noise_gives_ranges_or_a_device_error(noise, size):
    with contextlib.suppress(DeviceError):
        for turn in _fed(ScanParser(), noise, size):
            assert all(distance > 0 for distance in to_ranges(turn, 8))


def _sentence(fields):
    body = ",".join(fields).encode()
    return b"$%s*%02X\r\n" % (body, reduce(xor, body))


_GGA = ["GNGGA", "123519", "4807.038", "S", "01131.000", "W", "1", "08", "0.9", "545.4", "M"]
_RMC = ["GNRMC", "123519", "A", "4807.038", "N", "01131.000", "E", "22.4", "84.4", "230394"]
_ODD = ["", "0", "-1", "nan", "1e999", "x", "9959.999", "999999", "9" * 400 + ".0", "9" * 30, "é"]


@given(st.sampled_from([_GGA, _RMC]), st.dictionaries(st.integers(1, 9), st.sampled_from(_ODD)))
def test_a_sentence_with_odd_fields_gives_a_valid_state_or_is_rejected(fields, changes):
    decoder = Decoder()
    updates = decoder.feed(_sentence([changes.get(n, field) for n, field in enumerate(fields)]))
    assert len(updates) + decoder.rejected == 1
    for update in updates:
        state = record_of(GpsState).load(update)
        assert state.fix == (state.latitude is not None)


@given(_noise(b"$", b"*", b"\r\n", b"$GPGGA,", b"$GPRMC,", b"$PUBX,", b","), chunk_sizes)
def test_nmea_finds_the_next_sentence_once_after_any_noise(noise, size):
    (update,) = _fed(Decoder(), noise + _sentence(_GGA), size)
    assert (update["latitude"], update["longitude"]) == pytest.approx((-48.1173, -11.516667))


class _EndlessLine:
    """A line that never stops bringing the same bytes."""

    port = "a noisy line"

    def __init__(self, data):
        self.receive = lambda wait=False: data
        self.send = self.time_for = lambda _: 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sdk", "option", "chain"),
    [(dynamixel_sdk, 2.0, DynamixelChain()), (scservo_sdk, 0, FeetechChain())],
    ids=["dynamixel", "feetech"],
)
@given(data=st.data())
def test_a_noisy_servo_bus_gives_a_reading_or_a_channel_error(sdk, option, chain, data):
    packets = [chain._status(servo, 0, b"abcdef"[:n]) for servo in (1, 2) for n in (0, 4)]
    noise = data.draw(_noise(b"\xff\xff", b"\xff\xff\xfd\x00\x01", b"\x00", b"\x55", *packets))
    bus = ServoBus(sdk, sdk.PacketHandler(option), SdkPort(_EndlessLine(noise), 0), 1)
    bus.join(1, object())
    with contextlib.suppress(ChannelError):
        assert len(bus.sample(1, Register(56, 4))) == 4


@given(
    st.sampled_from(["int16", "uint16", "int32", "uint32", "float32", "float64"]),
    st.sampled_from(["big", "little"]),
    st.floats(-1, 1),
)
def test_a_power_survives_any_register_that_can_hold_it(kind, order, power):
    register = ModbusRegister(address=0, type=kind, word_order=order, scale=0.001)
    if (words := register.encode(power)) is None:
        assert kind.startswith("u") and power < 0
    else:
        assert register.decode(words) == pytest.approx(power, abs=0.00051)
