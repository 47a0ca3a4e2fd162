import io
import math
from typing import Annotated

from dssp import Field
from dssp.contracts import Camera, ImageSize, WebCamState

from .member import Rate, Sensor
from .robot import Part

_SKY, _FLOOR = "#dfe7f2", "#5c6370"
_WALL_HEIGHT = 0.5
_FARTHEST = 100.0
_MOST_RAYS = 320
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

    A frame is drawn only when someone asks for it.
    """

    state: SimCameraState

    def sample(self) -> None:
        size, usual = self.state.image_size, ImageSize()
        self.report(size.x or usual.x, size.y or usual.y)

    async def jpeg(self) -> bytes:
        from PIL import Image, ImageColor, ImageDraw

        state = self.state
        width, height = state.image_size.x, state.image_size.y
        focal = width / 2 / math.tan((state.view_angle or SimCameraState().view_angle) / 2)
        band = math.ceil(width / _MOST_RAYS)
        columns = range(0, width, band)
        angles = [math.atan2(width / 2 - column - band / 2, focal) for column in columns]
        hits = self.chassis.cast(state.pose, angles, _FARTHEST)
        image = Image.new("RGB", (width, height), _SKY)
        draw = ImageDraw.Draw(image)
        draw.rectangle((0, height // 2, width, height), _FLOOR)
        for column, angle, (distance, color) in zip(columns, angles, hits, strict=True):
            if color:
                depth = max(0.01, distance * math.cos(angle))
                top = (height - min(height, focal * _WALL_HEIGHT / depth)) / 2
                shade = tuple(int(part / (1 + distance / 8)) for part in ImageColor.getrgb(color))
                draw.rectangle((column, top, column + band - 1, height - top), shade)
        encoded = io.BytesIO()
        image.save(encoded, "JPEG", quality=80)
        return encoded.getvalue()
