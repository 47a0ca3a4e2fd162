"""Typed values as plain JSON values."""

import math
from typing import Any

import msgspec

from .frozen import LayeredMap, Secret

NON_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}


def encode_extra(value: Any) -> Any:
    """msgspec's `enc_hook` for what a state holds beyond its own types."""
    if isinstance(value, LayeredMap):
        return value.flat()
    if isinstance(value, Secret):
        return Secret.MASK if value else ""
    raise NotImplementedError(f"{type(value).__name__} has no JSON form")


def spell(number: float) -> float | str:
    if math.isfinite(number):
        return number
    return "NaN" if number != number else "Infinity" if number > 0 else "-Infinity"


def _spelled(value: Any) -> Any:
    kind = type(value)
    if kind is float:
        return spell(value)
    if kind is dict:
        return {key: _spelled(item) for key, item in value.items()}
    if kind is list or kind is tuple:
        return [_spelled(item) for item in value]
    return value


def plain(value: Any) -> Any:
    """Fresh dicts, lists and scalars, exactly as the value's JSON would decode."""
    return _spelled(msgspec.to_builtins(value, enc_hook=encode_extra))


_pack = msgspec.json.Encoder(enc_hook=encode_extra).encode


def weight(value: Any) -> int:
    """About how many bytes a value takes as JSON."""
    return len(_pack(value))


def fingerprint(value: Any) -> int:
    """Tells one request's body from another's, without keeping either."""
    return hash(_pack(value))
