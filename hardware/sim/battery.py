from typing import Annotated

import dssp
from dssp import Field
from dssp.contracts import Battery, BatteryState

from .member import Rate, Sensor
from .robot import Part

_Watts = Annotated[float, Field(unit="W", ge=0, le=1e6)]


class SimBatteryState(BatteryState):
    capacity: Annotated[float, Field(unit="Wh", gt=0)] = 100.0
    idle_draw: _Watts = 1.0
    motor_draw: Annotated[_Watts, Field(doc="Of each motor at full power")] = 8.0
    rate: Rate = 1.0


class Recharge(dssp.Update):
    """Fill the battery."""


class SimBattery(Sensor, Part, Battery):
    """Runs down as its robot's motors work. When it is empty they stop.

    [services.battery]
    use = "sim.battery"
    state.capacity = 20
    """

    state: SimBatteryState

    _sampled: float | None = None

    def leave(self) -> None:
        self.chassis.set_powered(True)

    def sample(self) -> None:
        state, chassis, now = self.state, self.chassis, self.clock.now()
        hours = 0.0 if self._sampled is None else (now - self._sampled) / 3600
        self._sampled = now
        load = sum(abs(shaft.power) for shaft in chassis.shafts.values())
        used = (state.idle_draw + state.motor_draw * load) * hours
        percent = max(0.0, state.percent_battery_power - 100 * used / state.capacity)
        if chassis.powered and not percent:
            self.log.warning("the battery is empty and the motors have stopped: send Recharge")
        chassis.set_powered(percent > 0)
        self.change(percent_battery_power=percent)

    @dssp.on
    async def recharge(self, request: Recharge) -> None:
        self.chassis.set_powered(True)
        self.change(percent_battery_power=100.0)
