"""The base classes of messages. The base class of a message is its DSSP verb."""

from typing import ClassVar, Generic

from typing_extensions import TypeVar

from .state import State

R = TypeVar("R", default=None, covariant=True)


class Message(State, Generic[R]):
    """A request whose reply has the type R."""

    verb: ClassVar[str]


class Insert(Message[R]):
    """Adds to the state."""

    verb: ClassVar[str] = "INSERT"


class Update(Message[R]):
    """Changes part of the state."""

    verb: ClassVar[str] = "UPDATE"


class Upsert(Message[R]):
    """Changes part of the state, or adds it if it is not there."""

    verb: ClassVar[str] = "UPSERT"


class Delete(Message[R]):
    """Removes part of the state."""

    verb: ClassVar[str] = "DELETE"


class Replace(Message[R]):
    """Replaces the whole state."""

    verb: ClassVar[str] = "REPLACE"


class Query(Message[R]):
    """Reads. It runs beside other handlers and sees committed state."""

    verb: ClassVar[str] = "QUERY"


class Submit(Message[R]):
    """Computes or acts without changing the state. It runs beside other handlers."""

    verb: ClassVar[str] = "SUBMIT"


class Command(Update[R]):
    """Sets an actuator going with no end of its own, so it lapses unless it is repeated."""

    def moves(self) -> bool:
        """Override to say False for a command that brings the actuator to rest."""
        return True


class Move(Command[R]):
    """A command with an end of its own, such as a distance or a position. It does not lapse."""


class Stop(Update[R]):
    """Halts an actuator at once: ahead of queued commands, whoever holds the lease."""


class Notice(State):
    """An event that changes no state, for `Service.announce`."""


class Media(State):
    """A reply that plain HTTP serves as it is: a picture, a CSV file."""

    content_type: str
    data: bytes
