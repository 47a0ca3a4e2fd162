"""Cameras that OpenCV can open, which `driver.py` reads."""

import asyncio
import time
from collections.abc import Mapping
from typing import Annotated, Any

from dssp import Field
from dssp.contracts import Camera, WebCamState

from ..link.services import LinkOwner, Timeout
from .driver import Capture, Frame, source_of


class OpencvCameraState(WebCamState):
    jpeg_quality: Annotated[int, Field(ge=1, le=100)] = 85
    timeout: Timeout = 2.0


class OpencvCamera(LinkOwner, Camera):
    """A USB camera, by its index or its path; or a video file, played in a loop.

    [services.camera]
    use = "opencv.camera"
    state = { camera_device_name = "/dev/video0", image_size = { x = 640, y = 480 } }
    """

    state: OpencvCameraState
    _extra = "opencv"
    _libraries = ("cv2",)

    _frame: Frame | None = None
    _frame_at = 0.0

    @classmethod
    def claims(cls, state: Any, partners: Mapping[str, Any]) -> Mapping[str, str]:
        source = source_of(state.camera_device_name)
        shareable = isinstance(source, str) and not source.startswith("/dev/video")
        return {} if shareable else {f"camera {source}": "camera_device_name"}

    def _connect(self) -> Capture:
        size = self.state.image_size
        return Capture(source_of(self.state.camera_device_name), size.x, size.y)

    def _receive(self, reading: Frame) -> None:
        self._frame, self._frame_at = reading, time.monotonic()
        self.report(reading.width, reading.height)

    async def run(self) -> None:
        # While a camera hangs, so does its thread, which cannot say so.
        timeout = self.state.timeout
        while True:
            await self.clock.sleep(timeout / 2)
            if self.state.health == "ok" and time.monotonic() - self._frame_at > timeout:
                self.mark_failed(f"no frame for {timeout:g} s")

    async def jpeg(self) -> bytes:
        assert self._frame is not None  # Until there is one, the camera counts as failed.
        return await asyncio.to_thread(self._frame.jpeg, self.state.jpeg_quality)
