"""What a node says about itself and its services: schemas, metrics and health."""

import random

from aiohttp import web

from ... import access
from ...codec import json
from ...codec.json_schema import service_schema
from ...core.model.derive import record_of
from ...core.model.faults import ActionNotSupported
from ...core.model.state import State
from ...core.node.node import Node
from ..link_speed import PROBE_BYTES
from .exchange import Exchange, respond
from .openapi import describe
from .problems import BadParameter
from .query import load_query

#: Each adds some 20 KB to the OpenAPI document.
_MOST_DESCRIBED = 1000


class Scope(State):
    prefix: str = ""


async def schema(exchange: Exchange) -> web.StreamResponse:
    service = exchange.readable()
    if service.type is None:
        raise ActionNotSupported(
            f"the class of {exchange.name} is not known here: ask {service.url}:schema"
        )
    return respond(json.encode(service_schema(service.type)))


async def openapi(exchange: Exchange) -> web.StreamResponse:
    node, caller = exchange.node, exchange.caller
    node.authorize(caller, "directory", "GET", "Get")
    prefix = load_query(exchange.request.query, record_of(Scope)).prefix
    kinds = {
        name: service.type
        for name in node.host("directory").feed.state.services
        if name.startswith(prefix) and caller.may(name, "GET", "Get")
        if (service := node.names.get(name)) and service.type
    }
    if len(kinds) > _MOST_DESCRIBED:
        problem = f"one document describes at most {_MOST_DESCRIBED} services, not {len(kinds)}"
        raise BadParameter("prefix", f"{problem}. Choose some, as in ?prefix=robot1/")
    return respond(describe(node.name, exchange.base_url, kinds))


async def metrics(gate: access.Access, exchange: Exchange) -> web.StreamResponse:
    exchange.caller.check("metrics", "GET", "Get")
    text = gate.metrics.render(exchange.node)
    return respond(text.encode(), "text/plain; version=0.0.4; charset=utf-8")


async def probe(exchange: Exchange) -> web.StreamResponse:
    """For a client to time the link by. The bytes are random, so no tunnel can compress them."""
    return respond(random.randbytes(PROBE_BYTES), "application/octet-stream")


async def health(node: Node) -> web.StreamResponse:
    ok, report = access.health(node)
    return respond(json.encode(report), status=200 if ok else 503)
