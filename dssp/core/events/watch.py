"""A subscription as a service's author sees it."""

import contextlib
from collections.abc import Sequence
from typing import Any, Generic, Literal, Protocol, Self, TypedDict, TypeVar

from ..model.plain import plain
from .subscription import Subscription

S = TypeVar("S", covariant=True)


class Event(Protocol[S]):
    """One numbered change of a service: the public part of the runtime's own event."""

    @property
    def service(self) -> str: ...

    @property
    def revision(self) -> int: ...

    @property
    def time(self) -> float:
        """Seconds since 1970, on the publisher's clock."""

    @property
    def verb(self) -> str:
        """The request's verb: REPLACE for the whole state, and SUBMIT for a notice."""

    @property
    def message(self) -> str: ...

    @property
    def messages(self) -> tuple[str, ...]:
        """The names of all the messages behind it: a batch or a merged event has several."""

    @property
    def body(self) -> Any:
        """The request: the state for a "Replace", a dict of the changed fields for an "Update"."""

    @property
    def patch(self) -> list[dict[str, Any]]:
        """The change as a JSON Patch."""

    @property
    def state(self) -> S:
        """The state after the change."""

    @property
    def resync(self) -> bool:
        """Changes were missed, and the state comes whole."""


class Filters(TypedDict, total=False):
    path: str
    xpath: str
    messages: Sequence[str]
    kinds: Sequence[Literal["changed", "created", "deleted"]]
    deadband: float
    min_interval: float
    latest: bool
    duration: float
    count: int


class Watch(Generic[S]):
    """A stream of events. It ends when the service is dropped, or when it is closed or let go."""

    def __init__(self, subscription: Subscription) -> None:
        self._subscription = subscription
        if subscription.catch_up is not None:
            subscription.catch_up.reader_left()

    @property
    def ended(self) -> str | None:
        """Why it ended: "dropped", "expired", "count", "closed" or "failed"."""
        return self._subscription.ended

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Event[S]:
        subscription = self._subscription
        if subscription.catch_up is None or subscription.ended is not None:
            return subscription.take() or await subscription.__anext__()
        try:
            await subscription.catch_up.reader_returned()
            return await subscription.__anext__()
        finally:
            subscription.catch_up.reader_left()

    async def select(self, event: Event[S], xpath: str) -> list[Any] | None:
        """What an XPath matches in an event's state, or None if this process lacks its type."""
        feed = self._subscription.feed
        if feed.selector is None or type(event.state) is not type(feed.state):
            return None
        matches: list[Any] = plain(await feed.selection(xpath).start(event.state))
        return matches

    def close(self) -> None:
        self._subscription.close()

    def __del__(self) -> None:
        with contextlib.suppress(RuntimeError):  # its loop has already closed
            self.close()
