"""The state and messages of a subscription manager."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any

from ...codec.soap.envelope import WSA
from ...core.model.generic import Subscribe
from ...core.model.messages import Query, Update
from ...core.model.state import Field, State
from ...core.model.verbs import RUNTIME


class Pending(State, namespace=RUNTIME):
    """A notification in its wire form, which outlives the event and the publisher's type."""

    time: float
    headers: str = ""
    body: str


class SubscriptionState(State, namespace=RUNTIME):
    publisher: str
    subscriber: Annotated[str, Field(doc="Empty if the subscriber collects")] = ""
    request: Subscribe
    addressing: Annotated[str, Field(doc="The WS-Addressing that notifications use")] = WSA
    maker: Annotated[str, Field(doc="The credentials that it ends with")] = ""
    expiration: datetime | None = None
    taken: Annotated[int, Field(doc="Notifications taken from the publisher so far")] = 0
    backlog: Annotated[Mapping[str, Pending], Field(doc="Reliable mode: not yet delivered")] = {}
    error: Annotated[str, Field(live=True, doc="Why delivery is failing")] = ""


class Renewed(State, namespace=RUNTIME):
    expiration: datetime | None = None


class Renew(Update[Renewed], namespace=RUNTIME):
    """Sets a new end for the subscription. With neither field, it has none."""

    expiration: datetime | None = None
    duration: Annotated[float | None, Field(unit="s", gt=0)] = None


class Collected(State, namespace=RUNTIME):
    cursor: int
    events: Annotated[tuple[Any, ...], Field(item="Event")] = ()
    ended: Annotated[str | None, Field(doc="Why no more will come")] = None
    error: str | None = None


class Collect(Query[Collected], namespace=RUNTIME):
    """Waits for notifications, for a subscription that names no subscriber."""

    after: Annotated[
        int | None, Field(ge=0, doc="The last cursor received. If a reply was lost, it comes again")
    ] = None
    wait: Annotated[float, Field(unit="s", ge=0, le=300)] = 25.0
    limit: Annotated[int, Field(ge=1, le=1000)] = 100
