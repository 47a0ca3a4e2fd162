from typing import Annotated

import dssp
from dssp import Field

from ._geometry import Pose

MOTOR = "http://schemas.microsoft.com/robotics/2006/05/motor.html"

Power = Annotated[float, Field(ge=-1, le=1, doc="-1 is full reverse, 1 full ahead")]
CurrentPower = Annotated[float, Field(ge=-1, le=1, live=True, doc="The power last commanded")]
MaxPower = Annotated[float, Field(ge=0, le=1, doc="Commands are held to this, in both directions")]


class MotorState(dssp.ActuatorState, namespace=MOTOR):
    name: str = ""
    hardware_identifier: int = 0
    current_power: CurrentPower = 0.0
    power_scaling_factor: Annotated[
        float, Field(ge=0, doc="Scales the output down; above 1 it has no effect")
    ] = 1.0
    reverse_polarity: bool = False
    pose: Pose = Pose()
    max_power: MaxPower = 1.0


class SetMotorPower(dssp.Command, element="SetMotorPowerRequest"):
    """Run at this power until the next command, or until the command lapses."""

    target_power: Power

    def moves(self) -> bool:
        return self.target_power != 0


class Motor(dssp.Actuator[MotorState]):
    """A motor that takes a power from -1 to 1.

    An implementation provides `apply_power` and `make_safe`.
    """

    contract = MOTOR

    async def apply_power(self, power: float) -> None:
        """Set the output, or raise a Fault. Limit, scaling and polarity are already in `power`."""
        raise NotImplementedError

    @dssp.on
    async def set_motor_power(self, request: SetMotorPower) -> None:
        state = self.state
        power = max(-state.max_power, min(state.max_power, request.target_power))
        # MRDS files give the factor in device units (100, 127), where our outputs end at 1.
        output = power * min(state.power_scaling_factor, 1.0)
        await self.apply_power(-output if state.reverse_polarity and output else output)
        self.change(current_power=power)

    def on_halt(self) -> None:
        self.change(current_power=0.0)
