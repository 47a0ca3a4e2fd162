"""Checks, authenticates and routes every HTTP request, and turns faults into responses."""

import logging
from collections.abc import Awaitable, Callable, Mapping
from functools import cache, partial
from typing import cast

from aiohttp import hdrs, web

from ... import console
from ...access import Access, Caller
from ...codec import json
from ...codec.soap.faults import content_type as soap_type
from ...core.model.faults import Fault, Forbidden, InsufficientResources, Unauthorized
from ...core.node.node import Node
from ..progress import paced
from ..soap.server import SoapServer
from ..stamps import CLOCK, STAMP, clock_header
from . import events, messages, negotiation, pages, problems, reports, states, websocket
from .connections import Connection
from .exchange import XML, Exchange, read_body, respond
from .origins import PREFLIGHT, Origins, cors_headers
from .prepared import Head, respond_ok
from .sessions import SESSION_PATH, Sessions, bearer_token

log = logging.getLogger("dssp.http")

View = Callable[[Exchange], Awaitable[web.StreamResponse]]

#: The read-only resources of each service, by what follows the colon.
_SERVICE_VIEWS: Mapping[str, View] = {
    "events": events.serve,
    "lookup": messages.lookup,
    "schema": reports.schema,
}
_READ_METHODS = "GET, HEAD, OPTIONS"
#: What a connection over the limit may still ask for. SOAP sends Engage to `/estop`.
_URGENT = frozenset({("POST", "/estop:Engage"), ("POST", "/estop")})
_SOAP_TYPES = ("application/soap+xml", "text/xml")


class Routes:
    def __init__(self, node: Node, access: Access, origins: Origins) -> None:
        self._node = node
        self._access = access
        self._origins = origins
        self._sessions = Sessions(node, access)
        self._soap = SoapServer(node, access)
        self._node_views: Mapping[str, View] = {
            "/": pages.overview,
            "/:socket": websocket.serve,
            "/:probe": reports.probe,
            "/metrics": partial(reports.metrics, access),
            "/openapi.json": reports.openapi,
        }

    async def close(self) -> None:
        self._sessions.close()
        await self._soap.close()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = cast(Connection, request.protocol)
        connection.request_arrived()
        origin = None
        try:
            origin = self._admit(request, connection)
            if self._access.has_file:
                token, certificate = bearer_token(request), connection.certificate
                await self._access.look_up(connection.address, token=token, certificate=certificate)
            response = await self._route(request, connection, origin)
        except Fault as fault:
            response = self._refusal(request, fault)
            if connection.spare or isinstance(fault, Unauthorized):
                response.force_close()
        except ConnectionError:
            response = web.Response(status=400)  # nobody is left to read it
        except Exception:
            log.exception("%s %r failed", request.method, request.path)
            if request.writer.output_size:
                connection.abort()
            response = self._refusal(request, problems.unexpected())
        if origin is not None and not response.prepared:
            response.headers.update(cors_headers(origin))
        if STAMP in request.headers and not response.prepared:
            response.headers[CLOCK] = clock_header()
        # After a body that was not read, the start of the next request is unknown.
        if not request.content.is_eof():
            response.force_close()
        return response

    def _admit(self, request: web.BaseRequest, connection: Connection) -> str | None:
        try:
            if not self._access.admits(connection.address):
                raise Forbidden(f"{connection.address} is not on the allow-list")
            return self._origins.check(request)
        except Fault as fault:
            raise self._access.refuse(fault, None, connection.address) from None

    def _identify(
        self, request: web.BaseRequest, connection: Connection, origin: str | None
    ) -> Caller:
        # A sign-in to the console is not a grant to another site, even one that CORS lets in.
        token = self._sessions.token_of(request, connection, cookie=origin is None)
        caller = self._access.identify(
            connection.address, token=token, certificate=connection.certificate
        )
        if not connection.promote() and (request.method, request.path) not in _URGENT:
            problem = "this node has too many connections (limit connections)"
            fault = InsufficientResources(problem, retry_after=1)
            raise self._access.refuse(fault, None, connection.address)
        return caller

    def _route(
        self, request: web.BaseRequest, connection: Connection, origin: str | None
    ) -> Awaitable[web.StreamResponse]:
        path, reads = request.path, request.method in ("GET", "HEAD")
        if public := self._public(request, connection, origin):
            return public
        name, colon, suffix = path[1:].partition(":")
        caller = self._identify(request, connection, origin)
        exchange = Exchange(self._node, request, connection, caller, origin, name.rstrip("/"))
        if view := self._node_views.get(path) or _SERVICE_VIEWS.get(suffix):
            return view(exchange) if reads else messages.options(request, _READ_METHODS)
        if colon:
            return messages.serve(exchange, suffix)
        if reads:
            wants_wsdl = request.rel_url.raw_query_string.lower() in ("wsdl", "wsdl=")
            return self._wsdl(exchange) if wants_wsdl else states.read(exchange)
        return self._post_soap(exchange) if _is_soap(request) else messages.write(exchange)

    def _public(
        self, request: web.BaseRequest, connection: Connection, origin: str | None
    ) -> Awaitable[web.StreamResponse] | None:
        """What needs no credentials."""
        path = request.path
        if origin is not None and hdrs.ACCESS_CONTROL_REQUEST_METHOD in request.headers:
            return _preflight()
        if path == SESSION_PATH:
            return self._sessions.serve(request, connection)
        if path != "/health" and not path.startswith(console.ASSET_PREFIX):
            return None
        if request.method not in ("GET", "HEAD"):
            return messages.options(request, _READ_METHODS)
        return reports.health(self._node) if path == "/health" else pages.asset(request)

    async def _wsdl(self, exchange: Exchange) -> web.StreamResponse:
        exchange.readable()
        return respond(self._soap.wsdl(exchange.name, exchange.base_url), XML)

    async def _post_soap(self, exchange: Exchange) -> web.StreamResponse:
        body = await read_body(exchange.request, self._node)
        content_type = exchange.request.headers[hdrs.CONTENT_TYPE]
        status, reply, fault = await self._soap.handle(
            exchange.name, body, content_type, exchange.call(), exchange.base_url
        )
        if status == 200:
            return respond_ok(exchange, _soap_head(soap_type(reply)), reply)
        return _soap_response(status, reply, fault)

    def _refusal(self, request: web.BaseRequest, fault: Fault) -> web.Response:
        if _is_soap(request):
            return _soap_response(*self._soap.fault(fault))
        browsing = negotiation.preferred(request.headers.get(hdrs.ACCEPT, "")) == "html"
        if browsing and isinstance(fault, Unauthorized):
            response = pages.respond_with(console.page(), fault.status)
        else:
            body = json.encode(problems.problem(fault))
            response = respond(body, problems.CONTENT_TYPE, fault.status)
        response.headers.update(problems.advice(fault))
        return response


def _is_soap(request: web.BaseRequest) -> bool:
    content_type = request.headers.get(hdrs.CONTENT_TYPE, "")
    return request.method == "POST" and content_type.lower().startswith(_SOAP_TYPES)


@cache
def _soap_head(content_type: str) -> Head:
    return Head({hdrs.CONTENT_TYPE: content_type})


def _soap_response(status: int, body: bytes, fault: Fault | None) -> web.Response:
    if not body:
        return web.Response(status=status)
    headers = {} if fault is None else problems.advice(fault)
    headers[hdrs.CONTENT_TYPE] = soap_type(body)
    return web.Response(status=status, body=paced(body), headers=headers)


async def _preflight() -> web.StreamResponse:
    return web.Response(status=204, headers=PREFLIGHT)
