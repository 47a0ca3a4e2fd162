"""A Raspberry Pi's header, through gpiozero. Pins have their BCM numbers."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from ..link import freezes
from ..link.driver import AnyChannel, Channel, ChannelError, DeviceError
from ..link.failsafe import Failsafe, Levels
from ..pins.channels import PinBoard

_SERVO_FREQUENCY = 50
_SPEED_OF_SOUND = 343.0
_LONGEST_ECHO = 0.04
_SONAR_TIMEOUT = 1.0

# gpiozero chooses its pin factory on first use, and reserves pins, with no lock across the two.
_opening = threading.Lock()
# One sonar would hear another's ping.
_pinging = threading.Lock()
# Servos whose service has stopped. They pulse on until their pin is wanted, or they would go limp.
_holding: dict[int, Any] = {}


def _is_on_lgpio() -> bool:
    """Directly, or through the rpi-lgpio package, which stands in for RPi.GPIO."""
    import gpiozero

    factory = type(gpiozero.Device.pin_factory).__name__
    return factory == "LGPIOFactory" or (factory == "RPiGPIOFactory" and "lgpio" in sys.modules)


class Header(PinBoard):
    """The pins of one service."""

    def __init__(self, period: float) -> None:
        super().__init__()
        self.period = period
        self._devices: dict[int, Any] = {}
        self._servos: set[int] = set()
        self._safe_levels: dict[int, bool] = {}
        self._driven: set[int] = set()  # The outputs that are away from their safe levels.

    def open(self, closing: threading.Event) -> None:
        import gpiozero

        try:
            with _opening:
                gpiozero.Device.ensure_pin_factory()
        except (gpiozero.GPIOZeroError, ImportError, OSError) as error:
            raise DeviceError(
                f"cannot reach the GPIO pins ({error}). On a Raspberry Pi, run `pip install lgpio` "
                "and `sudo usermod -aG gpio $USER`, then log in again. Elsewhere, set "
                "GPIOZERO_PIN_FACTORY=mock and GPIOZERO_MOCK_PIN_CLASS=mockpwmpin to try it out"
            ) from error

    def close(self) -> None:
        with _opening:
            while self._devices:
                pin, device = self._devices.popitem()
                if pin in self._servos and device.value:
                    _holding[pin] = device
                else:
                    device.close()
        self._servos.clear()
        self._safe_levels.clear()
        self._driven.clear()

    def recover(self) -> None:
        """The sentinel leaves a pin that it has taken as an input, so open that one afresh."""
        for pin, high in tuple(self._safe_levels.items()):
            device = self._devices[pin]
            if device.pin.function != "output":
                with _opening:
                    device.close()
                self.use(type(device).__name__, pin, initial_value=high)

    def failsafe(self) -> Failsafe | None:
        if not self._safe_levels:
            return None
        return Levels(dict(self._safe_levels), bool(self._driven), _is_on_lgpio())

    def release(self, channel: AnyChannel) -> None:
        self.close()

    def use(self, kind: str, *pins: int, **options: Any) -> Any:
        """Open a gpiozero device of this class name, until the connection closes."""
        import gpiozero

        try:
            with _opening:
                for pin in _holding.keys() & pins:
                    _holding.pop(pin).close()
                device = self._devices[pins[0]] = getattr(gpiozero, kind)(*pins, **options)
        except gpiozero.GPIOZeroError as error:
            reason = str(error) or type(error).__name__
            raise ChannelError(
                f"cannot use GPIO {' and '.join(map(str, pins))}: {reason}. "
                "Pins have their BCM numbers, which `pinout` shows"
            ) from error
        return device

    def use_output(self, owner: AnyChannel, pin: int, *, high: bool = False) -> None:
        self.use("DigitalOutputDevice", pin, initial_value=high)
        self._safe_levels[pin] = high

    def use_pwm(self, owner: AnyChannel, pin: int) -> None:
        self.use("PWMOutputDevice", pin)
        self._safe_levels[pin] = False

    def use_servo(self, owner: AnyChannel, pin: int, shortest: float, longest: float) -> None:
        with _opening:
            held = _holding.pop(pin, None)
        if held is None or held.closed:
            self.use("PWMOutputDevice", pin, frequency=_SERVO_FREQUENCY)
        else:
            self._devices[pin] = held
        self._servos.add(pin)

    def use_input(
        self, owner: AnyChannel, pin: int, on_level: Callable[[bool], None], *, pull_up: bool
    ) -> None:
        device = self.use("DigitalInputDevice", pin, pull_up=pull_up)
        # gpiozero calls a pulled-up pin active when it is low.
        device.when_activated = lambda: on_level(not pull_up)
        device.when_deactivated = lambda: on_level(pull_up)
        on_level(bool(device.pin.state))

    def set_level(self, pin: int, level: float) -> None:
        # The sentinel is told before a pin leaves its safe level, and after it has come back.
        safe = level == self._safe_levels[pin]
        if not safe:
            self._driven.add(pin)
            self._renew_failsafe()
        freezes.check()
        self._devices[pin].value = level
        if safe:
            self._driven.discard(pin)
            self._renew_failsafe()

    def set_pulse(self, pin: int, seconds: float) -> None:
        freezes.check()
        self._devices[pin].value = seconds * _SERVO_FREQUENCY


class Quadrature(Channel[Header, None, int]):
    """Reports the signed count of whole cycles of two pins."""

    def __init__(self, a: int, b: int) -> None:
        super().__init__()
        self._pins = a, b
        self._encoder: Any = None
        self._count = 0

    def setup(self, connection: Header) -> None:
        self._encoder = connection.use("RotaryEncoder", *self._pins, max_steps=0)
        self._encoder.steps = self._count

    def read(self, connection: Header) -> None:
        self._count = self._encoder.steps
        self.report(self._count)


class EchoRanger(Channel[Header, None, float]):
    """An HC-SR04. Reports metres, and infinity when the echo outlasts the sensor's range.

    gpiozero's DistanceSensor goes on giving its last value when the sensor falls silent.
    """

    def __init__(self, trigger: int, echo: int) -> None:
        super().__init__()
        self._trigger_pin = trigger
        self._echo_pin = echo
        self._trigger: Any = None
        self._echo: Any = None
        self._edges: list[Any] = []
        self._fell = threading.Event()
        self._heard_at = 0.0

    def setup(self, connection: Header) -> None:
        # It stays out of the failsafe: a ping moves nothing, so is no reason to kill a frozen node.
        self._trigger = connection.use("DigitalOutputDevice", self._trigger_pin)
        self._echo = connection.use("InputDevice", self._echo_pin)
        self._echo.pin.edges = "both"
        self._echo.pin.when_changed = self._on_edge
        self._heard_at = time.monotonic()

    def read(self, connection: Header) -> None:
        edges = self._ping()
        freezes.check()  # An echo that a freeze cut short would read as nothing in range.
        if len(edges) > 1:
            seconds = self._echo.pin_factory.ticks_diff(edges[1], edges[0])
            self.report(seconds * _SPEED_OF_SOUND / 2)
        elif edges:
            self.report(float("inf"))
        if edges:
            self._heard_at = time.monotonic()
        elif time.monotonic() - self._heard_at > _SONAR_TIMEOUT:
            raise ChannelError(
                f"no echo pulse on GPIO {self._echo_pin}. Check the sensor's wiring and power"
            )

    def _ping(self) -> list[Any]:
        with _pinging:
            self._edges = []
            self._fell.clear()
            self._trigger.on()
            time.sleep(10e-6)
            self._trigger.off()
            self._fell.wait(_LONGEST_ECHO)
            return list(self._edges)

    def _on_edge(self, ticks: Any, high: int) -> None:
        if high:
            self._edges = [ticks]
        elif self._edges:
            self._edges.append(ticks)
            self._fell.set()
