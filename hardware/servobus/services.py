"""The states and services of bus servos. Each maker adds its SDK and its control table."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import dssp
from dssp import Field
from dssp.contracts import Joint, JointState, MotorState

from ..link.services import LinkedActuator, LinkedMotor, LinkSharer, PollPeriod, SerialPort, Timeout
from .channels import Servo, ServoJoint, ServoWheel

ServoId = Annotated[int, Field(ge=0, le=252, doc="The servo's ID on its bus")]


class BusState(dssp.DeviceState):
    port: SerialPort
    poll_period: PollPeriod = 0.02
    timeout: Timeout = 0.05


class OnBus(LinkSharer):
    _servo_class: ClassVar[type[Servo]]

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        return {f"servo {state.id} of {partners.get('bus')}": "id"}


class BusJointState(JointState):
    id: ServoId
    center: Annotated[
        int, Field(ge=-32767, le=32767, doc="The servo's reading at 0 rad; 4096 make a turn")
    ] = 2048
    reverse: Annotated[bool, Field(doc="Count angles the other way")] = False


class BusJoint(OnBus, LinkedActuator, Joint):
    state: BusJointState
    measures = True

    def _make_channel(self) -> ServoJoint:
        state, servo = self.state, self._servo_class(self.state.id)
        return ServoJoint(servo, state, center=state.center, reverse=state.reverse)

    async def apply_position(self, position: float) -> None:
        self._send((position, self.state))


class BusMotorState(MotorState):
    id: ServoId
    top_speed: Annotated[
        float, Field(unit="rad/s", gt=0, le=1000, doc="At full power, if the servo allows it")
    ] = 5.0


class BusMotor(OnBus, LinkedMotor):
    state: BusMotorState

    def _make_channel(self) -> ServoWheel:
        return ServoWheel(self._servo_class(self.state.id), self.state.top_speed)
