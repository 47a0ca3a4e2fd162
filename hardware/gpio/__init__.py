"""Parts wired to a Raspberry Pi's header. Pins have their BCM numbers, and take 3.3 V at most."""

from typing import Annotated, ClassVar

from dssp import Field
from dssp.contracts import Encoder, EncoderState, Sonar, SonarState

from ..link.services import LinkOwner
from ..pins.services import (
    BarePins,
    BridgeMotor,
    HobbyJoint,
    PinNumber,
    Switches,
    Wired,
    require_distinct,
)
from .driver import EchoRanger, Header, Quadrature


class _OnHeader(LinkOwner, Wired):
    _extra = "gpio"
    _libraries = ("gpiozero",)
    _pin_name = "GPIO {pin}"
    _period: ClassVar[float] = 0.5  # Outputs and edges do not wait for a poll.

    def _connect(self) -> Header:
        return Header(self._period)


class GpioMotor(_OnHeader, BridgeMotor):
    """A motor on an H-bridge. For a DRV8833 or an L9110, wire its two inputs to these pins:

    [services.left]
    use = "gpio.motor"
    state = { forward_pin = 17, backward_pin = 18 }
    """


class GpioJoint(_OnHeader, HobbyJoint):
    """A hobby servo, with its signal wire on a pin and a supply of its own.

    [services.pan]
    use = "gpio.joint"
    state = { pin = 12 }
    """


class GpioBumper(_OnHeader, Switches):
    """Switches, each between ground and the pin that its `hardware_identifier` names.

    [services.bumper]
    use = "gpio.bumper"
    state = { sensors = [{ name = "front", hardware_identifier = 4 }] }
    """


class GpioPins(_OnHeader, BarePins):
    """Digital inputs and outputs.

    [services.lamp]
    use = "gpio.pins"
    state = { pins = [{ number = 21, pin_direction = "Out" }] }
    """


class GpioEncoderState(EncoderState):
    a_pin: Annotated[PinNumber, Field(doc="Leads b_pin when turning forward")]
    b_pin: PinNumber

    def __post_init__(self) -> None:
        require_distinct(self.a_pin, self.b_pin)


class GpioEncoder(_OnHeader, Encoder):
    """A quadrature encoder, with its A and B outputs on two pins. One whole cycle is one tick.

    [services.left_encoder]
    use = "gpio.encoder"
    state = { a_pin = 5, b_pin = 6, ticks_per_revolution = 360 }
    """

    state: GpioEncoderState
    _period = 0.01
    _pin_fields = "a_pin", "b_pin"

    def _make_channel(self) -> Quadrature:
        return Quadrature(self.state.a_pin, self.state.b_pin)


class GpioSonarState(SonarState):
    trigger_pin: PinNumber
    echo_pin: PinNumber

    def __post_init__(self) -> None:
        require_distinct(self.trigger_pin, self.echo_pin)


class GpioSonar(_OnHeader, Sonar):
    """An HC-SR04. Its ECHO gives 5 V: bring it to the pin through a 330 and 470 ohm divider.

    [services.sonar]
    use = "gpio.sonar"
    state = { trigger_pin = 23, echo_pin = 24 }
    """

    state: GpioSonarState
    _period = 0.06  # Lets the last ping die away.
    _pin_fields = "trigger_pin", "echo_pin"

    def _make_channel(self) -> EchoRanger:
        return EchoRanger(self.state.trigger_pin, self.state.echo_pin)
