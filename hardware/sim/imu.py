import math

from dssp.contracts import Imu, ImuState, Vector3

from .member import Noise, Rate, Sensor
from .robot import Part

_GRAVITY = 9.81


class SimImuState(ImuState):
    rate: Rate = 10.0
    noise: Noise = 0.002


class SimImu(Sensor, Part, Imu):
    """A robot's heading, rate of turn and acceleration.

    [services.imu]
    use = "sim.imu"
    """

    state: SimImuState

    _before: tuple[float, complex] | None = None

    def sample(self) -> None:
        body, now, deviation = self.chassis.body, self.clock.now(), self.state.noise
        velocity = complex(*body.velocity)
        then, earlier = self._before or (now, velocity)
        self._before = now, velocity
        in_room = (velocity - earlier) / (now - then) if now > then else 0j
        felt = in_room * complex(math.cos(body.angle), -math.sin(body.angle))
        self.change(
            yaw=math.remainder(body.angle + self.noise(deviation), math.tau),
            angular_velocity=Vector3(z=body.angular_velocity + self.noise(deviation)),
            linear_acceleration=Vector3(
                x=felt.real + self.noise(deviation),
                y=felt.imag + self.noise(deviation),
                z=_GRAVITY + self.noise(deviation),
            ),
        )
