"""The keys of a manifest. The checks and the JSON Schema for editors both come from here."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from dssp.core.service.spec import Restart

MAIN_NODE = "main"


def _doc(description: str, **limits: Any) -> Meta:
    return Meta(description=description, **limits)


class _Table(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    pass


class RestartSettings(_Table, frozen=True):
    """What happens when a service fails."""

    policy: Literal["never", "on-failure"] = "on-failure"
    limit: Annotated[int, _doc("Restarts in a row before giving up", ge=1)] = Restart().limit
    backoff: Annotated[
        float, _doc("Seconds before the first restart; doubles each time", ge=0, le=3600)
    ] = Restart().backoff


class Include(_Table, frozen=True):
    """Another manifest, whose services join this one's."""

    file: Annotated[str, _doc("A file beside this manifest, or a bundled manifest's name")] = ""
    prefix: Annotated[str, _doc('With "r1", its service "drive" becomes "r1/drive"')] = ""
    node: Annotated[str, _doc("The node of those of its services that name none")] = ""


class ServiceSettings(_Table, frozen=True):
    """A service. A table without `use` amends the service of that name."""

    use: Annotated[
        str, _doc('A registered name, a contract URI, "pkg.module:Class" or "./file.py:Class"')
    ] = ""
    partners: Annotated[
        dict[str, str | list[str]],
        _doc("For each role: a service's name, dssp://NODE/SERVICE or an http(s) URL"),
    ] = {}
    state: Annotated[
        dict[str, Any] | str,
        _doc("The initial state: its fields, a .xml, .json or .toml file, or a service's URL"),
    ] = {}
    restart: Literal["never", "on-failure"] | RestartSettings = "never"
    persist: Annotated[bool, _doc("Keep the state in --store DIR")] = False
    node: Annotated[str, _doc("The node that runs it")] = MAIN_NODE
    aliases: Annotated[list[str], _doc("Further names that it answers to")] = []
    labels: Annotated[dict[str, str], _doc("For finding it in the directory")] = {}


class NodeSettings(_Table, frozen=True):
    """One process of a fleet."""

    listen: Annotated[
        list[str], _doc("Zenoh endpoints that the manifest's other nodes connect to")
    ] = []
    connect: Annotated[
        list[str] | None, _doc("Endpoints to connect to, instead of the other nodes'")
    ] = None
    router: Annotated[bool, _doc("Relay between the nodes that connect to this one")] = False
    host: Annotated[str, _doc("The address of its HTTP server")] | None = None
    port: Annotated[int, _doc("The port of its HTTP server", ge=0, le=65535)] | None = None


class FleetSettings(_Table, frozen=True):
    """What all nodes share."""

    name: Annotated[str, _doc("Only nodes with the same fleet name see each other")] = "default"
    connect: Annotated[list[str], _doc("Zenoh routers that every node connects to")] = []
    multicast: Annotated[bool, _doc("Also find nodes by multicast")] = False
    link_timeout: Annotated[
        float, _doc("Seconds of silence after which a link counts as down", gt=0, le=3600)
    ] = 2.0


class Manifest(_Table, frozen=True):
    """The services of a robot, and how they are wired."""

    version: Annotated[Literal[1], _doc("The version of the manifest format")] = 1
    include: list[str | Include] = []
    services: dict[str, ServiceSettings] = {}
    nodes: dict[str, NodeSettings] = {}
    fleet: FleetSettings = FleetSettings()
    bind: Annotated[
        dict[str, str], _doc("For each contract URI, the implementation that serves it")
    ] = {}


def json_schema() -> dict[str, Any]:
    (_,), parts = msgspec.json.schema_components([Manifest], ref_template="#/definitions/{name}")
    root = parts.pop("Manifest")
    # Draft 7 is the newest that the TOML language servers read.
    return {"$schema": "http://json-schema.org/draft-07/schema#", **root, "definitions": parts}
