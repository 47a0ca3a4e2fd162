from typing import TYPE_CHECKING, Annotated

from dssp import Field
from dssp.contracts import Camera, ImageSize, WebCamState

from .member import Rate, Sensor
from .outlines import Sight
from .robot import Part

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

_LARGEST = 2048


class SimCameraState(WebCamState):
    view_angle: Annotated[float, Field(unit="rad", ge=0, le=3, doc="Horizontal")] = 1.2
    rate: Rate = 10.0

    def __post_init__(self) -> None:
        if not all(0 <= side <= _LARGEST for side in (self.image_size.x, self.image_size.y)):
            raise ValueError(f"each side of image_size must be from 1 to {_LARGEST} pixels")


class SimCamera(Sensor, Part, Camera):
    """What a robot sees: walls, posts and other robots in their colors, darker with distance.

        [services.camera]
        use = "sim.camera"

    A frame is drawn only when someone asks for it, as the world was when it was taken.
    """

    state: SimCameraState
    _sight: Sight

    def sample(self) -> None:
        size, usual = self.state.image_size, ImageSize()
        self._sight = self.chassis.sight(self.state.pose)
        self.report(size.x or usual.x, size.y or usual.y)

    async def rgb_pixels(self) -> "NDArray[np.uint8]":
        return await self.clock.run_in_executor(None, _draw, self._sight, self.state)


def _draw(sight: Sight, state: SimCameraState) -> "NDArray[np.uint8]":
    from .drawing import draw

    size = state.image_size
    return draw(sight, size.x, size.y, state.view_angle or SimCameraState().view_angle)
