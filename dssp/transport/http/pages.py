"""What a browser gets: the console's pages and files."""

from typing import Any

from aiohttp import hdrs, web

from ... import console
from ...core.model.aside import aside_if
from ...core.model.faults import UnknownService
from ...core.model.generic import Get
from ...core.model.sizes import is_large
from .exchange import Exchange, entity_tags, respond


def respond_with(page: bytes, status: int = 200) -> web.Response:
    response = respond(page, "text/html; charset=utf-8", status)
    response.headers.update(
        {
            "Content-Security-Policy": console.CONTENT_SECURITY_POLICY,
            "Cross-Origin-Opener-Policy": "same-origin",
            "Referrer-Policy": "same-origin",
            "Vary": "Accept",
        }
    )
    return response


async def of_state(name: str | None, state: Any, contract: str = "") -> web.Response:
    page = await aside_if(is_large(state), lambda: console.page(name, state, contract=contract))
    return respond_with(page)


async def overview(exchange: Exchange) -> web.StreamResponse:
    state: Any = {"services": {}}
    if exchange.caller.may("directory", "GET", "Get"):
        state = await exchange.node.request("directory", Get(), exchange.call())
    return await of_state(None, state)


async def asset(request: web.BaseRequest) -> web.StreamResponse:
    found = console.asset(request.path.removeprefix(console.ASSET_PREFIX))
    if found is None:
        raise UnknownService(f"the console has no file {request.path[:100]!a}")
    held = entity_tags(request.headers.get(hdrs.IF_NONE_MATCH, ""), weak=True)
    if found.etag.strip('"') in held:
        return web.Response(status=304, headers={hdrs.ETAG: found.etag})
    response = respond(found.body, found.content_type)
    response.headers[hdrs.ETAG] = found.etag
    return response
