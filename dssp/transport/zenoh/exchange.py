"""One request that this node has been sent, and the way to answer it."""

import asyncio
import contextlib
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any

import zenoh

from ...core.model.clock import instant
from ...core.model.faults import Fault, InvalidValue, Refused, Unauthorized
from . import frames, shared_memory
from .frames import Answer, Outcome, Request
from .network import Network
from .payloads import MESSAGE_BYTES, SMALLEST_PIECE, TURN_SECONDS, Buffers, Payload, piece_bytes
from .proof import PROOF_SECONDS, Secret, Seen

_HEADER_BYTES = 64 * 1024


def faulted(fault: Fault) -> Outcome:
    return Answer(fault=fault.to_json()), b""


def _has_given_up(request: Request) -> bool:
    """Whether the caller has timed out. Its reply would only delay those that are wanted."""
    if request.sent is None or request.timeout is None or request.attempt:
        return False
    return instant() > request.sent + request.timeout + 1


class ReplyQuery:
    """A query that stays open for many replies, for as long as anything refers to this.

    Ending it sends a message, which waits behind any large write to its node. So a thread does it.
    """

    def __init__(self, network: Network, node: str, query: zenoh.Query) -> None:
        self.query = query
        self._network, self._node, self._loop = network, node, asyncio.get_running_loop()

    def __del__(self) -> None:
        later = self._network.send_later
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(later, "ordered", self._node, self.query.drop)


class Exchange:
    """The server takes it through `read`, `verify` and `accept`, and may reply at any point."""

    def __init__(self, network: Network, message: zenoh.Query | zenoh.Sample) -> None:
        attachment, body = message.attachment, message.payload
        signed = b"" if attachment is None else attachment.to_bytes()
        self._header, _, self.proof = signed.partition(b"\n")
        self.payload = b"" if body is None else body.to_bytes()
        # A put has no query until it is told to `use` a reply query.
        self.query = message if isinstance(message, zenoh.Query) else None
        self.request = Request()
        self.node = ""  # whose threads carry the replies: all plain clients share one
        self.caller = ""
        self.secret: Secret | None = None
        self._network = network
        self._trusted = False  # to have asked in a way that cannot hold up the event loop
        self._parts = 0
        self._reply_query: ReplyQuery | None = None

    def read(self, present: Mapping[str, str]) -> Request:
        """Decode the header. `present` names the nodes in sight, by their origin."""
        if len(self._header) > _HEADER_BYTES:
            raise InvalidValue(f"the attachment is over {_HEADER_BYTES} bytes")
        try:
            self.request = frames.decode_request(self._header)
        except (ValueError, RecursionError) as error:
            example = '{"service": "drive", "message": "Get"}'
            raise InvalidValue(f"the attachment must be JSON such as {example}: {error}") from None
        self.node = present.get(self.request.origin, "")
        return self.request

    def verify(self, seen: Seen) -> None:
        """Check the proof. Once its token is known, every reply is sealed, even a refusal."""
        request, access, now = self.request, self._network.access, instant()
        self.secret = Secret.recover(self.proof, self._header, self.payload, access.digests())
        if self.secret is None:
            raise access.refuse(Unauthorized("this node does not know that token"), None, None)
        if request.action == "hello":
            return
        if request.run != self._network.run or request.sent is None:
            raise InvalidValue('a proof must cover "run" and "sent", which "hello" tells')
        if not now - PROOF_SECONDS < request.sent <= now + 1:
            raise Refused("the request reached this node after its time, and was not applied")
        if not seen.add(self.proof, now):
            raise access.refuse(Unauthorized("that proof has been used before"), None, None)

    def accept(self, caller: str) -> None:
        """Its caller has been let in, so replies may take the route that it asked for."""
        self.caller, self._trusted = caller, True
        if self.request.action == "collect":
            self.request.route = "events"

    def use(self, reply_query: ReplyQuery) -> None:
        """Answer on a query that stays open afterwards."""
        self.query, self._reply_query = reply_query.query, reply_query

    @property
    def piece_bytes(self) -> int:
        """The most that one reply should carry."""
        return shared_memory.MOST_BYTES if self.request.shared else piece_bytes(self.request.speed)

    def reply(
        self, answer: Answer, payload: Payload, sent: Callable[[], object] | None = None
    ) -> None:
        """Answer, for the last time unless `answer.more`. `sent` is called from any thread."""
        network, route = self._network, self.request.route
        if self.query is None:
            return
        at_once = route == "stop" or (route == "quick" and network.calls_are_clear)
        size = len(payload) + (len(frames.encode_header(answer)) if answer.fault else 0)
        if at_once and self._trusted and size <= frames.SMALL_BYTES:
            self._send(self.query, answer, payload, sent)
        else:
            send = functools.partial(self._send, self.query, answer, payload, sent)
            network.send_later(route if self._trusted else "stop", self.node, send)

    def _send(
        self,
        query: zenoh.Query,
        answer: Answer,
        payload: Payload,
        sent: Callable[[], object] | None,
    ) -> None:
        try:
            if len(payload) > frames.SMALL_BYTES and self.request.binary and self._trusted:
                self._send_large(query, answer, payload)
            else:
                self._send_one(query, answer, payload)
        finally:
            if not (answer.more or self._reply_query):
                query.drop()  # type: ignore[no-untyped-call]
            if sent is not None:
                sent()

    def _send_large(self, query: zenoh.Query, answer: Answer, payload: Payload) -> None:
        """Through shared memory if it can be, and otherwise in pieces."""
        whole = payload if isinstance(payload, Buffers) else Buffers([payload])
        start, shares = 0, self.request.shared and len(whole) >= shared_memory.FEWEST_BYTES
        request, most = self.request, min(piece_bytes(self.request.speed), MESSAGE_BYTES)
        key = self.caller, request.origin, str(request.id)
        if len(whole) > SMALLEST_PIECE and request.route not in ("bulk", "events"):
            # On the commands' link it would hold them up, and pieces of it could be dropped.
            self._network.remainders.keep(key, answer, whole)
            self._send_one(query, Answer(continued=True), b"")
            return
        turn_ends = math.inf if request.action == "collect" else time.monotonic() + TURN_SECONDS
        while start < len(whole):
            piece = whole.cut(start, start + shared_memory.MOST_BYTES)
            shared = self._network.pool.copy_of(piece) if shares else None
            if shared is None:
                shares, piece = False, whole.cut(start, start + most)
            header, start = answer, start + len(piece)
            if start < len(whole):
                header = Answer(more=time.monotonic() < turn_ends, continued=True)
            if header.continued and not header.more:
                self._network.remainders.keep(key, answer, whole.cut(start, len(whole)))
                start = len(whole)
            header.shared = shared is not None
            self._send_one(query, header, piece, shared)

    def _send_one(
        self, query: zenoh.Query, answer: Answer, payload: Payload, shared: Any = None
    ) -> None:
        request = self.request
        if request.route == "bulk" and _has_given_up(request):
            return
        answer.id, answer.now, answer.part = request.id, instant(), self._parts
        self._parts += 1
        header = frames.encode_header(answer)
        if self.secret is not None:
            parts = payload.parts if isinstance(payload, Buffers) else [payload]
            header += b"\n" + self.secret.seal(self.proof, header, *parts)
        query.reply(query.key_expr, bytes(payload) if shared is None else shared, attachment=header)
