"""Tokens on HTTP, and browser sign-ins. A cookie stands for a token, so no script keeps one."""

import contextlib
import secrets
import weakref
from typing import NamedTuple

from aiohttp import hdrs, web

from ...access import Access
from ...codec import json
from ...core.model.clock import Timer
from ...core.model.faults import InvalidValue, Unauthorized
from ...core.node.node import Node
from .connections import Connection
from .exchange import read_body, respond
from .problems import MethodNotAllowed

SESSION_PATH = "/:session"

_LIFETIME = 12 * 3600
#: For each token, so that whoever signs in again and again ends only their own sessions.
_CAPACITY = 64


class _Session(NamedTuple):
    token: str
    expiry: Timer


def bearer_token(request: web.BaseRequest) -> str | None:
    scheme, _, token = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
    return token.strip().encode(errors="replace").decode() if scheme.lower() == "bearer" else None


class Sessions:
    def __init__(self, node: Node, access: Access) -> None:
        self._node = node
        self._access = access
        self._open: dict[str, _Session] = {}
        # The session that each connection's latest request came with.
        self._used_by = weakref.WeakKeyDictionary[Connection, str]()
        # Browsers share a host's cookies between its ports, where other nodes may listen.
        self._cookie = f"dssp-{node.url.rpartition(':')[2].rstrip('/')}"

    def close(self) -> None:
        for key in list(self._open):
            self._end(key)

    def token_of(
        self, request: web.BaseRequest, connection: Connection, *, cookie: bool = True
    ) -> str | None:
        if not self._access.requires_credentials:
            return None
        self._used_by.pop(connection, None)
        if (token := bearer_token(request)) is not None:
            return token
        key = request.cookies.get(self._cookie, "")
        if not cookie or key not in self._open:
            return None
        self._used_by[connection] = key
        return self._open[key].token

    async def serve(self, request: web.BaseRequest, connection: Connection) -> web.StreamResponse:
        if request.method == "POST":
            return await self._sign_in(request, connection)
        if request.method == "DELETE":
            self._end(request.cookies.get(self._cookie, ""))
            response = web.Response(status=204)
            response.del_cookie(self._cookie)
            return response
        if request.method != "GET":
            raise MethodNotAllowed(request.method, SESSION_PATH, "GET, POST, DELETE")
        token = self.token_of(request, connection)
        # Merely opening the sign-in page is not a refusal for the audit log.
        if token or connection.certificate or not self._access.requires_credentials:
            with contextlib.suppress(Unauthorized):
                return self._describe(connection, token)
        return respond(json.encode({"name": None, "sign_in": True}))

    def _describe(self, connection: Connection, token: str | None) -> web.Response:
        caller = self._access.identify(
            connection.address, token=token, certificate=connection.certificate
        )
        name = caller.name if self._access.requires_credentials else None
        return respond(json.encode({"name": name, "sign_in": False}))

    async def _sign_in(self, request: web.BaseRequest, connection: Connection) -> web.Response:
        body = json.decode(await read_body(request, self._node), self._node.limits.depth)
        if not isinstance(body, dict) or not isinstance(body.get("token"), str):
            raise InvalidValue('expected {"token": "..."}', path="/token")
        token = body["token"].strip()
        await self._access.look_up(connection.address, token=token)
        response = self._describe(connection, token)
        if self._access.requires_credentials:
            response.set_cookie(
                self._cookie,
                self._begin(token),
                max_age=_LIFETIME,
                httponly=True,
                samesite="Strict",
                secure=request.secure,
            )
        return response

    def _begin(self, token: str) -> str:
        siblings = [key for key, session in self._open.items() if session.token == token]
        if len(siblings) >= _CAPACITY:
            self._end(siblings[0])
        key = secrets.token_urlsafe(32)
        expiry = self._node.clock.call_later(_LIFETIME, lambda: self._end(key))
        self._open[key] = _Session(token, expiry)
        return key

    def _end(self, key: str) -> None:
        """Its sockets and streams end with it, and so do their leases."""
        if session := self._open.pop(key, None):
            session.expiry.cancel()
            for connection, used in list(self._used_by.items()):
                if used == key:
                    connection.abort_stream()
