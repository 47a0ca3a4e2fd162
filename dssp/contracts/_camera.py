import functools
import inspect
from datetime import UTC, datetime
from typing import Annotated, ClassVar

import dssp
from dssp import Field

from ._frames import Frames, Image, Pixels
from ._geometry import ImageSize, Pose

_CONTRACT = "http://schemas.microsoft.com/robotics/2006/05/webcamservice.html"


class WebCamState(dssp.DeviceState, namespace=_CONTRACT):
    camera_device_name: str = ""
    pose: Pose = Pose()
    image_size: ImageSize = ImageSize()
    view_angle: Annotated[float, Field(unit="rad", ge=0, doc="Horizontal; 0 if unknown")] = 0.0
    last_frame_update: Annotated[datetime | None, Field(live=True)] = None


class QueryFrame(dssp.Query[dssp.Media], element="QueryFrameRequest"):
    """The newest frame, as a JPEG image."""


class QueryImage(dssp.Query[Image]):
    """The newest frame, as pixels."""

    after: Annotated[int | None, Field(doc="Wait for a frame with a higher number")] = None

    _gives_way: ClassVar[bool] = True  # to an implementation's own message of this name


class Camera(dssp.Device[WebCamState]):
    """A camera. Frames stay out of the state, which only says when the last one came.

    An implementation calls `report` for each new frame, and provides `rgb_pixels`, `jpeg` or both.
    Each must pick its frame before it first awaits. The one left out is derived from the other.
    """

    contract = _CONTRACT

    async def rgb_pixels(self) -> Pixels:
        """The newest frame, or a Fault: height by width by 3, uint8. It is shared without a copy,
        so never write to it again.
        """
        return (await self._dssp_frames.image()).pixels

    async def jpeg(self) -> bytes:
        """Encode the newest frame, or raise a Fault."""
        if not _has_pixels(type(self)):
            raise NotImplementedError("a camera must define rgb_pixels() or jpeg()")
        return await self._dssp_frames.jpeg()

    def report(self, width: int, height: int, *, age: float = 0.0) -> None:
        """Publish that a frame of this size has come, which was taken `age` seconds ago."""
        taken = self.clock.time() - age
        when = datetime.fromtimestamp(taken, UTC)
        self._dssp_frames.add(taken)
        self.change(image_size=ImageSize(x=width, y=height), last_frame_update=when)

    def mark_failed(self, error: str) -> None:
        super().mark_failed(error)
        self._dssp_frames.wake()

    @functools.cached_property
    def _dssp_frames(self) -> Frames:
        if _has_pixels(cls := type(self)):
            return Frames(self, lambda: cls.rgb_pixels(self), self.__check, reads_jpeg=False)
        return Frames(self, lambda: self.jpeg(), self.__check, reads_jpeg=True)

    def __check(self) -> None:
        if self.state.health != "ok":
            raise dssp.Unreachable(f"{self.name} has no fresh frame: {self.state.error}")

    @dssp.on
    async def query_frame(self, request: QueryFrame) -> dssp.Media:
        self.__check()
        return dssp.Media(content_type="image/jpeg", data=await self.jpeg())

    @dssp.on
    async def __query_image(self, request: QueryImage) -> Image:
        return await self._dssp_frames.image(request.after)


def _has_pixels(cls: type[Camera]) -> bool:
    """A camera that gives only JPEGs may use the name for something else."""
    return cls.rgb_pixels is not Camera.rgb_pixels and inspect.iscoroutinefunction(cls.rgb_pixels)
