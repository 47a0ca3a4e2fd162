"""A service on another node, over HTTP: in binary frames, or JSON if it has only that."""

import asyncio
import contextlib
import functools
import ipaddress
import os
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Mapping
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import aiohttp
from msgspec.structs import replace
from yarl import URL

from ...codec import binary, json
from ...core.events.catch_up import CatchUp, reach
from ...core.model.call import DEFAULT_TIMEOUT, LOCAL, Call
from ...core.model.clock import instant
from ...core.model.faults import Fault, InvalidValue, ServiceFailed, Unreachable
from ...core.model.generic import Request, WatchOptions
from ...core.service.contract import Operation, ServiceType
from ...core.service.endpoint import known_operation
from ..bodies import SURELY_SMALL_BYTES, decoded_frame, read_reply
from ..endpoint import Follower, UrlEndpoint
from ..link_speed import PROBE_BYTES, LinkSpeed
from ..progress import Patience
from ..replies import REPLY_DEPTH, load_reply, name_and_body
from ..stamps import STAMP, is_stop
from . import sse
from .framing import JSON, write_request

#: A stream that misses this many heartbeats is taken for dead.
_MISSED_HEARTBEATS = 3
#: With this many events unread, the subscriber gets to run before any more are taken in.
_BACKLOG = 64
#: How long a `latest` reader lets events arrive when it cannot know which is the last.
_MOST_ROUND_TRIPS = 16
_PROBE_SECONDS = 2.0
_ACCEPT = f"{binary.MEDIA_TYPE}, {JSON};q=0.9"
_ACCEPT_EVENTS = f"{binary.MEDIA_TYPE}, {sse.CONTENT_TYPE};q=0.9"


class _Peer:
    """What this process has learnt of a node, and of the link to it."""

    def __init__(self, origin: str) -> None:
        self.takes_frames = False
        self.speed = None if _is_loopback(URL(origin).host or "") else LinkSpeed()


_peer_at = functools.lru_cache(maxsize=1024)(_Peer)


class HttpEndpoint(UrlEndpoint):
    """Its token is DSSP_TOKEN. `tls` defaults to DSSP_CA, DSSP_CERT and DSSP_KEY."""

    def __init__(
        self, url: str, kind: ServiceType | None = None, *, tls: ssl.SSLContext | None = None
    ) -> None:
        self._origin, name = _split(url)
        super().__init__(f"{self._origin}/{quote(name, safe='/@')}", name, kind)
        self._tls = tls
        self._peer = _peer_at(self._origin)
        token = os.environ.get("DSSP_TOKEN", "").strip()
        self._credentials = {"Authorization": f"Bearer {token}"} if token else {}
        self._session: aiohttp.ClientSession | None = None

    async def request(self, message: Request, call: Call = LOCAL) -> Any:
        operation = known_operation(self.type, message)
        name, body = name_and_body(message, operation)
        seconds = DEFAULT_TIMEOUT if call.timeout is None else call.timeout
        if not seconds > 0:
            raise InvalidValue(f"a timeout must be more than 0 s, got {seconds}")
        patience = Patience(seconds, extends=call.timeout is None)
        if name == "Get" and (body is None or body == {}):
            return await self._exchange("", patience, call, operation)
        if not is_stop(self.name, name, operation):
            patience.seconds = await self._clock.prepare(call, self._look_up)
        if name == "QueryImage" and (speed := self._peer.speed):
            started = instant()
            await self._probe(speed, min(patience.seconds / 2, _PROBE_SECONDS))
            patience.seconds = round(max(patience.seconds - (instant() - started), 0.001), 3)
        suffix, data, kind = f":{quote(name, safe='')}", b"", JSON
        if body is not None:
            data, kind = await write_request(body, frames=self._peer.takes_frames)
        try:
            return await self._exchange(suffix, patience, call, operation, (data, kind))
        except InvalidValue as fault:
            if kind == JSON or not fault.detail.startswith("malformed JSON"):
                raise
        self._peer.takes_frames = False  # an older node has taken its place, and applied nothing
        return await self.request(message, call)

    async def _look_up(self, timeout: float) -> None:
        await self._exchange(":lookup", Patience(timeout, extends=False))

    async def _probe(self, speed: LinkSpeed, seconds: float) -> None:
        """Time the link, if nothing large has crossed it lately."""
        if not speed.is_worth_probing(PROBE_BYTES):
            return
        url, patience = URL(f"{self._origin}/:probe"), Patience(seconds, extends=False)
        with contextlib.suppress(Fault), self._as_faults(seconds, safe=True):
            async with patience, self._open("GET", url, {}, safe=True) as response:
                await patience.read(response)
        speed.observe(*patience.arrival)  # even if only a part has come

    async def revision(self) -> int | None:
        """The service's revision, if it runs on the node that answers."""
        url = URL(f"{self.url}:lookup", encoded=True)
        with self._as_faults(DEFAULT_TIMEOUT, safe=True):
            async with Patience(DEFAULT_TIMEOUT), self._open("GET", url, {}, safe=True) as response:
                await response.read()
        digits = response.headers.get("DSSP-Revision", "")
        return int(digits) if digits.isdecimal() else None

    async def schema(self) -> Any:
        """JSON Schema of the state and the messages."""
        return await self._exchange(":schema", Patience(DEFAULT_TIMEOUT))

    def _follower(self, options: WatchOptions) -> Follower:
        return _Follower(self, options)

    async def close(self) -> None:
        await super().close()
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    async def _exchange(
        self,
        suffix: str,
        patience: Patience,
        call: Call = LOCAL,
        operation: Operation | None = None,
        posted: tuple[bytes, str] | None = None,
    ) -> Any:
        """A GET, or a POST of a body and its content type."""
        safe = posted is None or (operation is not None and operation.verb.safe)
        # The node is told too, so that it does not begin what nobody waits for any more.
        headers = {"Accept": _ACCEPT, "DSSP-Timeout": str(patience.seconds), **_headers(call)}
        headers |= self._clock.headers(call.stamp)
        peer, method, data = self._peer, "GET" if posted is None else "POST", None
        if peer.speed is not None and peer.speed.estimate is not None:
            headers["DSSP-Link-Speed"] = f"{peer.speed.estimate:.3g}"
        if posted is not None and posted[0]:
            data, headers["Content-Type"] = patience.body(posted[0]), posted[1]
        url = URL(self.url + suffix, encoded=True)
        with self._as_faults(patience.seconds, safe=safe):
            async with patience, self._open(method, url, headers, safe=safe, data=data) as response:
                body = await patience.read(response)
        if not body:
            return load_reply(self.type, operation, None)
        is_frame = response.content_type == binary.MEDIA_TYPE
        if not is_frame and response.content_type != JSON:
            raise ServiceFailed(f"{self.url} answered {response.content_type}: is it a DSSP node?")
        if is_frame or binary.MEDIA_TYPE in response.headers.get("Accept-Post", ""):
            peer.takes_frames = True
        if peer.speed is not None:
            peer.speed.observe(*patience.arrival)
        return await read_reply(body, self.type, operation)

    @contextlib.asynccontextmanager
    async def events(
        self, query: Mapping[str, str], last: str | None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        headers = {"Accept": _ACCEPT_EVENTS, **({"Last-Event-ID": last} if last else {})}
        silence = _MISSED_HEARTBEATS * sse.HEARTBEAT_PERIOD
        timeout = aiohttp.ClientTimeout(connect=DEFAULT_TIMEOUT, sock_read=silence)
        url = URL(f"{self.url}:events", encoded=True).with_query(query)
        with self._as_faults(silence, safe=True):
            async with self._open("GET", url, headers, safe=True, timeout=timeout) as response:
                if response.content_type not in (binary.MEDIA_TYPE, sse.CONTENT_TYPE):
                    raise ServiceFailed(f"{self.url} sends no events: is it a DSSP node?")
                yield response

    @contextlib.asynccontextmanager
    async def _open(
        self, method: str, url: URL, headers: dict[str, str], *, safe: bool, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A successful response. Any other is a Fault."""
        headers |= self._credentials
        if bad := next((name for name, text in headers.items() if not text.isprintable()), None):
            raise InvalidValue(f"the value for {bad} holds a control character")
        asked = instant()
        async with self._connected().request(
            method, url, headers=headers, allow_redirects=False, **options
        ) as response:
            self.reachable = True
            if STAMP in headers:
                self._clock.observe(response.status, response.headers, asked)
            if response.status >= 300:
                raise await self._fault(response, safe)
            yield response

    @contextlib.contextmanager
    def _as_faults(self, seconds: float, *, safe: bool) -> Iterator[None]:
        try:
            yield
        except (aiohttp.ClientError, TimeoutError) as error:
            self.reachable = False
            raise self._unreachable(error, seconds, safe) from None

    def _connected(self) -> aiohttp.ClientSession:
        if self._session is None:
            if self._tls is None and self._origin.startswith("https:"):
                from ...access import Tls

                self._tls = Tls.from_environment().client_context()
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, ssl=self._tls or True),
                timeout=aiohttp.ClientTimeout(),
                cookie_jar=aiohttp.DummyCookieJar(),
            )
        return self._session

    async def _fault(self, response: aiohttp.ClientResponse, safe: bool) -> Fault:
        if response.content_type == "application/problem+json":
            problem = json.decode(await response.read())
            if isinstance(problem, dict) and "fault" in problem:
                return Fault.from_json(problem)
        answer = f"{self.url} answered {response.status} {response.reason}"
        if response.status in (502, 503, 504):  # a proxy that has lost the node
            return Unreachable(answer, maybe_applied=not safe)
        return ServiceFailed(f"{answer}: is it a DSSP node?")

    def _unreachable(self, error: Exception, seconds: float, safe: bool) -> Fault:
        if isinstance(error, aiohttp.ClientConnectorCertificateError):
            reason = getattr(error.certificate_error, "verify_message", "it is not trusted")
            return Unreachable(
                f"the certificate of {self._origin} was refused: {reason}. "
                "DSSP_CA names the file of the authority to trust"
            )
        if isinstance(error, aiohttp.ClientConnectorError):
            if isinstance(error.os_error, ConnectionRefusedError):
                return Unreachable(f"no node is listening at {self._origin}. Start one: dssp run")
            return Unreachable(f"cannot connect to {self._origin}: {error.os_error}")
        if isinstance(error, TimeoutError):
            detail = f"{self.url} did not answer within {seconds:g} s"
        else:
            detail = f"the connection to {self._origin} was lost: {error}"
        return Unreachable(detail, maybe_applied=not safe)


class _Follower(Follower):
    """Mirrors the whole state and filters here, so `event.state` is as for a local partner."""

    def __init__(self, service: HttpEndpoint, options: WatchOptions) -> None:
        self._service = service
        self._unchecked_path = options.path if service.type is None else None
        self._query, local = _divide(options)
        super().__init__(service, local, node=None)
        if options.latest:
            self.subscription.catch_up = CatchUp(self._catch_up)

    async def _catch_up(self) -> None:
        for _ in range(_MOST_ROUND_TRIPS):
            seen, revision = self._mirror.revision, await self._service.revision()
            if revision is not None and "xpath" not in self._query:
                return await reach(self._mirror, revision)
            if self._mirror.revision == seen:  # that revision may never come, and nothing else has
                return None
        return None

    async def _connect(self) -> None:
        if self._unchecked_path:  # only the node knows whether its state has such a field
            async with self._service.events({"path": self._unchecked_path}, None):
                self._unchecked_path = None
        try:
            await self._read()
        except Fault as fault:
            if self._has_worked or "latest" not in self._query or "latest" not in str(fault):
                raise
            del self._query["latest"]  # an older node, so the merging is all done here

    async def _read(self) -> None:
        async with self._service.events(self._query, self._since) as response:
            self._connected()
            read = _frames if response.content_type == binary.MEDIA_TYPE else _server_sent
            async with contextlib.aclosing(read(response.content.iter_any())) as documents:
                async for document, id, size in documents:
                    if "end" in document:
                        return self._end(document)
                    small = size <= SURELY_SMALL_BYTES
                    if not await self._receive(document, id, bool(self._query), small=small):
                        return None
                    if self.subscription.depth >= _BACKLOG:
                        await asyncio.sleep(0)
        return None

    def _end(self, notice: dict[str, Any]) -> None:
        if "problem" in notice:
            self._mirror.close("failed", Fault.from_json(notice["problem"]))
        elif notice["end"] != "stopping":
            self._mirror.close(str(notice["end"]))


async def _frames(chunks: AsyncIterator[bytes]) -> AsyncGenerator[tuple[Any, str, int], None]:
    """Each event or end notice of a stream, with its id and its size."""
    splitter = binary.Splitter()
    async for chunk in chunks:
        for data, start in splitter.feed(chunk):
            if (document := await decoded_frame(data, start)) is not None:  # or it is a heartbeat
                id = f"{document.get('epoch')}-{document.get('revision')}"
                yield document, id, binary.frame_size(data, start) or 0


async def _server_sent(chunks: AsyncIterator[bytes]) -> AsyncGenerator[tuple[Any, str, int], None]:
    decoder = sse.Decoder()
    async for chunk in chunks:
        for frame in decoder.feed(chunk):
            yield await json.decoded(frame.data, REPLY_DEPTH), frame.id, len(frame.data)


def _divide(options: WatchOptions) -> tuple[dict[str, str], WatchOptions]:
    """The options that the node applies, and those that are applied here."""
    query, local = {}, replace(options, xpath=None)
    if options.xpath:  # it runs over the XML state, which only the node can make
        query["xpath"] = options.xpath
    if options.messages or options.kinds:  # they must see each change before it is merged
        return query, local
    if options.latest:  # at both ends, since the link may be as slow as the reader
        query["latest"] = "true"
    elif options.min_interval and not options.path:
        query["min_interval"] = str(options.min_interval)  # it saves the link the traffic
        local = replace(local, min_interval=0.0)
    return query, local


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def _split(url: str) -> tuple[str, str]:
    """The node's origin, and the service's name."""
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        plain = not (parts.query or parts.fragment or parts.username)
        name = unquote(parts.path).strip("/")
        if parts.scheme in ("http", "https") and parts.hostname and name and plain:
            return str(URL(f"{parts.scheme}://{parts.netloc}")), name
    raise InvalidValue("expected the URL of a service, such as http://127.0.0.1:50000/drive")


def _headers(call: Call) -> dict[str, str]:
    headers = {"DSSP-Lease": call.lease, "Idempotency-Key": call.key}
    if call.if_match is not None:
        headers["If-Match"] = ", ".join(f'"{tag}"' for tag in call.if_match) or '""'
    return {name: text for name, text in headers.items() if text}
