"""What the transports agree on about requests, replies and events."""

import functools
from typing import Any

from ..core.events.mirror import Mirror
from ..core.model.clock import Clock
from ..core.model.generic import Get, Named, Request, WatchOptions
from ..core.model.shapes import JSON
from ..core.node.node import Node
from ..core.service.contract import Operation, ServiceType

#: A node limits the depth of a state, which a reply or an event wraps in a few more levels.
REPLY_DEPTH = 250
#: A longer XML document is read off the event loop.
LARGE_XML_BYTES = 64 * 1024
#: The service whose state lists the node's own URLs.
DIRECTORY = "directory"
#: An event id that no publisher can resume from, so it answers with a resync.
NO_EVENT = "none"


def publisher_may_merge(options: WatchOptions) -> bool:
    """For a `latest` reader, unless one of its filters must judge each change."""
    return options.latest and not (options.messages or options.kinds or options.xpath)


def mirror_of(name: str, kind: ServiceType | None, node: Node | None) -> Mirror:
    """A mirror typed as `kind`, or else of JSON. Without a node it has real time and no XPath."""
    shape, parse = (kind.state, kind.typed_body) if kind else (JSON, None)
    if node is None:
        return Mirror(name, shape, Clock(), None, parse)
    xpath = functools.partial(node.env.xpath, kind) if kind else None
    return Mirror(name, shape, node.clock, xpath, parse, node.limits.queue_length)


def name_and_body(message: Request, operation: Operation | None) -> tuple[str, Any]:
    """A request as JSON spells it. `operation` is its `known_operation`."""
    if isinstance(message, Named):
        return message
    assert operation is not None
    return operation.name, operation.body(message)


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
