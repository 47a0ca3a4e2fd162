"""The JSON headers that are the attachments of a query and of its replies."""

from collections.abc import Sequence
from typing import Any, Literal

import msgspec

from .payloads import Payload

VERSION = 1
SMALL_BYTES = 8 * 1024  # fits one of Zenoh's batches, so sending it never waits for another

# stop:    overtakes everything. Sent from the event loop.
# quick:   a small call with a small reply. Sent from the event loop.
# ordered: any other write. It keeps its place among the quick calls, and is sent from a thread.
# events, bulk: notifications, and reads that may be large. On the second session, from threads.
Route = Literal["stop", "quick", "ordered", "events", "bulk"]
Action = Literal["send", "hello", "line", "follow", "collect", "unfollow", "estop", "probe", "rest"]


class Stamped(msgspec.Struct, omit_defaults=True, gc=False):
    """What a request's stamp says beyond `sent`. The times are on the receiver's clock."""

    since: float | None = None
    began: float | None = None
    first_sent: float | None = None  # by the client whose request this passes on
    owner: str = ""
    sender: str = ""
    intent: str = ""
    void: bool = False


class Request(msgspec.Struct, omit_defaults=True, gc=False):
    service: str = ""
    message: str = ""
    verb: str | None = None
    action: Action = "send"
    route: Route = "bulk"
    id: int = 0  # rises with each request of one `origin`
    attempt: int = 0
    origin: str = ""  # NODE/RUN of the sender
    run: str = ""  # of the receiver
    sent: float | None = None  # on the receiver's clock
    timeout: float | None = None
    stamp: Stamped | None = None
    lease: str = ""
    if_match: Sequence[str] | None = None
    idempotency_key: str | None = None
    via: Sequence[str] = ()
    caller: tuple[str, Any] | None = None  # the name and rights that the sender acts with
    # Only to a node whose greeting says `binary`:
    binary: bool = False  # the reply may be a frame, and may come in pieces
    speed: float | None = None  # of the link, in bytes a second
    shared: bool = False  # the reply may come through shared memory


class Answer(msgspec.Struct, omit_defaults=True, gc=False):
    id: int = 0
    now: float = 0.0
    fault: dict[str, Any] | None = None
    content_type: str | None = None  # of a payload that is not JSON
    at: tuple[str, int] | None = None  # the epoch and revision that the service had reached
    part: int = 0
    more: bool = False
    continued: bool = False  # more of this payload is in the next reply, or the one to "rest"
    shared: bool = False  # its payload was put in shared memory
    # Of a "collect" that is `binary`:
    offset: int = 0  # how much of an event's frame came before this payload
    ended: str | None = None


Reply = tuple[Answer, bytes]  # a header and its payload
Outcome = tuple[Answer, Payload]  # a reply that has yet to be sent


class Greeting(msgspec.Struct):
    """The reply to "hello", which anyone may ask."""

    version: int
    run: str
    uptime: float
    name_taken: bool = False  # another node had the asker's name first
    certificate: str | None = None  # the name by which the asker's link has a role
    clock: str = ""  # the same for processes that share their clock
    binary: bool = False  # it reads and writes binary frames


class Following(msgspec.Struct):
    """The body of "follow", "collect" and "unfollow"."""

    id: str = ""  # chosen by the follower
    since: str | None = None  # the id of the last event that it has
    catching_up: bool = False  # it wants a reply at once, even an empty one
    offset: int = 0  # how much it has of the next event's frame
    latest: bool = False  # it wants the events that wait to be merged


class Events(msgspec.Struct):
    """A reply to "collect"."""

    epoch: str
    events: list[Any]
    ended: str | None = None


POLL_SECONDS = 5.0  # the longest that a "collect" stays open

encode_header = msgspec.json.Encoder().encode
decode_request = msgspec.json.Decoder(Request).decode
decode_answer = msgspec.json.Decoder(Answer).decode
