"""Notifications in the form that a subscriber asked for: SOAP or JSON, singly or in batches."""

from collections.abc import Sequence
from typing import Any

from ...codec import json
from ...codec.soap import envelope, notifications
from ...core.events.event import Content, Event
from ...core.host.host import Host
from ...core.model.generic import Subscribe
from ...core.model.messages import Notice
from ...core.model.state import replace
from ...core.model.verbs import NOTIFY
from ..encoded import Form
from .messages import Pending, SubscriptionState


def form_for(publisher: Host, request: Subscribe) -> Form[notifications.Parts]:
    content: Content = "request" if request.content == "state" else request.content

    def soap(event: Event[Any], large: bool) -> notifications.Parts:
        wanted = "patch" if request.content == "mirror" else request.content
        return notifications.parts_of(event, publisher.type, publisher.url, wanted)

    def with_id(event: Event[Any], large: bool) -> notifications.Parts:
        document = {"id": event.id, **event.document(content)}
        return notifications.Parts(
            "", (json.encode_large if large else json.encode)(document).decode()
        )

    if request.subscriber and request.format == "soap":
        key = "soap notification", request.content
        return Form(key, soap, content, has_state=request.content == "state")
    return Form(("json with id", content), with_id, content)


def as_pending(parts: notifications.Parts, publisher: Host) -> Pending:
    return Pending(time=publisher.env.clock.time(), headers=parts.headers, body=parts.body)


def render_notice(notice: Notice, verb: str, publisher: Host, request: Subscribe) -> Pending:
    """A notice about the subscription itself. It takes no revision of its own."""
    feed, name = publisher.feed, type(notice).__name__
    stamp = feed.name, feed.epoch, feed.revision, feed.clock.time()
    event = Event(*stamp, verb, name, notice, (), feed.state)
    form = form_for(publisher, replace(request, content="request"))
    return as_pending(form.encode(event, False), publisher)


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
