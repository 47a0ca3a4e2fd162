"""A camera or a video file, through OpenCV."""

import os
import stat
import sys
import threading
from typing import Any

from ..link.driver import Connection, DeviceError
from ..link.serial_line import permission_advice

_USUAL_FRAME_RATE = 30


def source_of(name: str) -> int | str:
    """A camera's index, or an absolute path, which OpenCV cannot take for a URL or a pipeline."""
    name = name or "0"
    if not name.isdecimal():
        return os.path.realpath(name)
    return f"/dev/video{int(name)}" if sys.platform == "linux" else int(name)


class Frame:
    """An image that is encoded only if somebody asks for it, and then once."""

    def __init__(self, pixels: Any) -> None:
        self.height, self.width = pixels.shape[:2]
        self._pixels = pixels
        self._jpeg: bytes | None = None
        self._lock = threading.Lock()

    def jpeg(self, quality: int) -> bytes:
        import cv2

        with self._lock:
            if self._jpeg is None:
                _, data = cv2.imencode(".jpg", self._pixels, [cv2.IMWRITE_JPEG_QUALITY, quality])
                self._jpeg = data.tobytes()
            return self._jpeg


class Capture(Connection):
    period = 0.0  # Reading a camera waits for its next frame.

    def __init__(self, source: int | str, width: int, height: int) -> None:
        import cv2

        super().__init__()
        self._source = source
        self._size = width, height
        self._is_file = isinstance(source, str) and os.path.isfile(source)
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
        return [Frame(pixels)]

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
