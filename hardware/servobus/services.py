"""The states and services of bus servos. Each maker adds its SDK and its control table."""

from collections.abc import Mapping
from typing import Annotated, Any

import dssp
from dssp import Field
from dssp.contracts import Joint, JointState, MotorState

from ..link.driver import AnyChannel
from ..link.services import LinkedMotor, LinkSharer, PollPeriod, SerialPort, Timeout
from .channels import Servo, ServoJoint, ServoWheel, Setpoint

ServoId = Annotated[int, Field(ge=0, le=252, doc="The servo's ID on its bus")]


class BusState(dssp.DeviceState):
    port: SerialPort
    poll_period: PollPeriod = 0.02
    timeout: Timeout = 0.05


class OnBus(LinkSharer):
    def _servo(self) -> Servo:
        raise NotImplementedError

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        return {f"servo {state.id} of {partners.get('bus')}": "id"}


class BusJointState(JointState):
    id: ServoId
    center: Annotated[
        int, Field(ge=-32767, le=32767, doc="The servo's reading at 0 rad; 4096 make a turn")
    ] = 2048
    reverse: Annotated[bool, Field(doc="Count angles the other way")] = False


class BusJoint(OnBus, Joint):
    state: BusJointState
    measures = True

    def _make_channel(self) -> AnyChannel:
        state = self.state
        return ServoJoint(
            self._servo(),
            center=state.center,
            reverse=state.reverse,
            max_speed=min(state.max_speed, 1000.0),
            passive=state.passive,
        )

    def _receive(self, reading: float) -> None:
        self.report(reading)

    async def apply_position(self, position: float) -> None:
        state = self.state
        self._send(Setpoint(position, state.min_position, state.max_position, state.tolerance))

    def make_safe(self) -> None:
        self._rest()


class BusMotorState(MotorState):
    id: ServoId
    top_speed: Annotated[
        float, Field(unit="rad/s", gt=0, le=1000, doc="At full power, if the servo allows it")
    ] = 5.0


class BusMotor(OnBus, LinkedMotor):
    state: BusMotorState

    def _make_channel(self) -> AnyChannel:
        return ServoWheel(self._servo(), self.state.top_speed)
