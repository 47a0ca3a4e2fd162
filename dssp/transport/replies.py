"""What the transports agree on about replies."""

from typing import Any

from ..core.model.generic import Get
from ..core.service.contract import Operation, ServiceType

#: A node limits the depth of a state, which a reply or an event wraps in a few more levels.
REPLY_DEPTH = 250
#: The service whose state lists the node's own URLs.
DIRECTORY = "directory"
#: An event id that no publisher can resume from, so it answers with a resync.
NO_EVENT = "none"


def load_reply(kind: ServiceType | None, operation: Operation | None, value: Any) -> Any:
    """A JSON reply as its type, or as it is if this process does not know the type."""
    if operation is not None and operation.cls is Get:
        return kind.state.load(value, True) if kind else value
    return operation.reply.load(value, True) if operation and operation.reply else value


def relocate(data: bytes, own: str, known: str) -> bytes:
    """Rewrite the node's own URLs, in JSON or XML, to the address that the client knows.

    A node may listen on several addresses, and a client can be sure only of the one that it used.
    """
    if own and own != known:
        for opening in ('"', ">"):
            data = data.replace(f"{opening}{own}".encode(), f"{opening}{known}".encode())
    return data
