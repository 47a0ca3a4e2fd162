"""Generic devices. A behaviour written against these runs on the simulator and on a robot.

An implementation subclasses its contract, which already validates, limits and publishes, so
that it has only the device left to talk to. Each file is one contract: its state, its messages and
its class. Drive and Joint have the first two in `_*_types.py`, and their loops in `_control/`.
"""

from ._analog_sensor import AnalogSensor, AnalogSensorState
from ._battery import Battery, BatteryState
from ._camera import Camera, QueryFrame, QueryImage, WebCamState
from ._contact_sensors import (
    ContactSensor,
    ContactSensorArrayState,
    ContactSensors,
    ContactSensorState,
)
from ._drive import Drive
from ._drive_types import (
    AllStop,
    DriveDifferentialTwoWheelState,
    DriveDistance,
    EnableDrive,
    RotateDegrees,
    SetDrivePower,
    SetDriveSpeed,
    WheelEncoderState,
    WheelMotorState,
    WheelState,
)
from ._encoder import Encoder, EncoderState, ResetCounter, UpdateTickCount
from ._frames import Image
from ._geometry import ImageSize, Pose, Quaternion, Vector3
from ._gps import Gps, GpsState
from ._imu import Imu, ImuState
from ._joint import Joint
from ._joint_types import JointState, MoveJoint
from ._laser_scanner import LaserScanner, LaserScannerState
from ._motor import Motor, MotorState, SetMotorPower
from ._odometry import Odometry, OdometryState, SetPose
from ._pins import GpioPinArrayState, GpioPinState, Pins, SetPin
from ._sonar import Sonar, SonarState

__all__ = [
    "AllStop",
    "AnalogSensor",
    "AnalogSensorState",
    "Battery",
    "BatteryState",
    "Camera",
    "ContactSensor",
    "ContactSensorArrayState",
    "ContactSensorState",
    "ContactSensors",
    "Drive",
    "DriveDifferentialTwoWheelState",
    "DriveDistance",
    "EnableDrive",
    "Encoder",
    "EncoderState",
    "GpioPinArrayState",
    "GpioPinState",
    "Gps",
    "GpsState",
    "Image",
    "ImageSize",
    "Imu",
    "ImuState",
    "Joint",
    "JointState",
    "LaserScanner",
    "LaserScannerState",
    "Motor",
    "MotorState",
    "MoveJoint",
    "Odometry",
    "OdometryState",
    "Pins",
    "Pose",
    "Quaternion",
    "QueryFrame",
    "QueryImage",
    "ResetCounter",
    "RotateDegrees",
    "SetDrivePower",
    "SetDriveSpeed",
    "SetMotorPower",
    "SetPin",
    "SetPose",
    "Sonar",
    "SonarState",
    "UpdateTickCount",
    "Vector3",
    "WebCamState",
    "WheelEncoderState",
    "WheelMotorState",
    "WheelState",
]
