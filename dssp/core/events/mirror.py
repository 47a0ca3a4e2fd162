"""The feed of a service in another process."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any

from ..changes.draft import Draft
from ..changes.following import follow
from ..model.aside import aside
from ..model.clock import Clock
from ..model.faults import Fault
from ..model.frozen import MISSING
from ..model.plain import plain
from ..model.scalars import Shape
from ..model.shapes import JSON
from ..model.sizes import footprint
from .event import Event, Implied, weight_of
from .feed import Feed, Selector


class Mirror(Feed):
    """It is kept up by that service's events."""

    def __init__(
        self,
        name: str,
        shape: Shape,
        clock: Clock,
        selector: Selector | None = None,
        parse: Callable[[str, Any], Any] | None = None,
        queue_length: int = 1024,
    ) -> None:
        """`parse` turns an event's message name and JSON body into the typed request."""
        super().__init__(name, shape, MISSING, "", clock, selector, queue_length)
        self._parse = parse

    def receive(self, document: Mapping[str, Any], epoch: str, *, filtered: bool = False) -> bool:
        """Take an event in a wire form, JSON or binary. False means a gap: ask for the whole state.

        With `filtered`, the publisher leaves revisions out on purpose.
        """
        return self._accept(self._next(document, epoch, filtered), filtered)

    async def receive_large(
        self, document: Mapping[str, Any], epoch: str, *, filtered: bool = False
    ) -> bool:
        """`receive`, with the work done off the event loop. Give it nothing else meanwhile."""
        return self._accept(await aside(self._next, document, epoch, filtered), filtered)

    def _accept(self, event: Event[Any] | bool, filtered: bool) -> bool:
        if isinstance(event, bool):
            return event
        self.publish(event)
        if filtered or event.is_whole:
            self._log = None
        return True

    def _next(self, document: Mapping[str, Any], epoch: str, filtered: bool) -> Event[Any] | bool:
        """The event that a document makes, or else whether all is well without it."""
        revision, patch, time = document["revision"], document["patch"], document.get("time")
        if isinstance(time, str):
            time = datetime.fromisoformat(time).timestamp()
        time = time or self.clock.time()
        is_binary = "epoch" in document  # so its bytes and times are not yet text
        if is_binary and self.shape is JSON:
            patch = plain(patch, arrays=True)
        if len(patch) == 1 and patch[0]["path"] == "":
            resync = self.state is not MISSING or bool(document.get("resync"))
            state = self.shape.load(patch[0]["value"], True)
            return Event.whole(self.name, epoch, revision, time, state, resync=resync)
        if epoch != self.epoch or self.state is MISSING:
            return False
        if revision <= self.revision:
            return True
        if revision != self.revision + 1 and not filtered:
            return False
        draft = Draft(self.shape, self.state)
        try:
            follow(draft, patch)
        except Fault:
            return False
        verb, message, held = document["verb"], document["message"], weight_of(draft.ops)
        body: Any
        if message in ("Update", "Replace") or "body" not in document:
            body = Implied.JSON if message == "Update" else Implied.TYPED
        else:
            body = (
                plain(document["body"], self.shape is not JSON) if is_binary else document["body"]
            )
            body = self._parse(message, body) if self._parse else body
            held += footprint(body)
        numbered = self.name, epoch, revision, time
        event = Event(*numbered, verb, message, body, draft.ops, draft.state, held)
        event.merged = tuple(document.get("messages", ()))
        return event
