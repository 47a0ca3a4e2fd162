from typing import Annotated, Literal

from dssp import Field
from dssp.contracts import Motor, MotorState

from .mechanics import Shaft, side_in
from .robot import Part

Lag = Annotated[float, Field(unit="s", ge=0, le=3600, doc="To get 63% of the way")]
DEFAULT_LAG = 0.08


class SimMotorState(MotorState):
    side: Annotated[
        Literal["left", "right", "none"] | None,
        Field(doc="The wheel it turns. By default, from its name"),
    ] = None
    top_speed: Annotated[float, Field(unit="rad/s", gt=0, le=1000, doc="At full power")] = 10.0
    lag: Lag = DEFAULT_LAG


class SimMotor(Part, Motor):
    """A motor that turns a robot's wheel or, with `side = "none"`, runs free.

        [services.left]
        use = "sim.motor"

    Without a `side`, "left" or "right" in the name decides; failing that, the first two motors
    in name order are left and right.
    """

    state: SimMotorState

    shaft: Shaft | None = None

    def join(self) -> None:
        state = self.state
        side = state.side or side_in(self.name)
        self.shaft = self.shaft or Shaft(state.top_speed, state.lag, side)
        if side == "none":
            self.home.arena.free_shafts[self.name] = self.shaft
        else:
            self.chassis.fit(self.name, self.shaft)

    def leave(self) -> None:
        if self.home.arena.free_shafts.pop(self.name, None) is None:
            self.chassis.fit(self.name, None)

    async def apply_power(self, power: float) -> None:
        assert self.shaft is not None
        self.shaft.command(power)
        self.home.wake()

    def make_safe(self) -> None:
        if self.shaft is not None:
            self.shaft.command(0.0)
