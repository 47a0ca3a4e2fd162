"""A driver speaks one transport for the suite, in JSON values and `dssp.Fault`s."""

import asyncio
import contextlib
import dataclasses
from typing import Protocol

import dssp
from dssp.core.model.call import Call
from dssp.core.model.generic import Named, WatchOptions

PATIENCE = 60


@dataclasses.dataclass
class Notification:
    verb: str
    revision: int
    patch: list
    resync: bool = False


class Driver(Protocol):
    async def call(self, service, operation, body=None):
        """The reply to a message, named as in the WSDL. A fault is raised."""

    def watch(self, service, **filters):
        """An async context manager that gives a function to await for each `Notification`."""


class EndpointDriver:
    """Drives anything that gives a core `Endpoint` for a service's name."""

    def __init__(self, endpoint_of):
        self._endpoint_of = endpoint_of

    async def call(self, service, operation, body=None):
        reply = await self._endpoint_of(service).request(Named(operation, body), Call())
        return dssp.to_json(reply)

    @contextlib.asynccontextmanager
    async def watch(self, service, **filters):
        subscription = self._endpoint_of(service).subscribe(WatchOptions(**filters))

        async def receive():
            event = await asyncio.wait_for(anext(subscription), PATIENCE)
            return Notification(event.verb, event.revision, event.patch, event.resync)

        with contextlib.closing(subscription):
            yield receive
