"""What a transport implements, so that a node can reach a service in another process."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

from ..events.subscription import Subscription
from ..model.call import Call
from ..model.generic import READS, WRITES, Create, Named, Request, WatchOptions
from .contract import Operation, ServiceType, operation_of


class Endpoint(abc.ABC):
    """One service in another process.

    A typed request gets a typed reply, and a `Named` one gets a typed or a JSON reply. GET gives
    the state of `type`, or JSON if `type` is None because nothing here knows the service's class.
    """

    name: str
    type: ServiceType | None

    @property
    @abc.abstractmethod
    def url(self) -> str: ...

    @property
    def reachable(self) -> bool:
        return True

    @property
    def sources(self) -> Sequence[str]:
        """The services whose states this one shows, so that reading it is reading them."""
        return ()

    @abc.abstractmethod
    async def request(self, message: Request, call: Call) -> Any: ...

    @abc.abstractmethod
    def subscribe(self, options: WatchOptions) -> Subscription:
        """Return at once, with a subscription to a `Mirror` that is then kept up to date."""

    async def ready(self, waiting: Callable[[str], None]) -> None:  # noqa: B027
        """Awaited before a service with this partner starts. Tell `waiting` what holds it up."""

    async def close(self) -> None:  # noqa: B027
        """Let go of connections and subscriptions."""


def known_operation(kind: ServiceType | None, message: Request) -> Operation | None:
    """The operation of a request, as far as this process knows it."""
    if not isinstance(message, Named):
        return operation_of(type(message))
    if kind and message.name in kind.operations:
        return kind.operations[message.name]
    cls = Create if message.name == "Create" else READS.get(message.name, WRITES.get(message.name))
    return operation_of(cls) if cls else None
