"""Notifications in the form that a subscriber asked for: SOAP or JSON, singly or in batches."""

from collections.abc import Sequence
from typing import Any

from ...codec import json
from ...codec.soap import envelope, notifications
from ...core.events.event import Event
from ...core.host.host import Host
from ...core.model.generic import Subscribe
from ...core.model.messages import Notice
from ...core.model.verbs import NOTIFY
from .messages import Pending, SubscriptionState


def render(event: Event[Any], publisher: Host, request: Subscribe) -> Pending:
    now = publisher.env.clock.time()
    if request.subscriber and request.format == "soap":
        parts = notifications.parts_of(event, publisher.type, publisher.url, request.content)
        return Pending(time=now, headers=parts.headers, body=parts.body)
    text: str | None = event.cache.get("json with id")
    if text is None:
        text = f'{{"id":{json.encode(event.id).decode()},{json.encode_event(event)[1:].decode()}'
        event.cache["json with id"] = text
    return Pending(time=now, body=text)


def render_notice(notice: Notice, verb: str, publisher: Host, request: Subscribe) -> Pending:
    """A notice about the subscription itself. It takes no revision of its own."""
    feed, name = publisher.feed, type(notice).__name__
    stamp = feed.name, feed.epoch, feed.revision, feed.clock.time()
    return render(Event(*stamp, verb, name, notice, (), feed.state), publisher, request)


def package(batch: Sequence[Pending], to: SubscriptionState) -> tuple[bytes, str]:
    """The body and content type of one POST."""
    request = to.request
    if request.format == "json":
        text = ",".join(pending.body for pending in batch)
        return (f"[{text}]" if request.batch > 1 else text).encode(), "application/json"
    parts = [notifications.Parts(pending.headers, pending.body) for pending in batch]
    if request.batch > 1:
        data = notifications.write_batch(to.subscriber, parts, to.addressing)
    else:
        data = notifications.write_one(to.subscriber, parts[0], to.addressing)
    return data, envelope.media_type(NOTIFY)
