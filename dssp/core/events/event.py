"""An event: one numbered change of one service."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, Generic, TypeVar

import msgspec

from ..changes.edits import Op
from ..model.frozen import MISSING
from ..model.plain import plain

S = TypeVar("S", covariant=True)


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
    body: Any
    ops: Sequence[Op]
    state: S
    weight: int = 0  # about how many bytes it keeps alive
    resync: bool = False
    merged: tuple[str, ...] = ()  # the messages of a batch or a merged event, each named once
    _cache: dict[Any, Any] | None = None

    @classmethod
    def whole(
        cls, service: str, epoch: str, revision: int, time: float, state: Any, *, resync: bool
    ) -> "Event[Any]":
        ops = (Op("replace", (), state, MISSING),)
        return cls(
            service, epoch, revision, time, "REPLACE", "Replace", state, ops, state, 0, resync
        )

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
        return [plain(op.document()) for op in self.ops]

    @property
    def cache(self) -> dict[Any, Any]:
        """Where each transport keeps this event's bytes."""
        if self._cache is None:
            self._cache = {}
        return self._cache

    def with_ops(self, ops: Sequence[Op], *, merged: bool = False) -> "Event[S]":
        """This revision as one subscriber sees it. `merged` makes it stand for several changes."""
        verb, message, body = self.verb, self.message, self.body
        if merged:
            verb, message, body = "UPDATE", "Update", changed_fields(self.state, ops)
        numbered = self.service, self.epoch, self.revision, self.time
        return Event(
            *numbered, verb, message, body, ops, self.state, self.weight, False, self.merged
        )

    def document(self) -> dict[str, Any]:
        """The wire form, with values still typed."""
        document = {
            "service": self.service,
            "revision": self.revision,
            "time": datetime.fromtimestamp(self.time, UTC),
            "verb": self.verb,
            "message": self.message,
            "body": self.body,
            "patch": [op.document() for op in self.ops],
            "resync": self.resync,
        }
        if self.merged:
            document["messages"] = self.merged
        return document

    def __repr__(self) -> str:
        mark = " resync" if self.resync else ""
        return f"<Event {self.service} #{self.revision} {self.verb} {self.message}{mark}>"


def changed_fields(state: Any, ops: Sequence[Op]) -> dict[str, Any]:
    if hasattr(state, "__struct_fields__"):
        return {op.path[0]: getattr(state, op.path[0]) for op in ops}
    return {op.path[0]: state.get(op.path[0]) for op in ops if op.path}
