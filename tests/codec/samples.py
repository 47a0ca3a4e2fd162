"""A state with one of everything, and a strategy for values of any shape."""

import enum
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from hypothesis import strategies as st

import dssp
from dssp import Field
from dssp.core.model.scalars import Boolean, Bytes, Choice, Float, Integer, Text, Timestamp
from dssp.core.model.shapes import Entries, Items, Json, Nullable, Record


class Mode(enum.Enum):
    SLOW = "Slow & steady"
    FAST = "Fast"


class Place(dssp.State, namespace="urn:example:geometry"):
    x: float = 0.0


class Landmark(Place, namespace="urn:example:map"):
    name: str = "gate"


class Branch(dssp.State):
    leaf: int
    branches: "tuple[Branch, ...]" = ()


class EverythingState(dssp.State):
    on: bool = False
    count: int = 0
    level: Annotated[int, Field(ge=-3, le=3)] = 0
    power: Annotated[float, Field(gt=0, le=1, unit="W")] = 1.0
    echo: Annotated[float, Field(ge=0, live=True)] = 0.0
    text: str = ""
    note: str | None = None
    limit: float | None = 5.0
    blob: bytes = b""
    seen: datetime | None = None
    mode: Mode = Mode.SLOW
    gear: Literal[1, 2] = 1
    place: Landmark = Landmark()
    target: Place | None = Place()
    grid: tuple[tuple[float | None, ...], ...] = ()
    names: Annotated[list[str], Field(item="Name")] = []
    landmarks: Mapping[str, Landmark | None] = {}
    tree: Branch | None = None
    extra: Any = None


class Everything(dssp.Service[EverythingState]):
    contract = "urn:example:everything"


_characters = st.characters(exclude_categories=["Cs", "Cc"], exclude_characters="\ufffe\uffff")
texts = st.text(_characters | st.sampled_from("<>&\"' \t\r\n]"), max_size=8)
_json = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=5,
)
_PLAIN = {
    Boolean: st.booleans(),
    Text: texts,
    Bytes: st.binary(max_size=8),
    Timestamp: st.datetimes(timezones=st.just(UTC)).map(lambda time: time.replace(fold=0)),
    Json: _json,
}


def values_of(shape, depth=5):
    """What `shape.load` takes."""
    if isinstance(shape, Nullable):
        return st.none() | values_of(shape.inner, depth)
    if isinstance(shape, Record):
        members = shape.members.items()
        return st.fixed_dictionaries({n: values_of(m.shape, depth - 1) for n, m in members})
    if isinstance(shape, Items | Entries):
        item = values_of(shape.item, depth - 1) if depth > 0 else st.nothing()
        if isinstance(shape, Items):
            return st.lists(item, max_size=2 if depth > 0 else 0)
        return st.dictionaries(texts, item, max_size=2 if depth > 0 else 0)
    if isinstance(shape, Integer):
        return st.integers(max(shape.low, -(2**63)), min(shape.high, 2**63 - 1))
    if isinstance(shape, Float):
        finite = st.floats(
            shape.low, shape.high, allow_infinity=False if shape.field.finite else None
        )
        unbounded = shape.field.ge is shape.field.gt is shape.field.le is None
        may_be_nan = (unbounded or shape.field.live) and not shape.field.finite
        return finite | st.just(float("nan")) if may_be_nan else finite
    return (
        st.sampled_from(list(shape.choices)) if isinstance(shape, Choice) else _PLAIN[type(shape)]
    )
