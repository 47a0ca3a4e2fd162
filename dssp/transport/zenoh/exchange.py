"""One request that this node has been sent, and the way to answer it."""

from collections.abc import Callable, Mapping

import zenoh

from ...core.model.clock import instant
from ...core.model.faults import Fault, InvalidValue, Refused, Unauthorized
from . import frames
from .frames import Answer, Reply, Request
from .network import Network
from .proof import PROOF_SECONDS, Secret, Seen

_HEADER_BYTES = 64 * 1024


def faulted(fault: Fault) -> Reply:
    return Answer(fault=fault.to_json()), b""


def _has_given_up(request: Request) -> bool:
    """Whether the caller has timed out. Its reply would only delay those that are wanted."""
    if request.sent is None or request.timeout is None or request.attempt:
        return False
    return instant() > request.sent + request.timeout + 1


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
        self.secret: Secret | None = None
        self._network = network
        self._trusted = False  # to have asked in a way that cannot hold up the event loop
        self._parts = 0
        self._stays_open = False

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

    def accept(self) -> None:
        """Its caller has been let in, so replies may take the route that it asked for."""
        self._trusted = True
        if self.request.action == "collect":
            self.request.route = "events"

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
        if at_once and self._trusted and len(payload) + len(header) <= frames.SMALL_BYTES:
            send()
        else:
            network.send_later(route if self._trusted else "stop", self.node, send)
