"""The layout of a recording. docs/how-to/record.md describes it for other tools."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ..core.model.faults import Fault

# A recording begins as version 1, and says that it is 2 before its first binary channel.
JSON_VERSION, VERSION = 1, 2
METADATA = "dssp"  # the first record after the header: {"format": JSON_VERSION}
BINARY_SUFFIX = ":binary"
FRAME_SUFFIX = ":QueryFrame"
MOST_SPEED = 1e6

# The shape that MCAP viewers show as video.
FRAME_SCHEMA_NAME = "foxglove.CompressedImage"
FRAME_SCHEMA = {
    "type": "object",
    "properties": {
        "timestamp": {
            "type": "object",
            "properties": {"sec": {"type": "integer"}, "nsec": {"type": "integer"}},
        },
        "frame_id": {"type": "string"},
        "data": {"type": "string", "contentEncoding": "base64"},
        "format": {"type": "string"},
    },
}


class RecordingError(Fault):
    """A recording that cannot be written, read or replayed."""


class Track(NamedTuple):
    """One recorded service."""

    name: str
    contracts: tuple[str, ...]  # its own, then every other that it implements
    schema: Mapping[str, Any]  # of its state


def require_mcap() -> None:
    try:
        import mcap  # noqa: F401
    except ImportError:
        raise RecordingError(
            'recordings need the mcap library. In the project\'s folder: pip install ".[record]"'
        ) from None
