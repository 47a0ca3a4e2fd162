"""Cameras and video files, through OpenCV."""

import asyncio
import os
import stat
import sys
import threading
import time
from collections.abc import Mapping
from typing import Annotated, Any

from dssp import Field
from dssp.contracts import Camera, WebCamState

from ..link.driver import Connection, DeviceError
from ..link.serial_line import permission_advice
from ..link.services import LinkOwner, Timeout

_USUAL_FRAME_RATE = 30
_LONGEST_QUEUED = 5.0


class OpencvCameraState(WebCamState):
    jpeg_quality: Annotated[int, Field(ge=1, le=100)] = 85
    timeout: Timeout = 2.0


def source_of(name: str) -> int | str:
    """A camera's index, or an absolute path, which OpenCV cannot take for a URL or a pipeline."""
    name = name or "0"
    if not name.isdecimal():
        return os.path.realpath(name)
    return f"/dev/video{int(name)}" if sys.platform == "linux" else int(name)


class Frame:
    """An image that is converted only if somebody asks for it. `taken` is a monotonic time."""

    def __init__(self, pixels: Any, taken: float) -> None:
        self.taken = taken
        self.height, self.width = pixels.shape[:2]
        self._pixels = pixels
        self._jpeg: bytes | None = None
        self._lock = threading.Lock()

    def rgb(self) -> Any:
        import cv2

        return cv2.cvtColor(self._pixels, cv2.COLOR_BGR2RGB)

    def jpeg(self, quality: int) -> bytes:
        import cv2

        with self._lock:
            if self._jpeg is None:
                _, data = cv2.imencode(".jpg", self._pixels, [cv2.IMWRITE_JPEG_QUALITY, quality])
                self._jpeg = data.tobytes()
            return self._jpeg


class Capture(Connection):
    period = 0.0  # Reading a camera waits for its next frame.

    def __init__(self, state: OpencvCameraState) -> None:
        import cv2

        super().__init__()
        self._source = source_of(state.camera_device_name)
        self._size = state.image_size.x, state.image_size.y
        self._is_file = isinstance(self._source, str) and os.path.isfile(self._source)
        self._capture = cv2.VideoCapture()

    def open(self, closing: threading.Event) -> None:
        import cv2

        if isinstance(self._source, str):
            _check_path(self._source)
        v4l2 = sys.platform == "linux" and not self._is_file
        if not self._capture.open(self._source, cv2.CAP_V4L2 if v4l2 else cv2.CAP_ANY):
            raise DeviceError(
                f"OpenCV cannot read {self._source}: it is in use, or is neither a camera nor a "
                "video. `dssp devices` lists the cameras"
            )
        if self._is_file:
            rate = self._capture.get(cv2.CAP_PROP_FPS)
            self.period = 1 / (rate if 1 <= rate <= 240 else _USUAL_FRAME_RATE)
        elif all(self._size):
            self._capture.set(cv2.CAP_PROP_FRAME_WIDTH, self._size[0])
            self._capture.set(cv2.CAP_PROP_FRAME_HEIGHT, self._size[1])

    def readings(self) -> list[Frame]:
        found, pixels = self._capture.read()
        if not found and self._is_file:  # A video plays in a loop.
            self.open(threading.Event())
            found, pixels = self._capture.read()
        if not found:
            raise DeviceError(f"{self._source} gives no frames; is it unplugged?")
        return [Frame(pixels, self._taken())]

    def _taken(self) -> float:
        """When the driver filled the buffer just read, which may have waited in its queue."""
        import cv2

        now = time.monotonic()
        stamp = self._capture.get(cv2.CAP_PROP_POS_MSEC) / 1000
        # V4L2 stamps its buffers on the monotonic clock. Others count from their own start.
        return stamp if not self._is_file and 0 <= now - stamp < _LONGEST_QUEUED else now

    def close(self) -> None:
        self._capture.release()


def _check_path(path: str) -> None:
    if not os.path.exists(path):
        raise DeviceError(
            f"there is no camera or video file {path}. Plug the camera in, or set "
            "`camera_device_name` to one that `dssp devices` lists"
        )
    if not os.access(path, os.R_OK | (os.W_OK if stat.S_ISCHR(os.stat(path).st_mode) else 0)):
        raise DeviceError(f"no permission to open {path}. {permission_advice(path)}")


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
        return Capture(self.state)

    def _receive(self, reading: Frame) -> None:
        self._frame, self._frame_at = reading, time.monotonic()
        self.report(reading.width, reading.height, age=self._frame_at - reading.taken)

    async def run(self) -> None:
        # While a camera hangs, so does its thread, which cannot say so.
        timeout = self.state.timeout
        while True:
            await self.clock.sleep(timeout / 2)
            if self.state.health == "ok" and time.monotonic() - self._frame_at > timeout:
                self.mark_failed(f"no frame for {timeout:g} s")

    async def rgb_pixels(self) -> Any:
        assert self._frame is not None  # Until there is one, the camera counts as failed.
        return await asyncio.to_thread(self._frame.rgb)

    async def jpeg(self) -> bytes:
        assert self._frame is not None
        return await asyncio.to_thread(self._frame.jpeg, self.state.jpeg_quality)
