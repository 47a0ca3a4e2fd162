"""The read-only containers inside a state."""

import math
from collections.abc import ItemsView, Iterator, KeysView, Mapping, ValuesView
from typing import TYPE_CHECKING, Any, NoReturn

MISSING: Any = object()

#: The most items to give one call into C, which keeps every other thread waiting.
RUN = 65_536

# Below this many entries, copying a dict is cheaper than layering it.
_LAYER_FROM = 512


def _refuse(*args: object, **kwargs: object) -> NoReturn:
    raise TypeError("a state is immutable: use self.change(), put_entry() or remove_entry()")


class FrozenList(list[Any]):
    __slots__ = ()
    append = extend = insert = remove = pop = clear = sort = reverse = _refuse
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)  # so that copy.deepcopy gives something to edit


class FrozenDict(dict[str, Any]):
    """A field declared `dict`. It stays a dict, so a change copies it."""

    __slots__ = ()
    pop = popitem = clear = update = setdefault = _refuse
    __setitem__ = __delitem__ = __ior__ = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def with_entry(self, key: str, value: Any) -> Mapping[str, Any]:
        """A copy with one entry set, or removed if the value is MISSING."""
        changed = type(self)(self)
        if value is MISSING:
            dict.__delitem__(changed, key)
        else:
            dict.__setitem__(changed, key, value)
        return changed


class FrozenMap(FrozenDict):
    """A field declared `Mapping`, or a JSON object. It turns into a LayeredMap once large."""

    __slots__ = ()

    def with_entry(self, key: str, value: Any) -> Mapping[str, Any]:
        if len(self) < _LAYER_FROM:
            return super().with_entry(key, value)
        return LayeredMap(self, {}, len(self)).with_entry(key, value)


if TYPE_CHECKING:
    _AsMapping = Mapping[str, Any]
else:  # registered below instead: inheriting from an ABC would slow every isinstance() of a value
    _AsMapping = object


class LayeredMap(_AsMapping):
    """A large ordered mapping whose versions share one base dict and differ in a small overlay.

    A change copies only the overlay, which is folded into a new base at about 2 sqrt(n) entries.
    The persistent maps on PyPI are hash tries, which lose the order that paging relies on.
    """

    __slots__ = ("_layers", "_size")

    def __init__(self, base: dict[str, Any], overlay: dict[str, Any], size: int) -> None:
        self._layers = (base, overlay)  # one attribute, so that another thread sees a whole pair
        self._size = size

    def with_entry(self, key: str, value: Any) -> "LayeredMap":
        base, overlay = self._layers
        # A key that comes back after a removal goes to the end, so that removal is folded first.
        if len(overlay) > 2 * math.isqrt(len(base)) or overlay.get(key) is MISSING:
            base, overlay = self.flat(), {}
        size = self._size + (value is not MISSING) - (key in self)
        return LayeredMap(base, {**overlay, key: value}, size)

    def flat(self) -> dict[str, Any]:
        """The entries as one dict, which the caller must not change."""
        base, overlay = self._layers
        if overlay:
            base = dict(base)
            for key, value in overlay.items():
                if value is MISSING:
                    base.pop(key, None)
                else:
                    base[key] = value
            self._layers = (base, {})
        return base

    def __getitem__(self, key: str) -> Any:
        value = self.get(key, MISSING)
        if value is MISSING:
            raise KeyError(key)
        return value

    def get(self, key: Any, default: Any = None) -> Any:
        base, overlay = self._layers
        value = overlay[key] if key in overlay else base.get(key, MISSING)
        return default if value is MISSING else value

    def __contains__(self, key: object) -> bool:
        return self.get(key, MISSING) is not MISSING

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[str]:
        return iter(self.flat())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and self.flat() == dict(other.items())

    def keys(self) -> KeysView[str]:
        return self.flat().keys()

    def items(self) -> ItemsView[str, Any]:
        return self.flat().items()

    def values(self) -> ValuesView[Any]:
        return self.flat().values()

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self.flat(), **other}

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self.flat()),)

    def __repr__(self) -> str:
        return repr(self.flat())


Mapping.register(LayeredMap)


class Secret(str):
    """Text that the service can use and that every encoding masks."""

    __slots__ = ()
    MASK = "***"

    def __repr__(self) -> str:
        return repr(self.MASK)


MAPPINGS = (dict, LayeredMap)
SEQUENCES = (list, tuple)


def is_array(value: Any) -> bool:
    """Whether it is a numpy array. Asking does not import numpy."""
    return type(value).__name__ == "ndarray"


def is_list(value: Any) -> bool:
    """Whether it is a list in JSON: a list, a tuple or an array."""
    return isinstance(value, SEQUENCES) or is_array(value)


def from_numpy(value: Any) -> Any:
    """A numpy number or array as Python's own numbers and lists. Anything else stays as it is."""
    is_numpy = hasattr(value, "__array_interface__") and hasattr(value, "tolist")
    if not is_numpy:
        return value
    if not is_array(value) or value.size <= RUN:
        return value.tolist()
    rows = RUN * len(value) // value.size
    if not rows:
        return [from_numpy(row) for row in value]
    listed = []
    for start in range(0, len(value), rows):
        listed += value[start : start + rows].tolist()
    return listed
