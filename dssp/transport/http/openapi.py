"""An OpenAPI 3.1 description of the services that a node has now."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

import msgspec

from ...codec import json
from ...codec.json_schema import JSON_PATCH_SCHEMA, Schemas, is_media, offered
from ...core.model.arrays import Array
from ...core.model.derive import record_of
from ...core.model.generic import ServiceInfo
from ...core.model.scalars import Shape
from ...core.model.shapes import Entries, Fixed, Json, Record, required
from ...core.service.contract import Operation, ServiceType
from . import problems, sse
from .events import EventOptions
from .states import Reading

Object = dict[str, Any]

_TEXT = {"type": "string"}
_PROBLEM = {
    "type": "object",
    "required": ["status", "fault", "detail"],
    "properties": {
        **dict.fromkeys(("type", "title", "fault", "reason", "detail", "path", "parameter"), _TEXT),
        "status": {"type": "integer"},
        "operation": {"type": "integer"},
        "retry_after": {"type": "number"},
        "maybe_applied": {"type": "boolean"},
        "cause": _TEXT,
    },
}
_WRITE_HEADERS = {
    "If-Match": "Apply the request only to the revision that has this ETag",
    "Idempotency-Key": "A repeat of this key gets the first reply, and is applied once",
    "DSSP-Lease": "The holder of the lease that the request is made under",
}
_WRITE_PARAMETERS = [{"$ref": f"#/components/parameters/{name}"} for name in _WRITE_HEADERS]
_DONE = {"204": {"description": "Done"}}
_FAULT = {"default": {"$ref": "#/components/responses/Problem"}}


def describe(node: str, url: str, services: Mapping[str, ServiceType]) -> bytes:
    schemas = Schemas("#/components/schemas/", inline=False)
    # Encoded once for each class, since a node may have thousands of one.
    resources = {
        kind: {at: msgspec.Raw(json.encode(item)) for at, item in _resources(kind, schemas).items()}
        for kind in dict.fromkeys(services.values())
    }
    document = {
        "openapi": "3.1.0",
        "info": {"title": f"DSSP node {node}", "version": "1"},
        "servers": [{"url": url.rstrip("/")}],
        "security": [{}, {"token": []}],
        "paths": {
            f"/{quote(name, safe='/@')}{suffix}": item
            for name, kind in services.items()
            for suffix, item in resources[kind].items()
        },
        "components": {
            "schemas": schemas.definitions,
            "parameters": {
                name: {"name": name, "in": "header", "description": text, "schema": _TEXT}
                for name, text in _WRITE_HEADERS.items()
            },
            "responses": {"Problem": _content("A fault", {problems.CONTENT_TYPE: _PROBLEM})},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }
    return msgspec.json.encode(document)


def _resources(kind: ServiceType, schemas: Schemas) -> dict[str, Object]:
    """The path items of one service, by what follows its name."""
    events = _content("The whole state, then each change", {sse.CONTENT_TYPE: _TEXT})
    resources = {
        "": _state(kind, schemas),
        ":lookup": _get(_json("Its contract and partners", schemas.of(record_of(ServiceInfo)))),
        ":schema": _get(_json("JSON Schema of its state and messages", {"type": "object"})),
        ":events": _get(events, _parameters(record_of(EventOptions), schemas)),
    }
    for operation in offered(kind):
        resources[f":{operation.name}"] = _message(kind, operation, schemas)
    return resources


def _state(kind: ServiceType, schemas: Schemas) -> Object:
    state = schemas.of(kind.state)
    # `depth` leaves members out, and `path` and `xpath` give a list.
    forms = {"anyOf": [state, {"type": "array"}, {"type": "object"}]}
    reply = _content(
        "The state", {"application/json": forms, "application/xml": {}, "text/html": {}}
    )
    item = _get(reply, _parameters(record_of(Reading), schemas))
    item["get"]["responses"]["304"] = {"description": "The client has this revision"}
    if kind.writable:
        patches = {problems.JSON_PATCH: JSON_PATCH_SCHEMA, problems.MERGE_PATCH: {"type": "object"}}
        item["put"] = _write("Replaces the writable fields", {"application/json": state}, _DONE)
        item["patch"] = _write("Applies a patch, all of it or none", patches, _DONE)
    return {"description": kind.doc, **item}


def _message(kind: ServiceType, operation: Operation, schemas: Schemas) -> Object:
    reply = schemas.reply(kind, operation)
    responses = _DONE if reply is None else {"200": _json("The reply", reply), **_DONE}
    body = {"application/json": schemas.request(kind, operation)}
    item = {"post": _write(operation.doc or operation.name, body, responses)}
    if operation.verb.safe and reply is not None:
        parameters, answer = _parameters(operation.request, schemas), responses["200"]
        if is_media(operation):
            answer = _content("The data itself", {"*/*": {}})
            doc = "Repeat it on every change, as multipart/x-mixed-replace"
            parameters.append(
                {"name": "stream", "in": "query", "description": doc, "schema": _TEXT}
            )
        item |= _get(answer, parameters)
    return item


def _get(reply: Object, parameters: Sequence[Object] = ()) -> Object:
    responses = {"200": reply, **_FAULT}
    get = {"summary": reply["description"], "parameters": parameters, "responses": responses}
    return {"get": get}


def _write(summary: str, bodies: Mapping[str, Any], responses: Object) -> Object:
    return {
        "summary": summary.partition("\n")[0],
        "parameters": _WRITE_PARAMETERS,
        "requestBody": _content("The request", bodies),
        "responses": {**responses, **_FAULT},
    }


def _content(description: str, schemas: Mapping[str, Any]) -> Object:
    content = {media_type: {"schema": schema} for media_type, schema in schemas.items()}
    return {"description": description, "content": content}


def _json(description: str, schema: Object) -> Object:
    return _content(description, {"application/json": schema})


def _parameters(record: Record, schemas: Schemas) -> list[Object]:
    return [
        {
            "name": name,
            "in": "query",
            "required": member.make_default is None,
            "description": member.field.doc or "",
            **_spelling(required(member.shape), schemas),
        }
        for name, member in record.members.items()
    ]


def _spelling(shape: Shape, schemas: Schemas) -> Object:
    schema = {"schema": schemas.of(shape)}
    as_json = isinstance(shape, Record | Entries | Json | Fixed | Array)
    return {"content": {"application/json": schema}} if as_json else schema
