"""An event: one numbered change of one service."""

import enum
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, Generic, Literal, TypeVar

import msgspec

from ..changes.draft import SMALL
from ..changes.edits import Op, json_patch
from ..model.frozen import MISSING
from ..model.generic import Patch
from ..model.plain import plain
from ..model.sizes import footprint, is_large

S = TypeVar("S", covariant=True)

#: Which bodies an event's wire form has: all; only a notice's, which has nothing else; or those
#: that a mirror cannot work out from the patch and its own copy of the state.
Content = Literal["request", "patch", "mirror"]

OP_BYTES = 200  # of memory, beside its values
_SURELY_SMALL = 64 * 1024  # of weight


class Implied(enum.Enum):
    """In place of a request that follows from the operations and the state, and is made if read."""

    TYPED = enum.auto()
    JSON = enum.auto()  # an Update from another process, whose fields come as JSON


class Event(msgspec.Struct, Generic[S], eq=False):
    """A change, and the state after it.

    `body` is the request that made it: the whole state for a "Replace", and a dict of the changed
    fields for an "Update". `resync` says that changes were missed and the state comes whole.
    """

    service: str
    epoch: str  # revisions count within an epoch, which ends with the process
    revision: int
    time: float  # seconds since 1970
    verb: str
    message: str
    request: Any  # the body, or `Implied`
    ops: Sequence[Op]
    state: S
    weight: int = 0  # about how many bytes it keeps alive
    resync: bool = False
    merged: tuple[str, ...] = ()  # the messages of a batch or a merged event, each named once
    unfiltered: Sequence[Op] = ()  # the operations behind its body, if a filter has left some out
    _cache: dict[Any, Any] | None = None

    @classmethod
    def whole(
        cls, service: str, epoch: str, revision: int, time: float, state: Any, *, resync: bool
    ) -> "Event[Any]":
        ops = (Op("replace", (), state, MISSING),)
        return cls(
            service,
            epoch,
            revision,
            time,
            "REPLACE",
            "Replace",
            Implied.TYPED,
            ops,
            state,
            0,
            resync,
        )

    @property
    def body(self) -> Any:
        if self.request is not Implied.JSON:
            return self._typed_body()
        if "body" not in self.cache:
            self.cache["body"] = plain(self._typed_body(), arrays=True)
        return self.cache["body"]

    def _typed_body(self) -> Any:
        if type(self.request) is not Implied:
            return self.request
        ops = self.unfiltered or self.ops
        if self.message == "Patch":  # of a batch
            return Patch(operations=[plain(step) for step in json_patch(ops)])
        return self.state if self.message == "Replace" else changed_fields(self.state, ops)

    @property
    def is_whole(self) -> bool:
        return len(self.ops) == 1 and not self.ops[0].path

    @property
    def is_notice(self) -> bool:
        return self.verb == "SUBMIT"

    @property
    def messages(self) -> tuple[str, ...]:
        return self.merged or (self.message,)

    @property
    def id(self) -> str:
        return f"{self.epoch}-{self.revision}"

    @property
    def patch(self) -> list[dict[str, Any]]:
        """The change as a JSON Patch."""
        return [plain(step) for step in json_patch(self.ops)]

    @property
    def cache(self) -> dict[Any, Any]:
        """Where each transport keeps this event's bytes."""
        if self._cache is None:
            self._cache = {}
        return self._cache

    def with_ops(self, ops: Sequence[Op]) -> "Event[S]":
        """This revision with another patch, which an implied body then follows."""
        numbered = self.service, self.epoch, self.revision, self.time
        what = self.verb, self.message, self.request
        return Event(*numbered, *what, ops, self.state, self.weight, False, self.merged)

    def _has_body(self, content: Content) -> bool:
        if content == "mirror":
            return type(self.request) is not Implied and self.message != "Update"
        return content == "request" or self.is_notice

    def document(self, content: Content = "request", *, binary: bool = False) -> dict[str, Any]:
        """The wire form, with values still typed. A `binary` one keeps an array's edits whole."""
        document: dict[str, Any] = {
            "service": self.service,
            "revision": self.revision,
            "time": self.time if binary else datetime.fromtimestamp(self.time, UTC),
            "verb": self.verb,
            "message": self.message,
        }
        if self._has_body(content):
            document["body"] = self._typed_body()
        document["patch"] = [op.document() for op in self.ops] if binary else json_patch(self.ops)
        document["resync"] = self.resync
        if self.merged:
            document["messages"] = self.merged
        if binary:
            document["epoch"] = self.epoch
        return document

    def is_large(self, content: Content, *, binary: bool) -> bool:
        """Whether to encode that wire form off the event loop."""
        if self.is_whole:
            return is_large(self.state, binary=binary)
        if self.weight > _SURELY_SMALL:
            given = self.request if self._has_body(content) else None
            if len(self.ops) > 1000 or is_large(
                ([op.value for op in self.ops], given), binary=binary
            ):
                return True
        if content != "request" or type(self.request) is not Implied:
            return False
        if self.message == "Replace":
            return is_large(self.state, binary=binary)
        # The body has the whole of each field that changed.
        within = self.unfiltered or [op for op in self.ops if op.path[1:] or op.kind == "edit"]
        return bool(within) and is_large(changed_fields(self.state, within), binary=binary)

    def __repr__(self) -> str:
        mark = " resync" if self.resync else ""
        return f"<Event {self.service} #{self.revision} {self.verb} {self.message}{mark}>"


def changed_fields(state: Any, ops: Sequence[Op]) -> dict[str, Any]:
    if hasattr(state, "__struct_fields__"):
        return {op.path[0]: getattr(state, op.path[0]) for op in ops}
    return {op.path[0]: state.get(op.path[0]) for op in ops if op.path}


def weight_of(ops: Sequence[Op]) -> int:
    """About how much memory operations keep alive. One's old value is an earlier one's new value,
    so only the larger side counts."""
    if len(ops) > 8:
        sides = [op.value for op in ops], [op.old for op in ops]
        return OP_BYTES * len(ops) + max(map(footprint, sides))
    total = OP_BYTES * len(ops)
    for op in ops:
        if type(op.value) not in SMALL or type(op.old) not in SMALL:
            total += max(footprint(op.value), footprint(op.old))
    return total
