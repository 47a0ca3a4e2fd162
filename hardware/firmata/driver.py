"""A board running StandardFirmata, on a serial port."""

import threading
import time
from collections.abc import Callable

from ..link.driver import AnyChannel, Channel, ChannelError, DeviceError
from ..link.failsafe import Failsafe
from ..link.serial_line import SerialLine
from ..pins.channels import PinBoard
from . import protocol
from .protocol import Message, Mode, Sysex

# Opening the port restarts most boards, and StandardFirmata then blinks its version.
_BOOT_TIME = 6.0
_HEARTBEAT_PERIOD = 0.1
_OLDEST_VERSION = (2, 4)  # The first to report a port's levels on request.


class Arduino(PinBoard):
    """Firmata acknowledges nothing, so this asks for its version to see that the board is there."""

    period = 0.01

    def __init__(self, port: str, baud_rate: int, timeout: float) -> None:
        super().__init__()
        self._firmware = ""
        self._timeout = timeout
        self._line = SerialLine(port, baud_rate)
        self._parser = protocol.Parser()
        self._unsent = bytearray()
        self._capabilities: list[dict[int, int]] = []
        self._analog_pins: dict[int, int] = {}
        self._modes: dict[int, Mode] = {}
        self._servo_setups: dict[int, bytes] = {}
        self._unsent_setups: dict[int, bytes] = {}  # Those that have moved into `_unsent`.
        self._port_bits = [0] * 16
        self._safe_high: dict[int, bool] = {}  # An input is high while it is pulled up.
        self._watchers: dict[int, tuple[AnyChannel, Callable[[bool], None]]] = {}
        self._analog_values: dict[int, int] = {}
        self._asked_at = 0.0
        self._answered = True

    def open(self, closing: threading.Event) -> None:
        firmware = self._query(Sysex.FIRMWARE, Sysex.FIRMWARE, closing)
        version = tuple(firmware[:2])
        name = firmware[2::2].decode("ascii")
        self._firmware = f"{name if name.isprintable() else '?'} {'.'.join(map(str, version))}"
        if version < _OLDEST_VERSION:
            raise DeviceError(f"{self._firmware} is too old. Upload StandardFirmata 2.4 or later")
        self._capabilities = protocol.parse_capabilities(
            self._query(Sysex.CAPABILITY_QUERY, Sysex.CAPABILITIES, closing)
        )
        self._analog_pins = protocol.parse_analog_mapping(
            self._query(Sysex.ANALOG_MAPPING_QUERY, Sysex.ANALOG_MAPPING, closing)
        )
        self._parser.forget_garbage()  # A boot loader, or half a message from before we listened.

    def poll(self) -> None:
        self._listen(wait=False)
        if self._answered and time.monotonic() - self._asked_at > _HEARTBEAT_PERIOD:
            self._ask()

    def readings(self) -> list[str]:
        return [self._firmware]

    def flush(self) -> None:
        if self._unsent:
            data, self._unsent = bytes(self._unsent), bytearray()
            self._line.send(data)
            self._unsent_setups.clear()

    def recover(self) -> None:
        self._unsent.clear()
        self._servo_setups = self._unsent_setups | self._servo_setups
        self._unsent_setups.clear()
        # Eight pins are written at once, so making one safe would otherwise raise the others again.
        self._port_bits = [self._safe_bits(port) for port in range(len(self._port_bits))]
        self._asked_at = time.monotonic()

    def close(self) -> None:
        self._line.close()

    def failsafe(self) -> Failsafe | None:
        modes = self._modes.items()
        stop = [protocol.write_analog(pin, 0) for pin, mode in modes if mode is Mode.PWM]
        for port in {pin // 8 for pin, mode in modes if mode is Mode.OUTPUT}:
            stop.append(protocol.write_port(port, self._safe_bits(port)))
        # A board that is left halfway through a sysex message would swallow all that follows.
        return self._line.failsafe([bytes([protocol.END_SYSEX]) + b"".join(stop)] if stop else [])

    def release(self, channel: AnyChannel) -> None:
        super().release(channel)
        self._watchers = {pin: w for pin, w in self._watchers.items() if w[0] is not channel}

    def use_output(self, owner: AnyChannel, pin: int, *, high: bool = False) -> None:
        self._take(owner, pin, Mode.OUTPUT)
        self._unsent += protocol.set_pin_mode(pin, Mode.OUTPUT)
        self._safe_high[pin] = high
        self._set_bit(pin, high)

    def use_pwm(self, owner: AnyChannel, pin: int) -> None:
        self._take(owner, pin, Mode.PWM)
        self._unsent += protocol.set_pin_mode(pin, Mode.PWM)
        self.set_level(pin, 0)

    def use_servo(self, owner: AnyChannel, pin: int, shortest: float, longest: float) -> None:
        self._take(owner, pin, Mode.SERVO)
        # The firmware starts pulsing as soon as it gets this, so it waits for the first position.
        self._servo_setups[pin] = protocol.configure_servo(pin, shortest, longest)

    def use_input(
        self, owner: AnyChannel, pin: int, on_level: Callable[[bool], None], *, pull_up: bool
    ) -> None:
        self._take(owner, pin, Mode.INPUT)
        # Until its pull-up is on the pin reads low, which would pass for a press.
        self._unsent += protocol.report_port(pin // 8, False)
        self._unsent += protocol.set_pin_mode(pin, Mode.INPUT)
        self._safe_high[pin] = pull_up
        self._set_bit(pin, pull_up)
        self._catch_up()
        self._watchers[pin] = owner, on_level
        self._unsent += protocol.report_port(pin // 8, True)

    def use_analog(self, owner: AnyChannel, channel: int) -> int:
        """Start sampling an analog input, and return its highest reading."""
        if channel not in self._analog_pins:
            known = ", ".join(map(str, self._analog_pins))
            raise ChannelError(f"this board has no analog channel {channel}. It has: {known}")
        pin = self._analog_pins[channel]
        self._take(owner, pin, Mode.ANALOG)
        self._unsent += protocol.set_pin_mode(pin, Mode.ANALOG)
        self._unsent += protocol.report_analog(channel, True)
        return self._full_scale(pin)

    def analog_value(self, channel: int) -> int | None:
        return self._analog_values.get(channel)

    def set_level(self, pin: int, level: float) -> None:
        if self._modes[pin] is Mode.PWM:
            self._unsent += protocol.write_analog(pin, round(level * self._full_scale(pin)))
        else:
            self._set_bit(pin, bool(level))

    def set_pulse(self, pin: int, seconds: float) -> None:
        # Arduino's Servo.write takes a value from 544 up as microseconds, not degrees.
        if pin in self._servo_setups:
            self._unsent_setups[pin] = self._servo_setups.pop(pin)
            self._unsent += self._unsent_setups[pin]
        self._unsent += protocol.write_analog(pin, max(544, round(seconds * 1e6)))

    def _take(self, owner: AnyChannel, pin: int, mode: Mode) -> None:
        able = [number for number, modes in enumerate(self._capabilities) if mode in modes]
        if pin not in able:
            raise ChannelError(
                f"pin {pin} of this board cannot do {mode.name}. "
                f"These can: {', '.join(map(str, able))}"
            )
        self.claim(f"pin {pin}", owner)
        self._modes[pin] = mode

    def _full_scale(self, pin: int) -> int:
        return (1 << self._capabilities[pin][self._modes[pin]]) - 1

    def _safe_bits(self, port: int) -> int:
        return sum(self._safe_high.get(8 * port + bit, False) << bit for bit in range(8))

    def _set_bit(self, pin: int, high: bool) -> None:
        port, bit = divmod(pin, 8)
        self._port_bits[port] = self._port_bits[port] & ~(1 << bit) | high << bit
        self._unsent += protocol.write_port(port, self._port_bits[port])

    def _query(self, query: Sysex, reply: Sysex, closing: threading.Event) -> bytes:
        """Ask until the board answers, since one that is starting up does not listen."""
        deadline = time.monotonic() + _BOOT_TIME
        ask_at = 0.0
        while time.monotonic() < deadline and not closing.is_set():
            if time.monotonic() >= ask_at:
                self._line.send(protocol.sysex(query))
                ask_at = time.monotonic() + 1
            for message in self._parser.feed(self._line.receive(wait=True)):
                if (message.kind, message.target) == (protocol.SYSEX, reply):
                    return message.data
        raise DeviceError(
            f"no answer from Firmata on {self._line.port}. Check the port and `baud_rate`, and "
            "upload StandardFirmata (Arduino IDE: File > Examples > Firmata)"
        )

    def _ask(self) -> None:
        self._unsent.append(protocol.VERSION)
        self.flush()
        self._asked_at, self._answered = time.monotonic(), False

    def _catch_up(self) -> None:
        """Return once the board has acted on everything sent so far."""
        while not self._answered:
            self._listen(wait=True)
        self._ask()
        while not self._answered:
            self._listen(wait=True)

    def _listen(self, *, wait: bool) -> None:
        overdue = time.monotonic() - self._asked_at > self._timeout
        messages = self._parser.feed(self._line.receive(wait=wait))
        # Firmata has no checksum, so nothing that came with garbage is believed.
        if self._parser.garbage:
            raise DeviceError(f"garbage on {self._line.port}. Check the cable and the power supply")
        for message in messages:
            self._handle(message)
        if overdue and not self._answered:
            raise DeviceError(f"the board on {self._line.port} has stopped answering")

    def _handle(self, message: Message) -> None:
        if message.kind == protocol.VERSION:
            self._answered = True
        elif message.kind == protocol.ANALOG:
            self._analog_values[message.target] = message.value
        elif message.kind == protocol.DIGITAL:
            for pin, (_, on_level) in self._watchers.items():
                if pin // 8 == message.target:
                    on_level(bool(message.value >> pin % 8 & 1))
        elif message.target == Sysex.FIRMWARE:  # Sent unasked only at start-up.
            raise DeviceError(f"the board on {self._line.port} restarted. Check its power supply")


class AnalogInput(Channel[Arduino, None, tuple[int, int]]):
    """Reports (reading, highest reading)."""

    def __init__(self, channel: int) -> None:
        super().__init__()
        self._channel = channel
        self._full_scale = 0

    def setup(self, connection: Arduino) -> None:
        self._full_scale = connection.use_analog(self, self._channel)

    def read(self, connection: Arduino) -> None:
        value = connection.analog_value(self._channel)
        if value is not None:
            self.report((value, self._full_scale))
