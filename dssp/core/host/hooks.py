"""The points at which an actuator's guard sees a request that writes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from ..changes.edits import Op
from ..model.call import Stamp
from .transaction import Transaction


class Arrival(NamedTuple):
    sent: float  # on the service's clock
    stamp: Stamp


class RequestHooks(Protocol):
    """The first four refuse the request by raising a fault."""

    def check(self, request: Any) -> None:
        """With the check of its type, which for a large request is off the event loop."""

    def arrive(self, transaction: Transaction, request: Any) -> Arrival:
        """Before it waits for the write lock."""

    def begin(self, transaction: Transaction, request: Any, arrival: Arrival) -> None:
        """Once it has the lock."""

    def writing(self, transaction: Transaction, ops: Sequence[Op]) -> None:
        """Before a generic write's changes are staged."""

    def committed(self, transaction: Transaction, request: Any) -> None: ...

    def failed(self, transaction: Transaction, request: Any, error: BaseException) -> None: ...

    def state_changed(self) -> None:
        """After a batch or a rollback, which pass none of the above."""

    def write_undone(self) -> None:
        """After `on_write` has been told to undo a write that did not commit."""

    @property
    def stamp(self) -> Stamp | None:
        """The stamp of the command that the actuator is carrying out."""
