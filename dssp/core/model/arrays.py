"""numpy arrays as fields. numpy is imported once there is an array to make."""

import contextlib
import math
import struct
from collections.abc import Sequence
from itertools import chain
from types import GenericAlias
from typing import Any, Literal, get_args, get_origin

from .faults import Fault, InvalidValue
from .frozen import MAPPINGS, SEQUENCES, from_numpy, is_array
from .scalars import Boolean, Float, Integer, Number, Shape
from .shapes import Record, holds
from .sizes import has_array
from .state import Field, State, replace, unaliased

DTYPES = (
    *("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float16", "float32", "float64"),
)
MOST_AXES = 32
_CHUNK = 50_000  # numbers converted in one call, which keeps the interpreter lock

Lengths = tuple[int | None, ...]


class LazyArray:
    """`LazyArray["uint8"]` is `NDArray[np.uint8]`, for a module that must not import numpy."""

    def __class_getitem__(cls, dtype: str) -> Any:
        return GenericAlias(cls, Literal[dtype])  # a bare string would be a forward reference


class _Sealed:
    """Owns an array's memory and lends it read-only. numpy cannot make such a loan writable."""

    def __init__(self, array: Any) -> None:
        interface = array.__array_interface__
        self.__array_interface__ = {**interface, "data": (interface["data"][0], True)}
        self._array = array


def adopt(array: Any) -> Any:
    """An array as a state may hold it, without a copy. Its owner must never write to it again."""
    import numpy as np

    if _is_frozen(array):
        return array
    array = np.ascontiguousarray(array)
    array.flags.writeable = False
    return np.asarray(_Sealed(array))


def frozen(array: Any) -> Any:
    """An array that nobody can change: a copy, unless it is one already."""
    if _is_frozen(array):
        return array
    return type(array)(array.shape, array.dtype, array.tobytes())


def with_arrays_copied(values: Any, *, deep: bool) -> Any:
    """Some values, whose arrays are no longer their owner's. `deep` looks inside each value too."""

    def copied(value: Any) -> Any:
        if is_array(value):
            return frozen(value) if value.dtype.kind in "biuf" else value.copy()
        return with_arrays_copied(value, deep=True) if deep and has_array(value) else value

    if isinstance(values, State):
        return replace(values, **{n: copied(getattr(values, n)) for n in values.__struct_fields__})
    if isinstance(values, MAPPINGS):
        return {key: copied(value) for key, value in values.items()}
    return tuple(map(copied, values))


def _is_frozen(array: Any) -> bool:
    """Read-only is not enough: the array that it is a view of may not be."""
    owner = whole = array
    while is_array(owner):
        if owner.flags.writeable:
            return False
        whole, owner = owner, owner.base
    if type(owner) not in (bytes, _Sealed) or not array.flags.c_contiguous:
        return False
    # A small view would keep all that it looks into alive, and uncounted.
    held = len(owner) if type(owner) is bytes else whole.nbytes
    return bool(array.flags.aligned and held <= 2 * array.nbytes + 1024)


class _Unsigned64(Integer):
    def load(self, value: Any, lenient: bool = False) -> int:
        if type(value) is int and 2**63 <= value <= self.high:
            return value
        return super().load(value)


class _ShortFloat(Float):
    """Rounded as its array will hold it, so that an event's patch gives what GET gives."""

    def __init__(self, field: Field, dtype: str) -> None:
        super().__init__(field)
        self._dtype = dtype
        self._format = struct.Struct("<e" if dtype == "float16" else "<f")
        # A limit such as 0.1 is no float32, and the nearest one must still be allowed.
        with contextlib.suppress(OverflowError):
            self.high = max(self.high, self._rounded(self.high))
        with contextlib.suppress(OverflowError):
            self.low = min(self.low, self._rounded(self.low)) if field.gt is None else self.low

    def _rounded(self, number: float) -> float:
        return float(self._format.unpack(self._format.pack(number))[0])

    def load(self, value: Any, lenient: bool = False) -> float:
        number = super().load(value)
        try:
            return super().load(self._rounded(number))
        except OverflowError:
            raise InvalidValue(f"{number} does not fit in {self._dtype}") from None


def _cell_shape(dtype: str, field: Field) -> Shape:
    if dtype == "bool":
        return Boolean(field)
    bits = int(dtype.lstrip("abcdefghijklmnopqrstuvwxyz"))
    if dtype.startswith("float"):
        return Float(field) if bits == 64 else _ShortFloat(field, dtype)
    low = 0 if dtype.startswith("u") else -(2 ** (bits - 1))
    high = low + 2**bits - 1
    limits = Field(ge=low if field.ge is None else max(low, field.ge))
    limits |= Field(le=high if field.le is None else min(high, field.le))
    return (_Unsigned64 if dtype == "uint64" else Integer)(field | limits)


class Array(Shape):
    """A read-only numpy array. In JSON it is nested lists.

    `lengths` is the declared shape, or None for any. `cell` is the shape of one of its numbers.
    """

    has_parts = True

    def __init__(self, field: Field, dtype: str, lengths: Lengths | None) -> None:
        super().__init__(field)
        self.dtype, self.lengths = dtype, lengths
        self.cell = _cell_shape(dtype, field)
        self.expects = f"an array of {dtype}"
        self._child: Shape | None = None
        self._takes_any: Any = None  # the dtype whose every value is right, or False

    @property
    def description(self) -> str:
        """Such as "array of float32, any x 3"."""
        lengths = " x ".join("any" if n is None else str(n) for n in self.lengths or ())
        return f"array of {self.dtype}" + (lengths and f", {lengths}")

    def child(self, key: str) -> Shape:
        if self._child is None:
            if self.lengths is None:
                self._child = _Part(self.field, self.dtype, None)
            elif inner := self.lengths[1:]:
                self._child = Array(self.field, self.dtype, inner)
            else:
                self._child = self.cell
        return self._child

    def load(self, value: Any, lenient: bool = False) -> Any:
        return frozen(self.check(value))

    def check(self, value: Any) -> Any:
        """The value as an array of this type, which may still be the caller's own."""
        if self._takes_any is None:
            import numpy as np

            field = self.field
            is_free = (field.ge, field.gt, field.le) == (None, None, None) and not field.finite
            self._takes_any = np.dtype(self.dtype) if is_free else False
        if is_array(value) and value.dtype is self._takes_any:
            array = value
        elif is_array(value) and value.dtype.kind in "biuf":
            array = self._cast(value)
        elif isinstance(listed := from_numpy(value), SEQUENCES):
            array = self._from_lists(listed)
        else:
            raise self.mismatch(value)
        return self._fitted(array)

    def _fitted(self, array: Any) -> Any:
        lengths, found = self.lengths, array.shape
        if not found:
            raise self.mismatch(array.item())
        if len(found) > MOST_AXES:
            raise InvalidValue(f"an array has up to {MOST_AXES} axes")
        if lengths is None:
            return array
        if found[-1] == 0:  # an empty list says nothing of the axes inside it
            found += tuple(length or 0 for length in lengths[len(found) :])
        pairs = zip(lengths, found, strict=False)
        if len(found) != len(lengths) or any(want not in (None, has) for want, has in pairs):
            wanted = ", ".join("any" if length is None else str(length) for length in lengths)
            raise InvalidValue(f"expected the shape ({wanted}), got {array.shape}")
        return array if array.size else array.reshape(found)

    def _cast(self, array: Any) -> Any:
        """Convert what loses nothing but a float's last digits, and refuse the rest."""
        import numpy as np

        cell, source = self.cell, array.dtype.kind
        if array.size and (source == "b") != isinstance(cell, Boolean):
            raise self._fault_at(array, 0)
        if isinstance(cell, Number) and array.size:
            self._check_range(cell, array)
        if array.dtype == self.dtype:
            return array
        with np.errstate(all="ignore"):
            cast = array.astype(self.dtype)
        if source == "f" and isinstance(cell, Integer):
            self._refuse(array, cast != array)
        elif isinstance(cell, Float) and cast.itemsize < 8:
            self._refuse(array, np.isinf(cast) & np.isfinite(array))
            if self.field.gt is not None:  # rounding may bring a number down to the limit
                self._refuse(array, cast.astype(float) <= self.field.gt)
        return cast

    def _check_range(self, cell: Number, array: Any) -> None:
        import numpy as np

        field = self.field
        is_bounded = (field.ge, field.gt, field.le) != (None, None, None)
        if isinstance(cell, Integer):
            is_bounded = is_bounded or array.dtype != self.dtype
        elif field.finite:
            self._refuse(array, ~np.isfinite(array))
        if not is_bounded:
            return
        low, high = cell.low, cell.high
        if not low <= array.min().item() <= array.max().item() <= high:
            exact = array.astype(float if array.dtype.kind == "f" else object)
            outside = (exact < low) | (exact > high)
            self._refuse(array, outside if field.live else outside | (array != array))

    def _refuse(self, array: Any, bad: Any) -> None:
        if bad.any():
            raise self._fault_at(array, int(bad.argmax()))

    def _fault_at(self, array: Any, flat: int) -> Fault:
        number = array.flat[flat].item()
        try:
            self.cell.load(number)
            fault: Fault = InvalidValue(f"{number} does not fit in {self.dtype}")
        except Fault as found:
            fault = found
        return fault.within(*keys_of_cell(flat, array.shape))

    def _from_lists(self, value: Sequence[Any]) -> Any:
        import numpy as np

        lengths, level = [len(value)], value
        while level and isinstance(first := from_numpy(level[0]), SEQUENCES):
            if len(lengths) == MOST_AXES:
                raise InvalidValue(f"an array has up to {MOST_AXES} axes")
            if not set(map(type, level)) <= {list, tuple}:
                level = [from_numpy(row) for row in level]
            for index, row in enumerate(level):
                if not isinstance(row, SEQUENCES) or len(row) != len(first):
                    problem = f"expected a list of {len(first)}, like the first: an array is even"
                    raise InvalidValue(problem).within(*keys_of_cell(index, lengths))
            lengths.append(len(first))
            level = list(chain.from_iterable(level))
        wide = "float64" if isinstance(self.cell, Float) else self.dtype
        array = np.empty(len(level), wide)
        for start in range(0, len(level), _CHUNK):
            array[start : start + _CHUNK] = self._cells(level, start, lengths)
        return self._cast(array.reshape(lengths))

    def _cells(self, level: Sequence[Any], start: int, lengths: Sequence[int]) -> Sequence[Any]:
        given, cell = level[start : start + _CHUNK], self.cell
        if isinstance(cell, Float):
            cell = _ANY_FLOAT  # `_cast` checks the range
        if isinstance(cell, Number) and (numbers := cell.load_all(given)):
            return numbers
        if isinstance(cell, Boolean) and set(map(type, given)) == {bool}:
            return given
        loaded: list[Any] = []
        try:
            for each in given:
                loaded.append(cell.load(each))
        except Fault as fault:
            raise fault.within(*keys_of_cell(start + len(loaded), lengths)) from None
        return loaded


_ANY_FLOAT = Float(Field())


class _Part(Array):
    """What lies inside an array whose shape is not declared: a number, or a smaller array."""

    def load(self, value: Any, lenient: bool = False) -> Any:
        if isinstance(value, SEQUENCES) or (is_array(value) and value.ndim):
            return super().load(value)
        return self.cell.load(value)


def keys_of_cell(flat: int, lengths: Sequence[int]) -> list[str]:
    return [str(flat // math.prod(lengths[n + 1 :]) % size) for n, size in enumerate(lengths)]


def array_shape(annotation: Any, field: Field) -> Array:
    """The shape of `NDArray[np.int8]`, or of `np.ndarray[tuple[int, int], np.dtype[np.int8]]`."""
    *axes, scalar = get_args(annotation) or [None]
    if get_origin(annotation) is LazyArray:
        (scalar,) = get_args(scalar)
    else:
        import numpy as np

        scalar = (get_args(unaliased(scalar)) or [None])[0]
        is_exact = scalar in (bool, int, float) or scalar in set(np.sctypeDict.values())
        scalar = np.dtype(scalar).name if is_exact else None
    if scalar not in DTYPES:
        raise TypeError(
            f"an array needs a dtype, as in NDArray[np.float32]: one of {', '.join(DTYPES)}"
        )
    lengths = field.shape
    if lengths is None and axes and (sizes := get_args(unaliased(axes[0]))) and ... not in sizes:
        lengths = tuple(
            get_args(size)[0] if get_origin(size) is Literal else None for size in sizes
        )
    if lengths is not None:
        is_valid = isinstance(lengths, SEQUENCES) and 0 < len(lengths) <= MOST_AXES
        if not is_valid or not all(n is None or (type(n) is int and n >= 0) for n in lengths):
            raise TypeError(f"a shape is a tuple of lengths, as in (None, 3), not {lengths!r}")
    if field.unique or field.secret:
        raise TypeError("an array cannot be unique or secret")
    return Array(field, scalar, lengths and tuple(lengths))


def equal(a: Any, b: Any) -> bool:
    """`a == b` for values that may hold arrays, whose own `==` gives an array."""
    if a is b:
        return True
    if is_array(a) or is_array(b):
        if not (is_array(a) and is_array(b)) or a.shape != b.shape:
            return False
        return bool(((a == b) | ((a != a) & (b != b))).all())
    if isinstance(a, SEQUENCES) and isinstance(b, SEQUENCES):
        return len(a) == len(b) and all(map(equal, a, b))
    if isinstance(a, MAPPINGS) and isinstance(b, MAPPINGS):
        return a.keys() == b.keys() and all(equal(item, b[key]) for key, item in a.items())
    return bool(a == b)


def compare_arrays_in(record: Record) -> None:
    """Give a struct that holds arrays an `==` that works, unless its author has written one."""
    cls: Any = record.cls
    if cls.__eq__ is State.__eq__ and holds.__wrapped__(record, Array):
        cls.__eq__, cls.__ne__ = _equal_fields, lambda a, b: not a == b  # noqa: SIM201


def _equal_fields(a: State, b: object) -> bool:
    names = a.__struct_fields__
    return type(a) is type(b) and all(equal(getattr(a, n), getattr(b, n)) for n in names)
