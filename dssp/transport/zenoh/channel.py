"""Requests to one run of another node, and their replies.

A query costs Zenoh a timer on a third thread and a closing message. So a quick call is a put, and
is answered on the reply query ("line" on the wire): one query that stays open for many replies.
Unlike a publication's, those reach nobody but its sender.
"""

import asyncio
import contextlib
import functools
import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import msgspec
import zenoh

from ...core.model.call import Stamp
from ...core.model.clock import instant
from ...core.model.faults import Fault, Unauthorized, Unreachable
from ..link_speed import PROBE_BYTES, LinkSpeed
from ..remote_clock import RemoteClock
from . import frames
from .frames import Answer, Greeting, Reply, Request, Route, Stamped
from .keys import Lane
from .network import Network, on_loop
from .proof import Secret

_OnPart = Callable[[Answer, bytes], None]

REPLY_QUERY_SECONDS = 45
_UNSHARED_SECONDS = 10.0  # after shared memory first fails
_NEAR_SPEED = 1e9

# Zenoh drops a quick call that its queue has no room for, so only this much may go unanswered.
_QUICK_BYTES, _BYTES_PER_CALL = 64 * 1024, 512
_DROP, _BLOCK = zenoh.CongestionControl.DROP, zenoh.CongestionControl.BLOCK


def _quality(priority: zenoh.Priority, congestion: zenoh.CongestionControl) -> dict[str, Any]:
    return {
        "priority": priority,
        "congestion_control": congestion,
        "consolidation": zenoh.QueryConsolidation(zenoh.ConsolidationMode.NONE),
        "allowed_destination": zenoh.Locality.REMOTE,
    }


# Replies take the priority and the congestion control of their query.
_QUALITY: dict[Route, dict[str, Any]] = {
    "stop": _quality(zenoh.Priority.REAL_TIME, _DROP),
    "quick": _quality(zenoh.Priority.INTERACTIVE_HIGH, _DROP),
    "ordered": _quality(zenoh.Priority.INTERACTIVE_HIGH, _BLOCK),
    "events": _quality(zenoh.Priority.DATA_HIGH, _BLOCK),
    "bulk": _quality(zenoh.Priority.DATA_LOW, _BLOCK),
}
# Our session and their key, by preference: through a router, we connected, they connected.
_BULK_PATHS: tuple[tuple[Lane, Lane], ...] = (
    ("@bulk", "@bulk"),
    ("@bulk", "@call"),
    ("@call", "@bulk"),
)
_ids = itertools.count(1)


class Lost(Unreachable):
    """The link failed under a request."""


class _Pending:
    __slots__ = (
        "began",
        "due",
        "future",
        "on_part",
        "parts",
        "pieces",
        "proof",
        "request",
        "timeout",
    )

    def __init__(
        self, request: Request, proof: bytes, timeout: float, on_part: _OnPart | None
    ) -> None:
        self.future: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
        self.request, self.proof, self.on_part, self.parts = request, proof, on_part, 0
        self.timeout, self.due = timeout, time.monotonic() + timeout
        self.pieces: list[bytes] = []  # of a payload that goes on in the next reply
        self.began = 0.0  # when the first of them was sent, on the other's clock


class Channel:
    """Each call stays in `_pending` until its last reply, its timeout or the end of its query.

    Replies are numbered, so one that Zenoh has dropped fails the call as `Lost`.
    """

    def __init__(self, network: Network, node: str, run: str) -> None:
        self.node, self.run = node, run
        self.clock = RemoteClock()
        self.speed = LinkSpeed()
        self.is_binary = False  # whether it reads and writes binary frames
        self._is_near = False  # on this machine, with memory that both can read
        self._shares_from, self._unshared_seconds = 0.0, _UNSHARED_SECONDS
        self._network = network
        self._origin = f"{network.node}/{network.run}"
        self._loop = asyncio.get_running_loop()
        access = network.access
        self._secret = Secret.of(access.token) if access.token else None
        self._certificate: str | None = None
        self._pending: dict[int, _Pending] = {}
        self._unanswered = 0
        self._queriers: dict[tuple[Lane, Lane], zenoh.Querier] = {}
        self._publisher: zenoh.Publisher | None = None
        self._reply_query: int | None = None  # the id of the open reply query
        self._reply_query_ends = -math.inf
        self._timer: asyncio.TimerHandle | None = None  # one for all calls, set for the first due
        self._due = math.inf

    async def greet(self, timeout: float) -> Greeting:
        """Learn the other's clock, and whether our certificate means anything to it."""
        zid = str(self._network.sessions["@call"].zid()).encode()
        asked = instant()
        answer, payload = await self.call(Request(action="hello", route="stop"), zid, timeout)
        greeting = msgspec.json.decode(payload, type=Greeting)
        self.clock.identify(greeting.clock, answer.now, asked, instant())
        if greeting.version != frames.VERSION:
            raise Fault(f"it speaks version {greeting.version}, and this node {frames.VERSION}")
        self.is_binary = greeting.binary
        self._is_near = self._is_near or (self.clock.is_ours and self._network.has_shared_memory())
        if self._secret is None and greeting.certificate != self._certificate:
            self._certificate, self._publisher = greeting.certificate, None
        return greeting

    def allow_large_reply(self, request: Request, *, repeatable: bool = True) -> None:
        """Tell a node that knows how, in what form and pieces to answer.

        Shared memory may lose a reply, so it is only for a request that can be made again.
        """
        if self.is_binary:
            request.binary = True
            request.speed = _NEAR_SPEED if self._is_near else self.speed.estimate
            request.shared = self._is_near and repeatable and time.monotonic() >= self._shares_from

    async def probe(self, timeout: float) -> None:
        """Time the link, if nothing large has crossed it lately."""
        if self.is_binary and not self._is_near and self.speed.is_worth_probing(PROBE_BYTES):
            self.allow_large_reply(request := Request(action="probe"))
            with contextlib.suppress(Lost):
                await self.call(request, b"", timeout)

    def stamped(self, stamp: Stamp) -> Stamped:
        far = self.clock.translate(stamp)
        since = None if far.since == far.sent else far.since
        began = None if far.began == far.since else far.began
        return Stamped(since, began, far.sent, far.owner, far.sender, far.intent, far.void)

    async def open_reply_query(self, timeout: float) -> None:
        """Open the reply query, or renew it. Without one, every call is a query."""
        if not self._has_room(b""):
            return
        with contextlib.suppress(Fault):
            await self.call(Request(action="line", route="quick"), b"", timeout)

    def _reply_query_ended(self, number: int) -> None:
        if number == self._reply_query:
            self._reply_query, self._reply_query_ends = None, -math.inf
            for pending in self._pending.values():
                if pending.request.route == "quick":
                    self._lose(pending.request.id)

    async def call(
        self, request: Request, payload: bytes, timeout: float, on_part: _OnPart | None = None
    ) -> Reply:
        """Send a request and wait for its last reply. Those before it go to `on_part`."""
        header, proof = self._sign(request, payload)
        self._pending[request.id] = pending = _Pending(request, proof, timeout, on_part)
        if pending.due < self._due:
            self._set_timer(pending.due)
        load = len(payload) + _BYTES_PER_CALL if request.route in ("quick", "ordered") else 0
        self._unanswered += load
        try:
            is_quick_call = request.route == "quick" and request.action == "send"
            if is_quick_call and pending.due < self._reply_query_ends:
                self._put(header, payload)
            else:
                self._query(request, header, payload, timeout, awaited=True)
            return await pending.future
        except zenoh.ZError as error:
            raise Unreachable(f'cannot send to node "{self.node}": {error}') from None
        finally:
            self._unanswered -= load
            del self._pending[request.id]

    def post(self, request: Request, payload: bytes) -> None:
        """Send a request now, in order with the calls that follow, and expect nothing of it."""
        header, _ = self._sign(request, payload)
        with contextlib.suppress(zenoh.ZError):
            self._query(request, header, payload, self._network.links.timeout, awaited=False)

    def _sign(self, request: Request, payload: bytes) -> tuple[bytes, bytes]:
        """Number and sign a request, giving its attachment and proof. A retry keeps its number."""
        if request.route == "quick" and not self._has_room(payload):
            request.route = "ordered"
        if not request.id:
            request.id, request.origin, request.run = next(_ids), self._origin, self.run
            if request.action != "hello":
                request.sent = self.clock.at_least(instant())
        header = frames.encode_header(request)
        if self._secret is None:
            return header, b""
        proof = self._secret.prove(header, payload)
        return header + b"\n" + proof, proof

    def _has_room(self, payload: bytes) -> bool:
        return (
            len(payload) <= frames.SMALL_BYTES
            and self._unanswered < _QUICK_BYTES
            and self._network.calls_are_clear
        )

    def _put(self, header: bytes, payload: bytes) -> None:
        if self._publisher is None:
            session, key = self._call_path()
            self._publisher = session.declare_publisher(
                key, priority=_QUALITY["quick"]["priority"], congestion_control=_DROP
            )
        self._publisher.put(payload, attachment=header)

    def _query(
        self, request: Request, header: bytes, payload: bytes, timeout: float, *, awaited: bool
    ) -> None:
        route, number = request.route, request.id
        session, key = self._bulk_path() if route in ("events", "bulk") else self._call_path()
        ended = self._lose
        if request.action == "line":
            ended, timeout = self._reply_query_ended, REPLY_QUERY_SECONDS
        # Zenoh keeps a task for each query until its timeout, answered or not: it must be short.
        options = {**_QUALITY[route], "timeout": timeout + 1}
        handler = on_loop(self._receive, functools.partial(ended, number))

        def send() -> None:
            if number in self._pending or not awaited:  # or else its caller has given up
                session.get(key, handler, payload=payload, attachment=header, **options)

        if route in ("stop", "quick"):
            send()
        else:
            self._network.send_later(route, self.node, send)

    def _call_path(self) -> tuple[zenoh.Session, str]:
        return self._network.sessions["@call"], self._key_of("@call", self._certificate)

    def _bulk_path(self) -> tuple[zenoh.Session, str]:
        for ours, theirs in _BULK_PATHS:
            session = self._network.sessions.get(ours)
            if session is None:
                continue
            if (ours, theirs) not in self._queriers:
                self._queriers[ours, theirs] = session.declare_querier(self._key_of(theirs, None))
            status: Any = self._queriers[ours, theirs].matching_status  # the stub has it as a bool
            if status.matching:
                return session, self._key_of(theirs, self._certificate)
        return self._call_path()

    def _key_of(self, lane: Lane, certificate: str | None) -> str:
        return self._network.keys.requests(self.node, lane, self.run, certificate)

    def _receive(self, reply: zenoh.Reply) -> None:
        sample = reply.ok
        attachment = None if sample is None else sample.attachment
        if sample is None or attachment is None:
            return
        header, _, seal = attachment.to_bytes().partition(b"\n")
        try:
            answer = frames.decode_answer(header)
        except (ValueError, RecursionError):
            return
        pending = self._pending.get(answer.id)
        if pending is None or pending.future.done():
            return
        if answer.shared and sample.payload.as_shm() is None:  # it was copied out on its way
            self._stop_sharing()
        payload = sample.payload.to_bytes()
        if self._secret is None or self._secret.sealed(seal, pending.proof, header, payload):
            self.clock.observe(answer.now, instant())
            self._deliver(pending, answer, payload)
        elif not seal and answer.fault is not None:
            # The one thing that a node cannot sign is that it does not know our token.
            refusal = f'it does not know the token of node "{self._network.node}"'
            pending.future.set_exception(Unauthorized(refusal))

    def _deliver(self, pending: _Pending, answer: Answer, payload: bytes) -> None:
        if answer.fault is not None:
            pending.future.set_exception(Fault.from_json(answer.fault))
        elif answer.part != pending.parts:
            self._lose(answer.id)
        elif (whole := self._joined(pending, answer, payload)) is None:
            return
        elif not answer.more:
            if pending.request.action == "line":
                self._reply_query = answer.id  # now, since the end of the last one follows at once
                self._reply_query_ends = pending.due - pending.timeout + REPLY_QUERY_SECONDS
            pending.future.set_result((answer, whole))
        elif pending.on_part is not None:
            pending.on_part(answer, whole)

    def _joined(self, pending: _Pending, answer: Answer, payload: bytes) -> bytes | None:
        """The payload with the pieces that came before it, or None if more are to come."""
        pending.parts += 1
        if len(payload) <= frames.SMALL_BYTES and not pending.pieces:
            return payload
        pending.began = pending.began if pending.pieces else answer.now
        pending.pieces.append(payload)
        if answer.continued and answer.more:
            return None
        payload, pending.pieces = b"".join(pending.pieces), []
        self.speed.observe(len(payload), self.clock.at_least(instant()) - pending.began)
        return payload

    def _stop_sharing(self) -> None:
        if (now := time.monotonic()) >= self._shares_from:
            self._shares_from = now + self._unshared_seconds
            self._unshared_seconds *= 2

    def _set_timer(self, due: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._due, self._timer = due, self._loop.call_later(due - time.monotonic(), self._expire)

    def _expire(self) -> None:
        now, self._due = time.monotonic(), math.inf
        for number, pending in self._pending.items():
            if pending.due <= now:
                if pending.request.binary and pending.request.route in ("bulk", "events"):
                    self.speed.estimate = None  # the link may have slowed
                if pending.request.shared and pending.pieces:  # too much came through the socket
                    self._stop_sharing()
                detail = f'node "{self.node}" did not answer within {pending.timeout:.3g} s'
                self._fail(number, Unreachable(detail, maybe_applied=True))
        if later := [pending.due for pending in self._pending.values() if pending.due > now]:
            self._set_timer(min(later))

    def _lose(self, number: int) -> None:
        pending = self._pending.get(number)
        if pending is not None and not pending.future.done():
            if pending.request.shared:  # which may be why, and the next attempt does without
                self._stop_sharing()
            self._fail(number, Lost(f'the link to node "{self.node}" failed', maybe_applied=True))

    def _fail(self, number: int, fault: Fault) -> None:
        future = self._pending[number].future
        if not future.done():
            future.set_exception(fault)

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        for number in self._pending:
            self._lose(number)
        # Undeclaring, which dropping these does, sends a message and so could wait on a dead link.
        declared = [self._publisher, self._queriers]
        self._publisher, self._queriers = None, {}
        self._network.send_later("bulk", self.node, declared.clear)
