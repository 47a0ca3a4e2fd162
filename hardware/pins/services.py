"""The states and services of parts on bare pins. Each board adds how to reach them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from dssp import Field
from dssp.contracts import (
    ContactSensorArrayState,
    ContactSensors,
    GpioPinArrayState,
    Joint,
    JointState,
    MotorState,
)

from ..link.services import Linked, LinkedMotor, LinkedPins
from .channels import DigitalPins, HBridge, HobbyServo

PinNumber = Annotated[int, Field(ge=0, le=127)]
PulseWidth = Annotated[float, Field(unit="s", ge=0.0004, le=0.003)]


def require_distinct(*pins: int) -> None:
    for pin in pins:
        if pins.count(pin) > 1:
            raise ValueError(f"pin {pin} is given twice")


class Wired(Linked):
    """A part that uses some of a board's pins."""

    _pin_fields: ClassVar[tuple[str, ...]] = ()
    _pin_name: ClassVar[str]  # A template, which may use {pin} and {board}.

    @classmethod
    def _pins(cls, state: Any) -> Mapping[int, str]:
        """Each pin, with the field that names it."""
        return {pin: name for name in cls._pin_fields if (pin := getattr(state, name)) is not None}

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        pins, board = cls._pins(state).items(), partners.get("board")
        return {cls._pin_name.format(pin=pin, board=board): field for pin, field in pins}


class BridgeState(MotorState):
    forward_pin: Annotated[PinNumber | None, Field(doc="High to run forward")] = None
    backward_pin: Annotated[PinNumber | None, Field(doc="High to run backward")] = None
    pwm_pin: Annotated[
        PinNumber | None, Field(doc="Carries the power. Without it the other two do")
    ] = None

    def __post_init__(self) -> None:
        given = (self.forward_pin, self.backward_pin, self.pwm_pin)
        pins = [pin for pin in given if pin is not None]
        if len(pins) < 2:
            raise ValueError("give two or three of forward_pin, backward_pin and pwm_pin")
        require_distinct(*pins)


class BridgeMotor(Wired, LinkedMotor):
    state: BridgeState
    _pin_fields = "forward_pin", "backward_pin", "pwm_pin"

    def _make_channel(self) -> HBridge:
        return HBridge(self.state.forward_pin, self.state.backward_pin, self.state.pwm_pin)


class HobbyJointState(JointState):
    pin: PinNumber
    min_pulse: Annotated[PulseWidth, Field(doc="At minus half of the travel")] = 0.001
    max_pulse: Annotated[PulseWidth, Field(doc="At plus half of the travel")] = 0.002
    travel: Annotated[float, Field(unit="rad", gt=0, le=100, doc="From min_pulse to max_pulse")] = (
        math.pi
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_pulse >= self.max_pulse:
            raise ValueError("min_pulse must be shorter than max_pulse")
        limit = self.travel / 2 + 0.01  # So that 1.57 and 1.571 both pass for a right angle.
        if not (-limit <= self.min_position and self.max_position <= limit):
            raise ValueError(
                "min_position and max_position must lie within half of the "
                f"travel: {-self.travel / 2:.3f} to {self.travel / 2:.3f} rad"
            )


class HobbyJoint(Wired, Joint):
    state: HobbyJointState
    _pin_fields = ("pin",)

    def _make_channel(self) -> HobbyServo:
        return HobbyServo(self.state.pin, self.state.min_pulse, self.state.max_pulse)

    async def apply_position(self, position: float) -> None:
        # In whole microseconds, so that no board rounds the pulse past the limits.
        angles = position, self.state.min_position, self.state.max_position
        exact, low, high = (self._pulse(angle) * 1e6 for angle in angles)
        either_side = math.floor(exact), math.ceil(exact)
        allowed = [width for width in either_side if low <= width <= high] or either_side
        self._send(min(allowed, key=lambda width: abs(width - exact)) / 1e6)

    def _pulse(self, position: float) -> float:
        state = self.state
        fraction = min(1.0, max(0.0, 0.5 + position / state.travel))
        return state.min_pulse + fraction * (state.max_pulse - state.min_pulse)


class SwitchesState(ContactSensorArrayState):
    normally_closed: Annotated[
        bool, Field(doc="Pressing opens the switch, so a broken wire reads as pressed")
    ] = False

    def __post_init__(self) -> None:
        require_distinct(*(sensor.hardware_identifier for sensor in self.sensors))


class Switches(Wired, ContactSensors):
    state: SwitchesState

    @classmethod
    def _pins(cls, state: SwitchesState) -> Mapping[int, str]:
        return {sensor.hardware_identifier: "sensors" for sensor in state.sensors}

    def _make_channel(self) -> DigitalPins:
        return DigitalPins(dict.fromkeys(self._pins(self.state), True), {})

    def _receive(self, reading: Mapping[int, bool]) -> None:
        self.report([reading[pin] == self.state.normally_closed for pin in self._pins(self.state)])


class BarePinsState(GpioPinArrayState):
    pull_up: Annotated[bool, Field(doc="Pull the inputs high")] = False


class BarePins(Wired, LinkedPins):
    state: BarePinsState

    @classmethod
    def _pins(cls, state: BarePinsState) -> Mapping[int, str]:
        return {pin.number: "pins" for pin in state.pins}

    def _make_channel(self) -> DigitalPins:
        inputs = [pin.number for pin in self.state.pins if pin.pin_direction == "In"]
        return DigitalPins(dict.fromkeys(inputs, self.state.pull_up), self.safe_levels())
