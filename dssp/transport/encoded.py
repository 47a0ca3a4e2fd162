"""A subscription's events in a wire form, with the large ones encoded off the event loop."""

import asyncio
import logging
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

from ..codec import binary, json
from ..core.events.event import Content, Event
from ..core.events.subscription import Subscription
from ..core.model.aside import shared_aside
from ..core.model.faults import ServiceFailed
from ..core.model.sizes import is_large

T = TypeVar("T")


class Form(NamedTuple, Generic[T]):
    """One way to encode events. Each event is encoded once for each `key`."""

    key: Hashable
    encode: Callable[[Event[Any], bool], T]  # told whether it is large, and so in a thread
    content: Content = "request"
    is_binary: bool = False
    has_state: bool = False  # whether it spells out the whole state, whatever changed


def _json_form(content: Content) -> Form[bytes]:
    def encode(event: Event[Any], large: bool) -> bytes:
        return (json.encode_large if large else json.encode)(event.document(content))

    return Form(("json", content), encode, content)


def _binary_form(content: Content) -> Form[binary.Packed]:
    def encode(event: Event[Any], large: bool) -> binary.Packed:
        return binary.pack(event.document(content, binary=True), large=large)

    return Form(("binary", content), encode, content, is_binary=True)


_CONTENTS: tuple[Content, ...] = ("request", "patch", "mirror")
JSON_FORMS = {content: _json_form(content) for content in _CONTENTS}
BINARY_FORMS = {content: _binary_form(content) for content in _CONTENTS}


class EncodedEvents(Generic[T]):
    """Use its `take`, `finished` and `call_when_ready` in place of the subscription's own."""

    def __init__(self, subscription: Subscription, form: Form[T]) -> None:
        self.subscription = subscription
        self._form = form
        self._on_ready: Callable[[], object] | None = None
        self._pending: tuple[Event[Any], asyncio.Future[T]] | None = None

    @property
    def finished(self) -> bool:
        return self._pending is None and self.subscription.finished

    def call_when_ready(self, callback: Callable[[], object] | None) -> None:
        self._on_ready = callback
        self.subscription.call_when_ready(callback)

    @property
    def is_encoding(self) -> bool:
        return self._pending is not None

    def resync(self) -> None:
        self._pending = None
        self.subscription.resync()

    def close(self, reason: str = "closed") -> None:
        """Close the subscription, and give up an event that is being encoded."""
        self._pending = None
        self.subscription.close(reason)

    def take(self) -> tuple[Event[Any], T] | None:
        """The next event and its encoding, if one is due and has been encoded."""
        if self._pending is not None:
            return self._take_pending(*self._pending)
        if (event := self.subscription.take()) is None:
            return None
        form, cache = self._form, event.cache
        if (data := cache.get(form.key)) is None:
            large = event.is_large(form.content, binary=form.is_binary)
            if large or (form.has_state and is_large(event.state)):
                self._pending = event, shared_aside(cache, form.key, form.encode, event, True)
                self._pending[1].add_done_callback(lambda _: self._on_ready and self._on_ready())
                return None
            data = cache[form.key] = form.encode(event, False)
        return event, data

    def _take_pending(
        self, event: Event[Any], encoding: "asyncio.Future[T]"
    ) -> tuple[Event[Any], T] | None:
        if not encoding.done():
            return None
        self._pending = None
        if (error := encoding.exception()) is None:
            return event, encoding.result()
        logging.getLogger("dssp").error("an event of %s failed", event.service, exc_info=error)
        self.subscription.close("failed", ServiceFailed(f"an event could not be encoded: {error}"))
        return None
