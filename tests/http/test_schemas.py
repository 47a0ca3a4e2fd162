"""JSON Schema and OpenAPI, judged by the public validators."""

from typing import Annotated

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

import dssp
from dssp.codec.json_schema import service_schema
from dssp.core.service import registry
from dssp.core.service.contract import service_type
from tests.support.web import SAMPLES, served


class Branch(dssp.State):
    children: "tuple[Branch, ...]" = ()
    parent: "Branch | None" = None


class TreeState(dssp.State):
    root: dssp.Writable[Branch] = Branch()
    password: Annotated[str, dssp.Field(secret=True)] = "hunter2"


class Tree(dssp.Service[TreeState]):
    pass


@pytest.mark.parametrize(
    "fields",
    [
        {"reading": "NaN"},
        {"reading": "nan"},
        {"reading": True},
        {"colour": "Green"},
        {"colour": "Blue"},
        {"seen": None},
        {"label": None},
        {"spare": {"mass": "Infinity"}},
        {"spare": {"mass": "NaN"}},
        {"spare": {"mass": -1}},
        {"parts": {"a": {"serial": "1"}}},
        {"parts": {"a": {"weight": 1}}},
        {"numbers": [1, "-Infinity"]},
        {"notes": {"any": [None]}},
        {"fixed": 8},
    ],
    ids=str,
)
async def test_the_schema_accepts_exactly_what_the_service_does(site, fields):
    schema = (await site.get("shelf:schema")).json
    accepted = (await site.post("shelf:Update", fields)).status == 204
    assert (
        Draft202012Validator(schema["messages"]["Update"]["request"]).is_valid(fields) == accepted
    )
    Draft202012Validator(schema).validate(await site.state("shelf"))


async def test_the_schema_has_what_a_form_needs(site):
    schema = (await site.get("motor:schema")).json
    timeout, command = schema["properties"]["command_timeout"], schema["messages"]["SetMotorPower"]
    assert (timeout["x-unit"], timeout["x-writable"], timeout["default"]) == ("s", True, 0.5)
    assert "x-writable" not in schema["properties"]["current_power"]
    assert (command["verb"], command["kind"], command["reply"]) == ("UPDATE", "command", None)
    power = command["request"]["properties"]["target_power"]
    assert (power["type"], power["minimum"], power["maximum"]) == ("number", -1, 1)
    assert schema["messages"]["Halt"]["kind"] == "stop"
    assert "Patch" not in (await site.get("estop:schema")).json["messages"]


async def test_a_type_may_contain_itself_and_a_secret_stays_out():
    async with served({"tree": Tree}) as site:
        reply = await site.get("tree:schema")
        assert b"hunter2" not in reply.body + (await site.get("openapi.json")).body
    validator = Draft202012Validator(reply.json)
    assert validator.is_valid({"root": {"children": [{"parent": {"children": []}}]}})
    assert not validator.is_valid({"root": {"children": [{"parent": {"children": 1}}]}})


@pytest.mark.parametrize("name", ["drive.differential", "sim.world", "sim.laser", "history"])
def test_the_schemas_of_bundled_services_are_valid(name):
    schema = service_schema(service_type(registry.load(name)))
    Draft202012Validator.check_schema(schema)
    for message in schema["messages"].values():
        Draft202012Validator.check_schema(message["request"])


@pytest.mark.slow
async def test_the_public_validator_accepts_the_openapi_document():
    async with served({"motor": SAMPLES["motor"], "r1/tree[1]": Tree}) as site:
        document = (await site.get("openapi.json")).json
    validate(document)
    assert document["paths"]["/motor:SetMotorPower"].keys() == {"post"}
    assert {"get", "put", "patch"} <= document["paths"]["/r1/tree%5B1%5D"].keys()


async def test_the_openapi_document_follows_the_services(site):
    await site.post("counter:Drop")
    await site.post("constructor:Create", {"contract": "document", "service": "new"})
    paths = (await site.get("openapi.json")).json["paths"]
    assert "/new:InsertEntry" in paths
    assert "/counter" not in paths
    some = (await site.get("openapi.json?prefix=ne")).json["paths"]
    assert some.keys() == {path for path in paths if path.startswith("/new")}
