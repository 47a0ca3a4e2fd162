from typing import Annotated

import dssp
from dssp import Field
from dssp.contracts import AnalogSensor, AnalogSensorState

from .mechanics import approach
from .member import Noise, Rate, Sensor
from .motor import Lag, SimMotor

_Reading = Annotated[float, Field(ge=-1e12, le=1e12)]


class SimAnalogState(AnalogSensorState):
    resting: Annotated[dssp.Writable[_Reading], Field(doc="The reading with no motor on")] = 0.0
    gain: Annotated[_Reading, Field(doc="What each motor adds at full power")] = 1.0
    lag: Lag = 1.0
    rate: Rate = 10.0
    noise: Noise = 0.0


class SimAnalog(Sensor, AnalogSensor):
    """A quantity that follows motors, such as the pressure behind pumps.

    [services.pressure]
    use = "sim.analog"
    partners = { motors = ["pump"] }
    state = { resting = 100, gain = 150, raw_measurement_range = 500 }
    """

    state: SimAnalogState
    motors: list[dssp.Partner[SimMotor]]

    _level: float | None = None

    def sample(self) -> None:
        state = self.state
        shafts = [motor.local.shaft for motor in self.motors if motor.local]
        effort = sum(shaft.speed / shaft.top_speed for shaft in shafts if shaft)
        level = state.resting if self._level is None else self._level
        target = state.resting + state.gain * effort
        self._level = approach(level, target, state.lag, 1 / state.rate)
        self.report(self._level + self.noise(state.noise))
