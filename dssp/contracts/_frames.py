"""A camera's frames: their numbers, those who wait for one, and the conversion of each."""

import asyncio
import contextlib
import dataclasses
import functools
import io
import itertools
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Annotated, Any, Generic, TypeVar

import dssp
from dssp import Field

from ..core.model.arrays import LazyArray, adopt

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Pixels = NDArray[np.uint8]
else:
    Pixels = LazyArray["uint8"]

T = TypeVar("T")

_POLL_SECONDS = 0.1
_MOST_AHEAD = 10_000
_JPEG_QUALITY = 80


class Image(dssp.State):
    """One frame of a camera."""

    number: Annotated[int, Field(doc="One more with each frame; higher still after a restart")]
    time: Annotated[float, Field(unit="s", doc="When it was taken, since 1970")]
    pixels: Annotated[Pixels, Field(shape=(None, None, 3), doc="Height by width by RGB")]
    compressed: Annotated[bool, Field(doc="It crossed a slow link as a JPEG")] = False


class _Shared(Generic[T]):
    """A result that is worked out once, however many ask and whoever of them gives up."""

    task: "asyncio.Task[T | Exception] | None" = None

    async def get(self, service: dssp.Service[Any], work: Callable[[], Awaitable[T]]) -> T:
        self.task = self.task or service.spawn(self._attempt(work))
        result = self.task.result() if self.task.done() else await asyncio.shield(self.task)
        if isinstance(result, Exception):
            raise result
        return result

    async def _attempt(self, work: Callable[[], Awaitable[T]]) -> T | Exception:
        try:
            return await work()
        except Exception as error:  # It fails the requests, not the camera, and is not kept.
            self.task = None
            return error


@dataclasses.dataclass
class _Frame:
    number: int
    time: float
    image: _Shared[Image] = dataclasses.field(default_factory=_Shared)
    jpeg: _Shared[bytes] = dataclasses.field(default_factory=_Shared)


class Frames:
    """Gives a camera's newest frame in either form.

    `read` fetches that frame from the camera, as pixels or as a JPEG. `check` raises if the camera
    has failed. Until the first `add`, the camera is taken to have a new frame whenever it is asked.
    """

    def __init__(
        self,
        camera: dssp.Service[Any],
        read: Callable[[], Awaitable[Any]],
        check: Callable[[], None],
        *,
        reads_jpeg: bool,
    ) -> None:
        self._camera, self._read, self._check, self._reads_jpeg = camera, read, check, reads_jpeg
        # Counting from the time in microseconds keeps the numbers rising through any restart.
        first = int(camera.clock.time() * 1e6)
        self._numbers = itertools.count(first + 1)
        self._newest = _Frame(first, 0.0)  # a placeholder, which nobody is given
        self._is_announced = False
        self._waiting: set[asyncio.Future[None]] = set()

    def add(self, time: float) -> None:
        """The camera has a new frame. From any thread."""
        self._newest = _Frame(next(self._numbers), time)
        self._is_announced = True
        self.wake()

    def wake(self) -> None:
        """Make those who wait look again. From any thread."""
        for waiter in self._waiting.copy():
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                waiter.get_loop().call_soon_threadsafe(_release, waiter)

    async def image(self, after: int | None = None) -> Image:
        self._check()
        if after is not None:
            await self._wait_for_one_after(after)
        frame = self._current()
        image = await self._image_of(frame)
        if self._reads_jpeg and self._is_announced and self._newest.number > image.number:
            # A `jpeg` method may pick its frame after an await, and so have given the newer one.
            image = await self._image_of(self._newest)
        return image

    async def jpeg(self) -> bytes:
        frame, clock = self._current(), self._camera.clock

        async def encode() -> bytes:
            return await clock.run_in_executor(None, _encode, (await self._image_of(frame)).pixels)

        return await frame.jpeg.get(self._camera, encode)

    def _current(self) -> _Frame:
        if not self._is_announced:
            self._newest = _Frame(next(self._numbers), self._camera.clock.time())
        return self._newest

    async def _wait_for_one_after(self, number: int) -> None:
        if number > self._newest.number + _MOST_AHEAD:
            number = self._newest.number  # It is from before a restart that set the clock back.
        while self._newest.number <= number:
            waiter = asyncio.get_running_loop().create_future()
            self._waiting.add(waiter)
            timer = self._camera.clock.call_later(
                _POLL_SECONDS, functools.partial(_release, waiter)
            )
            try:
                if self._newest.number <= number:  # A thread may have added one just now.
                    await waiter
            finally:
                timer.cancel()
                self._waiting.discard(waiter)
            self._check()
            self._current()

    async def _image_of(self, frame: _Frame) -> Image:
        return await frame.image.get(self._camera, lambda: self._make_image(frame))

    async def _make_image(self, frame: _Frame) -> Image:
        if self._is_announced and frame is not self._newest:  # The camera no longer has it.
            return await self._image_of(self._newest)
        name, clock = self._camera.name, self._camera.clock
        given = await self._read()
        if self._reads_jpeg:
            pixels = await clock.run_in_executor(None, _decode, name, given)
        elif _checked(name, given).flags.c_contiguous:
            pixels = adopt(given)
        else:
            pixels = await clock.run_in_executor(None, adopt, given)  # which then copies
        return Image(number=frame.number, time=frame.time, pixels=pixels)


def _release(waiter: "asyncio.Future[None]") -> None:
    if not waiter.done():
        waiter.set_result(None)


def _checked(name: str, pixels: Any) -> Any:
    shape, dtype = getattr(pixels, "shape", ()), getattr(pixels, "dtype", type(pixels).__name__)
    if shape[2:] != (3,) or 0 in shape or dtype != "uint8":
        raise dssp.ServiceFailed(
            f"{name}: rgb_pixels() must give a uint8 array of height by width by 3, "
            f"not {dtype} of shape {shape}"
        )
    return pixels


def _decode(name: str, jpeg: bytes) -> Any:
    import numpy as np
    import PIL.Image

    try:
        with PIL.Image.open(io.BytesIO(jpeg)) as opened:
            return adopt(np.asarray(opened if opened.mode == "RGB" else opened.convert("RGB")))
    except OSError as error:
        raise dssp.ServiceFailed(f"{name} gave a JPEG that cannot be decoded: {error}") from None


def _encode(pixels: Pixels) -> bytes:
    import PIL.Image

    encoded = io.BytesIO()
    PIL.Image.fromarray(pixels).save(encoded, "JPEG", quality=_JPEG_QUALITY)
    return encoded.getvalue()
