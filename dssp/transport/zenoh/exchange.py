"""One request that this node has been sent, and the way to answer it."""

from collections.abc import Callable

import zenoh

from dssp.core.model.clock import instant
from dssp.core.model.faults import Fault
from dssp.transport.zenoh import frames
from dssp.transport.zenoh.frames import Answer, Request
from dssp.transport.zenoh.network import Network
from dssp.transport.zenoh.proof import Secret

Outcome = tuple[Answer, bytes]


def faulted(fault: Fault) -> Outcome:
    return Answer(fault=fault.to_json()), b""


def _has_given_up(request: Request) -> bool:
    """Pictures that nobody waits for any more must not queue up in front of those they do."""
    if request.sent is None or request.timeout is None or request.attempt:
        return False
    return instant() > request.sent + request.timeout + 1


class Exchange:
    __slots__ = (
        "_network",
        "_parts",
        "_stands",
        "node",
        "proof",
        "query",
        "request",
        "secret",
        "trusted",
    )

    def __init__(self, network: Network, query: zenoh.Query | None) -> None:
        """A request that came as a put has no `query` until it is told to `use` a line."""
        self._network, self.query = network, query
        self._parts = 0
        self._stands = False
        self.request = Request()
        self.node = ""  # whose threads carry the replies: all plain clients share one
        self.secret: Secret | None = None
        self.proof = b""
        self.trusted = False  # to have asked in a way that cannot hold up the event loop

    def use(self, line: zenoh.Query) -> None:
        """Answer on a query that stands afterwards, for as long as anything refers to it."""
        self.query, self._stands = line, True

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
        route, ends = request.route, not (answer.more or self._stands)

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
