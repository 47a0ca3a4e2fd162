"""`GET /NAME`: a state or a part of it, in any format, now or once it changes."""

import contextlib
import time
from collections.abc import Mapping
from functools import partial
from itertools import islice
from typing import Annotated, Any, Literal

from aiohttp import hdrs, web

from ...codec import binary, json, xml
from ...core.events.feed import Feed
from ...core.host.host import Host
from ...core.model.aside import aside_if, shared_aside
from ...core.model.call import Call
from ...core.model.derive import record_of
from ...core.model.faults import InvalidValue, Unreachable
from ...core.model.frozen import is_array
from ...core.model.generic import Get, Select
from ...core.model.sizes import is_large
from ...core.model.state import Field, State
from ...core.service.endpoint import Endpoint
from . import negotiation, pages
from .exchange import JSON, XML, Exchange, entity_tags, headers_for, respond
from .prepared import Head, respond_ok
from .problems import BadParameter, NotAcceptable
from .query import load_query


class Reading(State):
    """The query parameters of a GET."""

    format: Annotated[Literal["json", "xml", "html"] | None, Field(doc="Overrides Accept")] = None
    path: Annotated[str | None, Field(doc="A JSON Pointer. The reply is a list of matches")] = None
    xpath: Annotated[str | None, Field(doc="An XPath. The reply is a list of matches")] = None
    depth: Annotated[int | None, Field(ge=1, doc="Empty the collections below this level")] = None
    offset: Annotated[int, Field(ge=0, doc="Skip this many entries or matches")] = 0
    limit: Annotated[int | None, Field(ge=1, doc="At most this many entries or matches")] = None
    wait: Annotated[
        float | None, Field(unit="s", ge=0, le=3600, finite=True, doc="Wait for a new revision")
    ] = None
    after: Annotated[int | None, Field(ge=0, doc="The revision that the client has")] = None

    @property
    def selects(self) -> bool:
        return self.path is not None or self.xpath is not None

    @property
    def pages(self) -> bool:
        return self.offset > 0 or self.limit is not None


_WHOLE = Reading()
_DEFAULT_WAIT = 30.0
_CONTENT_TYPES = {"json": JSON, "xml": XML, "frames": binary.MEDIA_TYPE}


async def read(exchange: Exchange) -> web.StreamResponse:
    started, request = time.perf_counter(), exchange.request
    reading = _reading(request) if request.rel_url.raw_query_string else _WHOLE
    form = _format(reading, exchange)
    service = exchange.readable()
    if reading.wait is not None or reading.after is not None:
        if unchanged := await _wait(exchange, reading, form):
            return unchanged
        started, service = time.perf_counter(), exchange.node.endpoint(exchange.name)
    # A page depends on more than the revision, so it has no tag.
    if form == "html" or not isinstance(service, Host):
        return await _render(exchange, service, reading, form)
    feed = service.feed
    response: web.StreamResponse
    if hdrs.IF_NONE_MATCH in request.headers and _client_has(request, feed, form):
        response = web.Response(status=304, headers=_validators(feed, form))
    elif reading.selects or reading.depth:
        validators = _validators(feed, form)  # now, since an XPath may outlast the revision
        response = await _render(exchange, service, reading, form)
        response.headers.update(validators)
        return response
    else:
        head, body = feed.cache.get(("http", form)) or await _represent(service, form)
        response = respond_ok(
            exchange, head, exchange.relocated(body) if exchange.relocates else body
        )
    exchange.caller.record(service.name, "GET", "Get", None, time.perf_counter() - started)
    return response


def _reading(request: web.BaseRequest) -> Reading:
    reading: Reading = load_query(request.query, record_of(Reading), ("wsdl",))
    if "wsdl" in request.query:
        raise BadParameter("wsdl", "it takes no value, and no other parameter")
    if reading.path is not None and reading.xpath is not None:
        raise BadParameter("xpath", "give either path or xpath")
    if reading.pages and not reading.selects:
        name = "offset" if reading.offset else "limit"
        raise BadParameter(name, "name the collection to page through, as in ?path=/data")
    return reading


def _format(reading: Reading, exchange: Exchange) -> str:
    if reading.format is None and exchange.takes_frames:
        return "frames"
    if reading.selects or reading.depth:
        if reading.format not in (None, "json"):
            raise BadParameter("format", "a part of a state comes only as JSON")
        return "json"
    if form := reading.format or negotiation.preferred(
        exchange.request.headers.get(hdrs.ACCEPT, "")
    ):
        return form
    raise NotAcceptable("a state comes as application/json, application/xml or text/html")


def _tag(feed: Feed, form: str) -> str:
    return feed.id if form == "json" else f"{feed.id}.{form}"


def _client_has(request: web.BaseRequest, feed: Feed, form: str) -> bool:
    tags = entity_tags(",".join(request.headers.getall(hdrs.IF_NONE_MATCH, ())), weak=True)
    return "*" in tags or _tag(feed, form) in tags


def _validators(feed: Feed, form: str) -> dict[str, str]:
    return {
        "ETag": f'"{_tag(feed, form)}"',
        "DSSP-Revision": str(feed.revision),
        "Cache-Control": "no-cache",
        "Vary": "Accept",
    }


async def _represent(host: Host, form: str) -> tuple[Head, bytes]:
    """The body and headers of this revision, made once for all who ask."""
    feed, kind = host.feed, host.type
    cache, state = feed.cache, feed.state
    headers = headers_for(_CONTENT_TYPES[form])
    headers.update(_validators(feed, form))
    if form == "json":
        body = await json.encoded_state(feed)
    else:
        write = binary.encode if form == "frames" else partial(xml.state_document, kind)
        large = is_large(state, binary=form == "frames")
        body = await shared_aside(cache, ("body", form), write, state) if large else write(state)
    representation = cache["http", form] = Head(headers), body
    return representation


async def _wait(exchange: Exchange, reading: Reading, form: str) -> web.Response | None:
    """Hold the request until there is a revision that the client lacks, or else give a 304."""
    node, request = exchange.node, exchange.request
    subscription = node.subscribe(exchange.name, call=Call(exchange.caller))
    with contextlib.closing(subscription), exchange.streaming():
        feed, first = subscription.feed, None
        with contextlib.suppress(TimeoutError):
            async with node.clock.timeout(_DEFAULT_WAIT if reading.wait is None else reading.wait):
                async for event in subscription:
                    first = first or event
                    if reading.after is not None:
                        news = (event.epoch, event.revision) != (first.epoch, reading.after)
                    elif hdrs.IF_NONE_MATCH in request.headers:
                        news = event is not first or not _client_has(request, feed, form)
                    else:
                        news = event is not first
                    if news:
                        return None
        if node.safety.closing or first is None:
            raise Unreachable(f"{exchange.name} is not answering", retry_after=1)
        if subscription.ended:
            return None
        return web.Response(status=304, headers=_validators(feed, form))


async def _render(
    exchange: Exchange, service: Host | Endpoint, reading: Reading, form: str
) -> web.Response:
    """What is not worth caching: a part, a page, or the state of another node's service."""
    if reading.selects:
        return await _select(exchange, reading, form)
    state = await exchange.node.request(exchange.name, Get(), Call(exchange.caller))
    if form in ("json", "frames"):
        return await _respond(exchange, state, reading.depth, form)
    if form == "html":
        contract = service.type.contract if service.type else ""
        return await pages.of_state(exchange.name, state, contract)
    if service.type is None:
        raise NotAcceptable(f"only {service.url} can give this state as XML")
    return respond(await aside_if(is_large(state), xml.state_document, service.type, state), XML)


async def _select(exchange: Exchange, reading: Reading, form: str) -> web.Response:
    query = Select(path=reading.path, xpath=reading.xpath)
    try:
        matches = await exchange.node.request(exchange.name, query, Call(exchange.caller))
    except InvalidValue as fault:
        raise BadParameter("xpath" if reading.path is None else "path", fault.detail) from None
    total = None
    if reading.pages and reading.xpath is not None:
        total, matches = len(matches), _page(matches, reading)
    elif reading.pages and matches:
        if not (isinstance(matches[0], Mapping | list | tuple) or is_array(matches[0])):
            raise BadParameter("path", "this is not a collection, so it has no pages")
        total, matches = len(matches[0]), [_page(matches[0], reading)]
    response = await _respond(exchange, matches, reading.depth and reading.depth + 1, form)
    if total is not None:
        response.headers["DSSP-Total"] = str(total)
        if reading.limit and (following := reading.offset + reading.limit) < total:
            url = exchange.request.rel_url.without_query_params("wait", "after")
            response.headers["Link"] = f'<{url.update_query(offset=following)}>; rel="next"'
    return response


async def _respond(exchange: Exchange, value: Any, depth: int | None, form: str) -> web.Response:
    if depth is not None:
        value = await aside_if(is_large(value), _cut, value, depth)
    return await exchange.reply(value, as_json=form == "json")


def _page(collection: Any, reading: Reading) -> Any:
    start = min(reading.offset, len(collection))
    stop = min(start + (reading.limit or len(collection)), len(collection))
    if isinstance(collection, Mapping):
        return dict(islice(collection.items(), start, stop))
    return collection[start:stop]


def _cut(value: Any, depth: int | None) -> Any:
    """The value with `depth` levels, below which objects and lists are empty."""
    if depth is None:
        return value
    if isinstance(value, State):
        value = {name: getattr(value, name) for name in value.__struct_fields__}
    if isinstance(value, Mapping):
        return {key: _cut(item, depth - 1) for key, item in value.items()} if depth else {}
    if isinstance(value, list | tuple) or (is_array(value) and depth < value.ndim):
        return [_cut(item, depth - 1) for item in value] if depth else []
    return value
