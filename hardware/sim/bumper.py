import math

from dssp.contracts import (
    ContactSensorArrayState,
    ContactSensors,
    ContactSensorState,
    Pose,
    Vector3,
)

from .robot import Part

_FRONT_PAIR = tuple(
    ContactSensorState(
        name=name, hardware_identifier=number, pose=Pose(position=Vector3(x=0.12, y=y))
    )
    for number, name, y in ((1, "front left", 0.12), (2, "front right", -0.12))
)
_HALF_ARC = math.radians(60)


class SimBumper(Part, ContactSensors):
    """Switches around a robot's rim; by default a front left and a front right one.

        [services.bumper]
        use = "sim.bumper"
        state.sensors = [{ name = "rear", pose.position.x = -0.17 }]

    A switch feels a touch within 60 degrees of the direction in which its position lies.
    """

    state: ContactSensorArrayState

    def join(self) -> None:
        if not self.state.sensors:
            self.change(sensors=_FRONT_PAIR)
        self.observe()

    def observe(self) -> None:
        contacts = self.chassis.contacts()
        self.report([_touches(sensor.pose.position, contacts) for sensor in self.state.sensors])


def _touches(position: Vector3, contacts: list[float]) -> bool:
    bearing = math.atan2(position.y, position.x)
    return any(abs(math.remainder(each - bearing, math.tau)) <= _HALF_ARC for each in contacts)
