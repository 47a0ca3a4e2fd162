"""A camera's picture, with one ray for each column. Import this module off the event loop."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from .outlines import Sight
from .rays import Fan, Floats

_SKY, _FLOOR = 0xDFE7F2, 0x5C6370
_WALL_HEIGHT = 0.5
_HALF_LIGHT = 8.0  # the distance at which a color is half as bright


@functools.lru_cache(maxsize=32)
def _columns(width: int, focal: float) -> tuple[Fan, Floats]:
    """The rays, and the depth that each gains for a metre of its length."""
    angles = np.arctan2((width - 1) / 2 - np.arange(width), focal)
    return Fan(angles), np.cos(angles)


def _rgb(colors: NDArray[np.intp] | int) -> NDArray[np.uint8]:
    return np.array(np.asarray(colors)[..., None] >> (16, 8, 0) & 0xFF, np.uint8)


def draw(sight: Sight, width: int, height: int, view_angle: float) -> NDArray[np.uint8]:
    """Height by width by 3, in RGB."""
    focal = width / 2 / math.tan(view_angle / 2)
    fan, forward = _columns(width, focal)
    distances, colors = fan.cast(sight)
    shades = (_rgb(colors) / (1 + distances / _HALF_LIGHT)[:, None]).astype(np.uint8)
    half_heights = focal * _WALL_HEIGHT / 2 / np.maximum(distances * forward, 0.01)
    # Rows are handled as flat bytes, since numpy is slow along an axis of only three.
    reaches = np.minimum(np.ceil(half_heights), height).astype(np.int16).repeat(3)
    from_horizon = np.abs(np.arange(height) - (height - 1) / 2).astype(np.int16)
    pixels = np.empty((height, 3 * width), np.uint8)
    pixels[: height // 2] = np.tile(_rgb(_SKY), width)
    pixels[height // 2 :] = np.tile(_rgb(_FLOOR), width)
    np.copyto(pixels, shades.ravel(), where=from_horizon[:, None] < reaches)
    return pixels.reshape(height, width, 3)
