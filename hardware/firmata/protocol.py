"""Firmata's framing, as pure functions of bytes (github.com/firmata/protocol)."""

from enum import IntEnum
from typing import NamedTuple

DIGITAL = 0x90
ANALOG = 0xE0
VERSION = 0xF9
SYSEX = 0xF0
END_SYSEX = 0xF7
_REPORT_ANALOG = 0xC0
_REPORT_DIGITAL = 0xD0
_SET_PIN_MODE = 0xF4

_LONGEST_SYSEX = 4096
_NONE = 0x7F


class Sysex(IntEnum):
    ANALOG_MAPPING_QUERY = 0x69
    ANALOG_MAPPING = 0x6A
    CAPABILITY_QUERY = 0x6B
    CAPABILITIES = 0x6C
    EXTENDED_ANALOG = 0x6F
    SERVO_CONFIG = 0x70
    FIRMWARE = 0x79


class Mode(IntEnum):
    INPUT = 0
    OUTPUT = 1
    ANALOG = 2
    PWM = 3
    SERVO = 4


class Message(NamedTuple):
    """`target` is the port of DIGITAL, the channel of ANALOG and the command of SYSEX."""

    kind: int
    target: int
    data: bytes

    @property
    def value(self) -> int:
        return self.data[0] | self.data[1] << 7


class Parser:
    """Splits what a board sends into messages, counting the bytes that fit none."""

    def __init__(self) -> None:
        self.garbage = 0
        self._partial = bytearray()

    def feed(self, data: bytes) -> list[Message]:
        return [message for byte in data if (message := self._take(byte))]

    def forget_garbage(self) -> None:
        self.garbage = 0

    def _take(self, byte: int) -> Message | None:
        partial = self._partial
        if byte == END_SYSEX and len(partial) > 1 and partial[0] == SYSEX:
            self._partial = bytearray()
            return Message(SYSEX, partial[1], bytes(partial[2:]))
        if byte & 0x80 or len(partial) > _LONGEST_SYSEX:
            self.garbage += len(partial)
            partial.clear()
        if not partial and byte & 0xF0 not in (DIGITAL, ANALOG) and byte not in (VERSION, SYSEX):
            self.garbage += 1
            return None
        partial.append(byte)
        if len(partial) < 3 or partial[0] == SYSEX:
            return None
        self._partial = bytearray()
        if partial[0] == VERSION:
            return Message(VERSION, 0, bytes(partial[1:]))
        return Message(partial[0] & 0xF0, partial[0] & 0x0F, bytes(partial[1:]))


def parse_capabilities(data: bytes) -> list[dict[int, int]]:
    """For each pin, its modes and the bits of resolution of each."""
    pins = data.split(bytes([_NONE]))[:-1]
    return [dict(zip(pin[::2], pin[1::2], strict=False)) for pin in pins]


def parse_analog_mapping(data: bytes) -> dict[int, int]:
    """The pin behind each analog channel."""
    return {channel: pin for pin, channel in enumerate(data) if channel != _NONE}


def sysex(command: Sysex, data: bytes = b"") -> bytes:
    return bytes([SYSEX, command, *data, END_SYSEX])


def set_pin_mode(pin: int, mode: Mode) -> bytes:
    return bytes([_SET_PIN_MODE, pin, mode])


def write_port(port: int, bits: int) -> bytes:
    return bytes([DIGITAL | port]) + _septets(bits)


def write_analog(pin: int, value: int) -> bytes:
    if pin < 16 and value < 1 << 14:
        return bytes([ANALOG | pin]) + _septets(value)
    return sysex(Sysex.EXTENDED_ANALOG, bytes([pin, *_septets(value), value >> 14]))


def configure_servo(pin: int, shortest: float, longest: float) -> bytes:
    microseconds = _septets(round(shortest * 1e6)) + _septets(round(longest * 1e6))
    return sysex(Sysex.SERVO_CONFIG, bytes([pin]) + microseconds)


def report_port(port: int, enable: bool) -> bytes:
    return bytes([_REPORT_DIGITAL | port, enable])


def report_analog(channel: int, enable: bool) -> bytes:
    return bytes([_REPORT_ANALOG | channel, enable])


def _septets(value: int) -> bytes:
    return bytes([value & 0x7F, value >> 7 & 0x7F])
