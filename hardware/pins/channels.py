"""How parts are driven, given any board that can set and watch pins."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial

from ..link.driver import AnyChannel, Channel, Connection


class PinBoard(Connection, ABC):
    """A board's pins. Each `use_` method raises ChannelError if the pin cannot do that job."""

    @abstractmethod
    def use_output(self, owner: AnyChannel, pin: int, *, high: bool = False) -> None: ...

    @abstractmethod
    def use_pwm(self, owner: AnyChannel, pin: int) -> None: ...

    @abstractmethod
    def use_servo(self, owner: AnyChannel, pin: int, shortest: float, longest: float) -> None:
        """Prepare for pulses in this range of seconds, but send none until `set_pulse`."""

    @abstractmethod
    def use_input(
        self, owner: AnyChannel, pin: int, on_level: Callable[[bool], None], *, pull_up: bool
    ) -> None:
        """Call `on_level` with the pin's level, soon and then at every change."""

    @abstractmethod
    def set_level(self, pin: int, level: float) -> None:
        """Set an output to 0 or 1, or a PWM pin to a duty cycle between them."""

    @abstractmethod
    def set_pulse(self, pin: int, seconds: float) -> None: ...


class HBridge(Channel[PinBoard, float, None]):
    """A motor driver. The speed goes on `pwm` if that is wired, else on the direction pins."""

    def __init__(self, forward: int | None, backward: int | None, pwm: int | None) -> None:
        super().__init__()
        self._pwm = pwm
        self._directions = {
            pin: sign for pin, sign in ((forward, 1), (backward, -1)) if pin is not None
        }
        self._power = 0.0

    def setup(self, connection: PinBoard) -> None:
        if self._pwm is not None:
            connection.use_pwm(self, self._pwm)
        for pin in self._directions:
            (connection.use_pwm if self._pwm is None else connection.use_output)(self, pin)
        self._power = 0.0

    def write(self, connection: PinBoard, output: float) -> None:
        # Through zero, so that both sides of the bridge are never on together.
        if output * self._power <= 0:
            self.write_safe(connection)
        self._power = output
        for pin, sign in self._directions.items():
            if output * sign > 0:
                connection.set_level(pin, abs(output) if self._pwm is None else 1)
        if self._pwm is not None and output:
            connection.set_level(self._pwm, abs(output))

    def write_safe(self, connection: PinBoard) -> None:
        self._power = 0.0
        for pin in (self._pwm, *self._directions):
            if pin is not None:
                connection.set_level(pin, 0)


class HobbyServo(Channel[PinBoard, float, None]):
    """Takes a pulse width, in seconds. It gets no pulses until the first, and holds the last."""

    def __init__(self, pin: int, shortest: float, longest: float) -> None:
        super().__init__()
        self._pin = pin
        self._range = shortest, longest
        self._pulse: float | None = None

    def setup(self, connection: PinBoard) -> None:
        connection.use_servo(self, self._pin, *self._range)
        if self._pulse is not None:
            self.write(connection, self._pulse)

    def write(self, connection: PinBoard, output: float) -> None:
        self._pulse = output
        connection.set_pulse(self._pin, output)


class DigitalPins(Channel[PinBoard, tuple[int, bool], Mapping[int, bool]]):
    """Inputs and outputs. Takes (pin, level), and reports the level of every input."""

    backlog = 256  # A short press or pulse counts, so changes do not replace one another.

    def __init__(self, pull_ups: Mapping[int, bool], safe_levels: Mapping[int, bool]) -> None:
        super().__init__()
        self._pull_ups = pull_ups
        self._safe_levels = safe_levels
        self._levels: dict[int, bool] = {}

    def setup(self, connection: PinBoard) -> None:
        self._levels = {}
        for pin, high in self._safe_levels.items():
            connection.use_output(self, pin, high=high)
        for pin, pull_up in self._pull_ups.items():
            connection.use_input(self, pin, partial(self._on_level, pin), pull_up=pull_up)

    def write(self, connection: PinBoard, output: tuple[int, bool]) -> None:
        connection.set_level(*output)

    def write_safe(self, connection: PinBoard) -> None:
        for pin, high in self._safe_levels.items():
            connection.set_level(pin, high)

    def read(self, connection: PinBoard) -> None:
        self._report_levels()

    def _on_level(self, pin: int, high: bool) -> None:
        self._levels[pin] = high
        self._report_levels()

    def _report_levels(self) -> None:
        if self.ready and len(self._levels) == len(self._pull_ups):
            self.report(dict(self._levels))
