"""Requests as HTTP spells them: `POST /NAME:Message`, safe messages by GET, PUT and PATCH."""

from typing import Any

from aiohttp import hdrs, web
from yarl import URL

from ...codec import binary, json, xml
from ...codec.json_schema import is_media
from ...codec.xml.parser import consume, local_name
from ...codec.xml.reader import read
from ...core.host.host import Host
from ...core.model.aside import aside_if
from ...core.model.faults import InvalidValue
from ...core.model.generic import Created, Lookup, Named, Request, ServiceInfo, Subscribed
from ...core.service.contract import Operation, ServiceType
from ...core.service.endpoint import known_operation
from ..replies import LARGE_XML_BYTES
from . import media, problems
from .exchange import JSON, Exchange, read_body
from .problems import BadParameter, MethodNotAllowed, UnsupportedMediaType, UnsupportedPatch
from .query import load_query

_ACCEPT_POST = f"{JSON}, {binary.MEDIA_TYPE}"


async def lookup(exchange: Exchange) -> web.StreamResponse:
    return await _send(exchange, Lookup())


async def serve(exchange: Exchange, message: str) -> web.StreamResponse:
    request = exchange.request
    if request.method == "POST":
        _refuse_query(request)
        body = await _json_body(exchange)
        if message == "Patch":
            body = await _patch_fields(body, exchange.node.limits.depth)
        return await _send(exchange, Named(message, body))
    operation = _operation(exchange, message)
    if not (operation and operation.verb.safe):
        return await options(request, "POST, OPTIONS")
    if request.method not in ("GET", "HEAD"):
        return await options(request, "GET, HEAD, POST, OPTIONS")
    if is_media(operation):
        return await media.serve(exchange, operation)
    return await _send(exchange, load_query(request.query, operation.request))


async def _patch_fields(body: Any, depth: int) -> Any:
    """The operations may also come bare, as PATCH takes them, or as text, as SOAP does."""
    if isinstance(body, dict) and isinstance(text := body.get("operations"), str):
        return {**body, "operations": await json.decoded(text, depth)}
    return {"operations": body} if isinstance(body, list) else body


def _operation(exchange: Exchange, message: str) -> Operation | None:
    """The operation, if this node knows it. Only a service's readers learn what it lacks."""
    service = exchange.node.names.get(exchange.name)
    operation = known_operation(service.type if service else None, Named(message))
    if service and operation and operation.verb.safe:
        return operation
    kind = exchange.readable().type
    return kind.operation(message) if kind else operation


async def write(exchange: Exchange) -> web.StreamResponse:
    """Every method on a service's own URL but GET, HEAD and SOAP's POST."""
    request = exchange.request
    if request.method in ("PUT", "PATCH"):
        _refuse_query(request)
        reader = _replacement if request.method == "PUT" else _patch
        return await _send(exchange, await reader(exchange))
    kind = exchange.readable().type
    if request.method == "POST":
        raise UnsupportedMediaType(
            f"POST /{exchange.name} takes application/soap+xml. "
            f"Send JSON to /{exchange.name}:MESSAGE, or use PUT or PATCH"
        )
    if kind is not None and not kind.writable:
        return await options(request, "GET, HEAD, POST, PUT, OPTIONS")
    response = await options(request, "GET, HEAD, POST, PUT, PATCH, OPTIONS")
    response.headers["Accept-Patch"] = problems.ACCEPT_PATCH
    return response


async def options(request: web.BaseRequest, allowed: str) -> web.StreamResponse:
    """Answer OPTIONS, and refuse any other method that is left."""
    if request.method != "OPTIONS":
        raise MethodNotAllowed(request.method, request.path, allowed)
    return web.Response(status=204, headers={hdrs.ALLOW: allowed})


def _refuse_query(request: web.BaseRequest) -> None:
    # Ignoring ?path= on a PUT would replace more than its sender meant to.
    if request.rel_url.raw_query_string and (name := next(iter(request.query), None)):
        raise BadParameter(name, f"{request.method} takes no parameters: put it in the body")


async def _json_body(exchange: Exchange) -> Any:
    # Any other type is read as JSON, so that `curl -d` works. Origin keeps other sites' forms out.
    if "xml" in exchange.request.headers.get(hdrs.CONTENT_TYPE, "").partition(";")[0]:
        raise UnsupportedMediaType(f"this URL takes JSON. Send SOAP to /{exchange.name}")
    return await exchange.json()


async def _replacement(exchange: Exchange) -> Named:
    request, node = exchange.request, exchange.node
    if request.content_type not in ("application/xml", "text/xml"):
        return Named("Replace", await _json_body(exchange))
    service = node.names.get(exchange.name)
    if service is None or service.type is None:
        raise UnsupportedMediaType(f"only {exchange.readable().url} can read this state as XML")
    body = await read_body(request, node)
    given = body, request.headers[hdrs.CONTENT_TYPE], service.type, node.limits.depth
    large = len(body) > LARGE_XML_BYTES
    return Named("Replace", await aside_if(large, _read_state, *given))


def _read_state(body: bytes, content_type: str, kind: ServiceType, depth: int) -> Any:
    root = xml.parse(body, max_depth=depth, content_type=content_type)
    if local_name(root) != kind.element:
        raise InvalidValue(f"expected the element {kind.element}")
    return consume(read, root, kind.state, depth)


async def _patch(exchange: Exchange) -> Named:
    content_type = exchange.request.content_type
    if content_type == problems.JSON_PATCH:
        return Named("Patch", {"operations": await exchange.json()})
    if content_type == problems.MERGE_PATCH:
        return Named("MergePatch", {"patch": await exchange.json()})
    raise UnsupportedPatch


async def _send(exchange: Exchange, message: Request) -> web.Response:
    node = exchange.node
    reply = await node.request(exchange.name, message, exchange.call())
    service = node.names.get(exchange.name)
    revision = service.feed.revision if isinstance(service, Host) else None
    if reply is None:
        response = web.Response(status=204)
    elif isinstance(reply, ServiceInfo | Created | Subscribed):
        response = await exchange.reply(reply, relocate=True)
        response.headers["Accept-Post"] = _ACCEPT_POST
        if isinstance(reply, Created):
            response.headers[hdrs.LOCATION] = URL(reply.service, encoded=True).raw_path
    else:
        response = await exchange.reply(reply)
    if revision is not None:
        response.headers["DSSP-Revision"] = str(revision)
    return response
