"""One request that this node has been sent, and the way to answer it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import zenoh

from ...core.model.clock import instant
from ...core.model.faults import Fault
from . import frames
from .frames import Answer, Request
from .network import Network
from .proof import Secret

Outcome = tuple[Answer, bytes]


def faulted(fault: Fault) -> Outcome:
    return Answer(fault=fault.to_json()), b""


def _has_given_up(request: Request) -> bool:
    """Whether the caller has timed out. Its reply would only delay those that are wanted."""
    if request.sent is None or request.timeout is None or request.attempt:
        return False
    return instant() > request.sent + request.timeout + 1


@dataclass(slots=True)
class Exchange:
    """The server fills this in as it reads and checks the request, and may reply at any point."""

    _network: Network
    query: zenoh.Query | None  # a put has none until it is told to `use` a reply query
    request: Request = field(default_factory=Request)
    node: str = ""  # whose threads carry the replies: all plain clients share one
    secret: Secret | None = None
    proof: bytes = b""
    trusted: bool = False  # to have asked in a way that cannot hold up the event loop
    _parts: int = 0
    _stays_open: bool = False

    def use(self, reply_query: zenoh.Query) -> None:
        """Answer on a query that stays open afterwards, for as long as anything refers to it."""
        self.query, self._stays_open = reply_query, True

    def reply(
        self, answer: Answer, payload: bytes, sent: Callable[[], object] | None = None
    ) -> None:
        """Answer, for the last time unless `answer.more`. `sent` is called from any thread."""
        request, query, network = self.request, self.query, self._network
        if query is None:
            return
        answer.id, answer.now, answer.part = request.id, instant(), self._parts
        self._parts += 1
        header = frames.encode_header(answer)
        if self.secret is not None:
            header += b"\n" + self.secret.seal(self.proof, header, payload)
        route, ends = request.route, not (answer.more or self._stays_open)

        def send() -> None:
            try:
                if route != "bulk" or not _has_given_up(request):
                    query.reply(query.key_expr, payload, attachment=header)
            finally:
                if ends:
                    query.drop()  # type: ignore[no-untyped-call]
                if sent is not None:
                    sent()

        at_once = route == "stop" or (route == "quick" and network.calls_are_clear)
        if at_once and self.trusted and len(payload) + len(header) <= frames.SMALL_BYTES:
            send()
        else:
            network.send_later(route if self.trusted else "stop", self.node, send)
