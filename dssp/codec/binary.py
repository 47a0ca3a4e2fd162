"""Values as binary frames: MessagePack, followed by the bytes of any arrays in it.

An array is read where it lies in the frame, with no copy. docs/reference/binary.md has the layout.
"""

import io
import math
import struct
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
from msgspec.msgpack import Ext

from ..core.model.arrays import DTYPES, MOST_AXES, adopt
from ..core.model.faults import InvalidValue, TooLarge
from ..core.model.frozen import is_array
from ..core.model.plain import encode_extra, plain
from ..core.model.sizes import has_entries, is_large, pieces, rows_in
from .json import check_depth

MEDIA_TYPE = "application/vnd.dssp.frames"
_MARK = b"\xc1"  # which starts no MessagePack value and no UTF-8 text

_HEADER = struct.Struct("<cBBxII")  # mark, version, flags, the MessagePack's length, the frame's
_VERSION = 1
_HAS_ARRAYS, _IS_SLOW = 1, 2
_ARRAY, _PICTURE, _PIECES, _BIG_INTEGER = 1, 2, 3, 4
_SPARE_ROWS = 2**16  # in one frame, beyond two for each byte of their array
_JPEG_QUALITY = 85
_SMALLEST_PICTURE = 64 * 1024

_pack = msgspec.msgpack.Encoder().encode
_read_array = msgspec.msgpack.Decoder(tuple[str, tuple[int, ...], int, int]).decode
_read_pieces = msgspec.msgpack.Decoder(list[memoryview]).decode


def _padding(size: int) -> bytes:
    return bytes(-size % 8)


class Packed(NamedTuple):
    """A frame that is still in parts, so that its arrays are copied only as it is sent."""

    head: bytes
    arrays: list[Any]  # buffers, with their padding
    array_bytes: int
    flags: int

    @property
    def size(self) -> int:
        start = _HEADER.size + len(self.head)
        return start + -start % 8 + self.array_bytes

    def parts(self) -> list[Any]:
        header = _HEADER.pack(_MARK, _VERSION, self.flags, len(self.head), self.size)
        return [header, self.head, _padding(len(header) + len(self.head)), *self.arrays]

    def to_bytes(self) -> bytes:
        return b"".join(self.parts())

    def inside(self, key: str, **others: Any) -> "Packed":
        """The frame of a mapping that has this value under a key."""
        return self._replace(head=_pack({**others, key: msgspec.Raw(self.head)}))


class _Packer:
    def __init__(self, jpeg: bool) -> None:
        self.arrays: list[Any] = []
        self.size = self.flags = 0
        self._jpeg = jpeg

    def encode(self, value: Any, large: bool) -> bytes:
        if not large or is_array(value) or not has_entries(value):
            return msgspec.msgpack.encode(value, enc_hook=self._extra)
        self.flags |= _IS_SLOW
        runs = [self._run(run, large) for run, large in pieces(value, binary=True)]
        return _pack(Ext(_PIECES, _pack(runs)))

    def _run(self, run: Any, large: bool) -> bytes:
        if not large:
            return self.encode(run, False)
        if isinstance(run, dict):
            return _pack({key: msgspec.Raw(self.encode(item, True)) for key, item in run.items()})
        return _pack([msgspec.Raw(self.encode(run[0], True))])

    def _extra(self, value: Any) -> Any:
        if not (is_array(value) and value.ndim and value.dtype.kind in "biuf"):
            return encode_extra(value)
        dtype = _name_of(value.dtype)
        if self._jpeg and is_picture(value):
            self.flags |= _IS_SLOW
            kind, data = _PICTURE, _to_jpeg(value)
        elif value.flags.c_contiguous and value.dtype.isnative and value.size:
            kind, data = _ARRAY, value.data.cast("B")
        else:
            kind, data = _ARRAY, value.astype(dtype).tobytes()
        place = _pack((dtype, value.shape, self.size, len(data)))
        self.arrays += [data, padding := _padding(len(data))]
        self.size += len(data) + len(padding)
        self.flags |= _HAS_ARRAYS
        return Ext(kind, place)


def _name_of(dtype: Any) -> str:
    """Its `name`, which numpy works out in Python each time."""
    if dtype.kind == "b":
        return "bool"
    return {"i": "int", "u": "uint", "f": "float"}[dtype.kind] + str(min(8 * dtype.itemsize, 64))


def pack(value: Any, *, large: bool = False, jpeg: bool = False) -> Packed:
    """A value's frame. Pack one that is `large`, or with its pictures as `jpeg`, in a thread."""
    packer = _Packer(jpeg)
    try:
        head = packer.encode(value, large)
    except OverflowError:  # JSON's integers have no bound, and MessagePack's have
        packer = _Packer(jpeg)
        head = packer.encode(_with_big_integers(plain(value, arrays=True)), large)
    return Packed(head, packer.arrays, packer.size, packer.flags)


def encode(value: Any) -> bytes:
    """A value's frame, whatever its size. For a thread other than the event loop's."""
    return pack(value, large=is_large(value, binary=True)).to_bytes()


def _with_big_integers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_big_integers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_big_integers(item) for item in value]
    is_big = type(value) is int and not -(2**63) <= value < 2**64
    return Ext(_BIG_INTEGER, str(value).encode()) if is_big else value


def is_picture(array: Any) -> bool:
    """Whether an array is one that `jpeg` compresses."""
    is_rgb = array.ndim == 3 and array.shape[2] == 3 and array.dtype == "uint8"
    return bool(is_rgb and array.size >= _SMALLEST_PICTURE and max(array.shape) < 65_500)


def _to_jpeg(pixels: Any) -> bytes:
    from PIL import Image

    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=_JPEG_QUALITY)
    return file.getvalue()


def is_frame(data: bytes) -> bool:
    return data.startswith(_MARK)


def frame_size(data: bytes | bytearray, start: int = 0) -> int | None:
    """The length of the frame that starts here, or None if its header is not all there."""
    if len(data) - start < _HEADER.size:
        return None
    mark, version, _, head, size = _HEADER.unpack_from(data, start)
    if mark != _MARK or size < _HEADER.size + head:
        raise InvalidValue("this is not a binary frame")
    if version != _VERSION:
        raise InvalidValue(f"the frame has version {version}, and this dssp reads {_VERSION}")
    return int(size)


def head_size(data: bytes) -> int:
    """The length of the MessagePack in a frame, or 0 if its header is not all there."""
    return 0 if frame_size(data) is None else int(_HEADER.unpack_from(data)[3])


def is_slow(data: bytes, start: int = 0) -> bool:
    """Whether the sender says that this frame should be decoded in a thread, or numpy must load."""
    flags = data[start + 2] if len(data) > start + 2 else 0
    return bool(flags & _IS_SLOW or (flags & _HAS_ARRAYS and "numpy" not in sys.modules))


class _Unpacker:
    def __init__(self, data: bytes, start: int, end: int, pictures: bool, own: bool) -> None:
        self._data, self._start, self._end, self._pictures = data, start, end, pictures
        self._used, self._spare_rows = 0, math.inf if own else _SPARE_ROWS

    def decode(self, head: memoryview) -> Any:
        return msgspec.msgpack.decode(head, ext_hook=self._extension)

    def _extension(self, kind: int, data: memoryview) -> Any:
        if kind == _BIG_INTEGER:
            return int(bytes(data))
        if kind == _PIECES:
            whole, *rest = map(self.decode, _read_pieces(data))
            for run in rest:
                whole.update(run) if isinstance(whole, dict) else whole.extend(run)
            return whole
        if kind != _ARRAY and not (kind == _PICTURE and self._pictures):
            raise ValueError(f"it has the extension type {kind}")
        dtype, shape, offset, size = _read_array(data)
        start, is_known = self._start + offset, dtype in DTYPES and 0 < len(shape) <= MOST_AXES
        if not is_known or min(shape) < 0 or not self._used <= offset <= offset + size:
            raise ValueError("an array's description is wrong")
        if start + size > self._end:
            raise ValueError("an array lies beyond its end")
        self._used = offset + size
        return (self._array if kind == _ARRAY else self._picture)(dtype, shape, start, size)

    def _array(self, dtype: str, shape: tuple[int, ...], start: int, size: int) -> Any:
        import numpy as np

        # As lists, each row takes memory, even if it is empty or holds only another row.
        if len(shape) > 1:
            self._spare_rows -= max(rows_in(shape) - 2 * size, 0)
            if self._spare_rows < 0:
                raise ValueError("its arrays have too many empty rows, or rows of one entry")
        array: Any = np.ndarray(shape, dtype, self._data, start)
        if array.nbytes != size:
            raise ValueError("an array's length does not fit its shape")
        return array

    def _picture(self, dtype: str, shape: tuple[int, ...], start: int, size: int) -> Any:
        import numpy as np
        from PIL import Image

        with Image.open(io.BytesIO(self._data[start : start + size]), formats=["JPEG"]) as picture:
            if (picture.height, picture.width, 3) != shape or picture.mode != "RGB":
                raise ValueError("a picture does not have its shape")
            return adopt(np.asarray(picture))


def decode(
    data: bytes,
    start: int = 0,
    *,
    max_depth: int | None = None,
    pictures: bool = False,
    own: bool = False,
) -> Any:
    """The value of one frame. Only a reply may have `pictures`, which grow as they are decoded.

    One of our `own`, as in the store, is held to no limit.
    """
    size = frame_size(data, start)
    if size is None or start + size > len(data):
        raise InvalidValue("the binary frame is cut short")
    head = _HEADER.size + _HEADER.unpack_from(data, start)[3]
    unpacker = _Unpacker(data, start + head + -head % 8, start + size, pictures, own)
    try:
        value = unpacker.decode(memoryview(data)[start + _HEADER.size : start + head])
    except RecursionError:
        raise TooLarge("the binary frame is nested too deep (limit depth)") from None
    except (msgspec.DecodeError, ValueError, TypeError, AttributeError, OSError) as error:
        raise InvalidValue(f"malformed binary frame: {error}") from None
    if max_depth is not None and head > max_depth:
        check_depth(value, max_depth)
    return value


class Splitter:
    """Finds the frames in a stream of bytes, however it was cut up."""

    def __init__(self) -> None:
        self._chunks: list[bytes] = []
        self.held = 0  # bytes of a frame that has not all come
        self._needed = _HEADER.size

    def feed(self, chunk: bytes) -> Iterator[tuple[bytes, int]]:
        """Each frame that is now whole, as some bytes and its start in them."""
        self._chunks.append(chunk)
        self.held += len(chunk)
        if self.held < self._needed:
            return iter(())
        data, start, found = b"".join(self._chunks), 0, []
        while (size := frame_size(data, start)) is not None and start + size <= len(data):
            found.append((data, start))
            start += size
        self._chunks = [data[start:]] if start < len(data) else []
        self.held, self._needed = len(data) - start, size or _HEADER.size
        return iter(found)
