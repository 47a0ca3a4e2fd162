"""The payloads that carry events to a follower: JSON as documented, or a stream of frames."""

from typing import Any

from ...codec import json
from ...core.events.event import Event
from ...core.events.subscription import Subscription
from ..encoded import BINARY_FORMS, JSON_FORMS, EncodedEvents, Form
from .frames import Answer, Following, Request
from .payloads import Buffers, Payload

BATCH_BYTES = 32 * 1024


def _encode(event: Event[Any], large: bool) -> bytes:
    if not event.is_whole:
        return JSON_FORMS["request"].encode(event, large)
    document = {**event.document("patch"), "body": None}  # it would be the state a second time
    return json.encode_large(document) if large else json.encode(document)


class JsonBatches:
    """Each payload is `{"epoch", "events", "ended"}`, with whole events."""

    is_partway = False

    def __init__(self, subscription: Subscription) -> None:
        self.events: EncodedEvents[Any] = EncodedEvents(subscription, Form("zenoh", _encode))
        self._last = subscription.options.since  # the id of the last event sent

    @property
    def finished(self) -> bool:
        return self.events.finished

    def resume(self, request: Request, following: Following) -> bool:
        """Go on from what the follower has, if that is where this has got to."""
        return not request.binary and following.since == self._last

    def take(self, most: int) -> list[Any]:
        taken, size = [], 0
        while size < BATCH_BYTES and (found := self.events.take()) is not None:
            self._last, size = found[0].id, size + len(found[1])
            taken.append(found[1])
        return taken

    def payload(self, taken: list[Any], answer: Answer, ended: str | None) -> Payload:
        head = json.encode({"epoch": self.events.subscription.feed.epoch, "ended": ended})[:-1]
        listed = [part for event in taken for part in (b",", event)][1:]
        return Buffers([head, b',"events":[', *listed, b"]}"])


class FrameBatches:
    """The payloads together are one frame for each event, and may end in the middle of one."""

    def __init__(self, subscription: Subscription) -> None:
        self.events: EncodedEvents[Any] = EncodedEvents(subscription, BINARY_FORMS["mirror"])
        self._last = subscription.options.since  # the id of the last event sent to its end
        self._partway: tuple[str, Buffers] | None = None
        self._sent = 0  # of that one's bytes
        self._offset = 0  # at which the last `take` began

    @property
    def is_partway(self) -> bool:
        return self._partway is not None

    @property
    def finished(self) -> bool:
        return self._partway is None and self.events.finished

    def resume(self, request: Request, following: Following) -> bool:
        if not request.binary or following.since != self._last or following.offset > self._sent:
            return False
        self._sent = following.offset
        return True

    def take(self, most: int) -> list[Any]:
        taken: list[Any] = []
        size, self._offset = 0, self._sent
        while size < BATCH_BYTES:
            if self._partway is None:
                if (found := self.events.take()) is None:
                    break
                self._partway = found[0].id, Buffers(found[1].parts())
            id, frame = self._partway
            piece = frame.cut(self._sent, self._sent + most - size)
            taken += piece.parts
            size, self._sent = size + len(piece), self._sent + len(piece)
            if self._sent == len(frame):
                self._last, self._partway, self._sent = id, None, 0
        return taken

    def payload(self, taken: list[Any], answer: Answer, ended: str | None) -> Payload:
        answer.offset, answer.ended = self._offset if taken else self._sent, ended
        return Buffers(taken)
