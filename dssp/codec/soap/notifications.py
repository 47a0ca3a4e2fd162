"""Events as notifications (DSSP 6)."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from ...core.changes.edits import json_patch
from ...core.events.event import Event
from ...core.model.generic import Patch
from ...core.model.messages import Notice
from ...core.model.state import State
from ...core.model.verbs import NOTIFY, RUNTIME
from ...core.service.contract import ServiceType
from ..xml.spelling import escape
from ..xml.writer import state_root, write_fields
from . import envelope
from .bodies import root_of

Content = Literal["request", "patch", "state"]
BATCH, BATCH_ITEM = "Notifications", "Notification"


class SubscriptionCheck(Notice, namespace=RUNTIME):
    """Asks whether the subscriber is there. Any 2xx status says that it is."""


class SubscriptionEnded(Notice, namespace=RUNTIME):
    """The last notification of a subscription that asked for one."""

    subscription_manager: str
    reason: str


class Parts(NamedTuple):
    """What all the subscribers of an event share."""

    headers: str
    body: str


def parts_of(event: Event[Any], kind: ServiceType, service: str, content: Content) -> Parts:
    parts: Parts | None = event.cache.get(("soap", content))
    if parts is None:
        headers = {
            "Service": service,
            "Verb": event.verb,
            "Revision": event.revision,
            "EventId": event.id,
            "Resync": "true" if event.resync else None,
        }
        parts = Parts(envelope.runtime_blocks(headers), _body(event, kind, content))
        event.cache["soap", content] = parts
    return parts


def _body(event: Event[Any], kind: ServiceType, content: Content) -> str:
    root, body = state_root(kind), event.body
    if isinstance(body, Notice):
        content = "request"
    elif not isinstance(event.state, kind.state.cls):  # queued before its class was reloaded
        content = "patch"
    elif event.merged and content == "request" and event.message not in ("Update", "Replace"):
        content = "patch"  # its request is only the last of several
    if content == "state" or (content == "request" and event.message == "Replace"):
        return root.write(event.state)
    if content == "request" and event.message == "Update":
        return write_fields(root, event.state, body)
    if content == "patch" or not isinstance(body, State):
        body = Patch(operations=json_patch(event.ops))
    cls: type = type(body)
    return root_of(cls, root.contract).write(body)


def write_one(subscriber: str, parts: Parts, addressing: str) -> bytes:
    blocks = f"<a:To>{escape(subscriber)}</a:To>{parts.headers}"
    return envelope.write(NOTIFY, parts.body, blocks, addressing)


def write_batch(subscriber: str, batch: Sequence[Parts], addressing: str) -> bytes:
    """Each item holds what would have been the headers and the body of one notification."""
    items = "".join(f"<x:{BATCH_ITEM}>{headers}{body}</x:{BATCH_ITEM}>" for headers, body in batch)
    return write_one(subscriber, Parts("", f"<x:{BATCH}>{items}</x:{BATCH}>"), addressing)
