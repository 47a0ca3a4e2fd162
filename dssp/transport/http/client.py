"""A service on another node, over JSON and server-sent events."""

import asyncio
import contextlib
import os
import ssl
from collections.abc import AsyncIterator, Mapping
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import aiohttp
from msgspec.structs import replace
from yarl import URL

from ...codec import json
from ...core.events.catch_up import CatchUp, reach
from ...core.model.call import DEFAULT_TIMEOUT, LOCAL, Call
from ...core.model.clock import instant
from ...core.model.faults import Fault, InvalidValue, ServiceFailed, Unreachable
from ...core.model.generic import Request, WatchOptions
from ...core.service.contract import ServiceType
from ...core.service.endpoint import known_operation
from ..endpoint import Follower, UrlEndpoint
from ..replies import REPLY_DEPTH, load_reply, name_and_body
from ..stamps import STAMP, is_stop
from . import sse

#: A stream that misses this many heartbeats is taken for dead.
_MISSED_HEARTBEATS = 3
#: With this many events unread, the subscriber gets to run before any more are taken in.
_BACKLOG = 64
#: How long a `latest` reader lets events arrive when it cannot know which is the last.
_MOST_ROUND_TRIPS = 16


class HttpEndpoint(UrlEndpoint):
    """Its token is DSSP_TOKEN. `tls` defaults to DSSP_CA, DSSP_CERT and DSSP_KEY."""

    def __init__(
        self, url: str, kind: ServiceType | None = None, *, tls: ssl.SSLContext | None = None
    ) -> None:
        self._origin, name = _split(url)
        super().__init__(f"{self._origin}/{quote(name, safe='/@')}", name, kind)
        self._tls = tls
        token = os.environ.get("DSSP_TOKEN", "").strip()
        self._credentials = {"Authorization": f"Bearer {token}"} if token else {}
        self._session: aiohttp.ClientSession | None = None

    async def request(self, message: Request, call: Call = LOCAL) -> Any:
        operation = known_operation(self.type, message)
        name, body = name_and_body(message, operation)
        if name == "Get" and not body:
            reply = await self._exchange("GET", "", None, call, safe=True)
        else:
            data = None if body is None else json.encode(body)
            safe = operation is not None and operation.verb.safe
            if not is_stop(self.name, name, operation):
                call = replace(call, timeout=await self._clock.prepare(call, self._look_up))
            reply = await self._exchange("POST", f":{quote(name, safe='')}", data, call, safe=safe)
        return load_reply(self.type, operation, reply)

    async def _look_up(self, timeout: float) -> None:
        await self._exchange("GET", ":lookup", None, Call(timeout=timeout), safe=True)

    async def revision(self) -> int | None:
        """The service's revision, if it runs on the node that answers."""
        url, timeout = (
            URL(f"{self.url}:lookup", encoded=True),
            aiohttp.ClientTimeout(DEFAULT_TIMEOUT),
        )
        async with self._open("GET", url, {}, None, timeout, safe=True) as response:
            await response.read()
        digits = response.headers.get("DSSP-Revision", "")
        return int(digits) if digits.isdecimal() else None

    async def schema(self) -> Any:
        """JSON Schema of the state and the messages."""
        return await self._exchange("GET", ":schema", None, LOCAL, safe=True)

    def _follower(self, options: WatchOptions) -> Follower:
        return _Follower(self, options)

    async def close(self) -> None:
        await super().close()
        session, self._session = self._session, None
        if session is not None:
            await session.close()

    async def _exchange(
        self, method: str, suffix: str, data: bytes | None, call: Call, *, safe: bool
    ) -> Any:
        seconds = DEFAULT_TIMEOUT if call.timeout is None else call.timeout
        if not seconds > 0:
            raise InvalidValue(f"a timeout must be more than 0 s, got {seconds}")
        # The node is told too, so that it does not begin what nobody waits for any more.
        headers = {"Accept": "application/json", "DSSP-Timeout": str(seconds), **_headers(call)}
        headers |= self._clock.headers(call.stamp)
        if data is not None:
            headers["Content-Type"] = "application/json"
        timeout = aiohttp.ClientTimeout(total=seconds, ceil_threshold=seconds + 1)
        url = URL(self.url + suffix, encoded=True)
        async with self._open(method, url, headers, data, timeout, safe=safe) as response:
            body = await response.read()
        if not body:
            return None
        if response.content_type != "application/json":
            raise ServiceFailed(f"{self.url} answered {response.content_type}: is it a DSSP node?")
        return json.decode(body, REPLY_DEPTH)

    @contextlib.asynccontextmanager
    async def events(
        self, query: Mapping[str, str], last: str | None
    ) -> AsyncIterator[AsyncIterator[bytes]]:
        headers = {"Accept": sse.CONTENT_TYPE, **({"Last-Event-ID": last} if last else {})}
        silence = _MISSED_HEARTBEATS * sse.HEARTBEAT_PERIOD
        timeout = aiohttp.ClientTimeout(connect=DEFAULT_TIMEOUT, sock_read=silence)
        url = URL(f"{self.url}:events", encoded=True).with_query(query)
        async with self._open("GET", url, headers, None, timeout, safe=True) as response:
            if response.content_type != sse.CONTENT_TYPE:
                raise ServiceFailed(f"{self.url} sends no events: is it a DSSP node?")
            yield response.content.iter_any()

    @contextlib.asynccontextmanager
    async def _open(
        self,
        method: str,
        url: URL,
        headers: dict[str, str],
        data: bytes | None,
        timeout: aiohttp.ClientTimeout,
        *,
        safe: bool,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A successful response. Whatever else happens, here or in the block, is a Fault."""
        headers |= self._credentials
        if bad := next((name for name, text in headers.items() if not text.isprintable()), None):
            raise InvalidValue(f"the value for {bad} holds a control character")
        asked = instant()
        try:
            async with self._connected().request(
                method, url, headers=headers, data=data, timeout=timeout, allow_redirects=False
            ) as response:
                self.reachable = True
                if STAMP in headers:
                    self._clock.observe(response.status, response.headers, asked)
                if response.status >= 300:
                    raise await self._fault(response, safe)
                yield response
        except (aiohttp.ClientError, TimeoutError) as error:
            self.reachable = False
            raise self._unreachable(error, timeout, safe) from None

    def _connected(self) -> aiohttp.ClientSession:
        if self._session is None:
            if self._tls is None and self._origin.startswith("https:"):
                from ...access import Tls

                self._tls = Tls.from_environment().client_context()
            self._session = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=0, ssl=self._tls or True),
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

    def _unreachable(self, error: Exception, timeout: aiohttp.ClientTimeout, safe: bool) -> Fault:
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
            seconds = timeout.total or timeout.sock_read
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
        async with self._service.events(self._query, self._since) as chunks:
            self._connected()
            decoder = sse.Decoder()
            async for chunk in chunks:
                for frame in decoder.feed(chunk):
                    document = json.decode(frame.data, REPLY_DEPTH)
                    if frame.kind == "end":
                        if "problem" in document:
                            self._mirror.close("failed", Fault.from_json(document["problem"]))
                        elif document["end"] != "stopping":
                            self._mirror.close(str(document["end"]))
                        return
                    if not self._receive(document, frame.id, filtered=bool(self._query)):
                        return
                    if self.subscription.depth >= _BACKLOG:
                        await asyncio.sleep(0)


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
