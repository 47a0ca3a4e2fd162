"""The suite through a stock zeep client, which has nothing but each service's WSDL."""

import asyncio
import base64
import contextlib
import json

import pytest
import requests
import zeep

import dssp
from dssp.core.model.faults import FAULTS
from dssp.core.model.scalars import Bytes
from dssp.core.model.shapes import Entries, Items, Json, Record, required
from dssp.core.model.verbs import DSSP
from tests.conformance.drivers import Notification
from tests.conformance.suite import Conformance
from tests.support.listener import listening

pytestmark = pytest.mark.slow


def to_zeep(shape, value):
    shape = required(shape)
    if isinstance(shape, Json):
        return json.dumps(value)
    if value is None:
        return None
    if isinstance(shape, Record):
        members = shape.members
        return {members[name].xml: to_zeep(members[name].shape, v) for name, v in value.items()}
    if isinstance(shape, Entries):
        return {"Entry": [{"Key": k, "Value": to_zeep(shape.item, v)} for k, v in value.items()]}
    if isinstance(shape, Items):
        return {"double": value}  # the suite sends no other kind of list
    return base64.b64decode(value) if isinstance(shape, Bytes) else value


def from_zeep(shape, value):
    """zeep reads every empty element as None."""
    if value is None and shape is not required(shape):
        return None
    shape = required(shape)
    if isinstance(shape, Record):
        return {name: from_zeep(m.shape, value[m.xml]) for name, m in shape.members.items()}
    if isinstance(shape, Entries):
        return {e.Key: from_zeep(shape.item, e.Value) for e in (value.Entry if value else ())}
    if isinstance(shape, Items):
        return [from_zeep(shape.item, item) for name in value or () for item in value[name]]
    if isinstance(shape, Json):
        return json.loads(value or "null")
    return dssp.to_json(shape.load("" if value is None else value))


def arguments(kind, operation, body):
    if operation == "Create":
        partners = [{"Name": name, "Service": to} for name, to in body.get("partners", {}).items()]
        return {
            "Contract": body["contract"],
            "Service": body.get("service"),
            "PartnerList": {"Partner": partners},
        }
    whole = operation in ("Replace", "Update")
    return to_zeep(kind.state if whole else kind.operations[operation].request, body or {})


def result(kind, operation, reply):
    if operation == "Lookup":
        partners = reply.PartnerList.Partner if reply.PartnerList else ()
        return {
            "service": reply.Service,
            "contract": reply.Contract,
            "aliases": reply.AliasList.Alias if reply.AliasList else [],
            "partners": {partner.Name: partner.Service for partner in partners},
        }
    if operation == "Select":
        return [json.loads(match) for match in reply]
    shape = kind.state if operation == "Get" else kind.operations[operation].reply
    if isinstance(shape, Record) and len(shape.members) == 1:  # zeep unwraps a lone field
        ((name, member),) = shape.members.items()
        if isinstance(member.shape, Entries):
            return {name: {e.Key: from_zeep(member.shape.item, e.Value) for e in reply}}
        return {name: from_zeep(member.shape, reply)}
    return reply if shape is None else from_zeep(shape, reply)


class ZeepDriver:
    def __init__(self, node, session):
        self._node = node
        self._transport = zeep.Transport(session=session)
        self._clients = {}

    def _client(self, service):
        if service not in self._clients:
            client = zeep.Client(f"{self._node.url}{service}?wsdl", transport=self._transport)
            self._clients[service] = client, self._node.host(service).type
        return self._clients[service]

    def _call(self, service, operation, body):
        client, kind = self._client(service)
        proxy = client.service
        if operation not in kind.operations:  # borrow the WSDL of a service that has it
            client, kind = self._client("constructor" if operation == "Create" else "counter")
            proxy = client.create_service(
                next(iter(client.wsdl.bindings)), self._node.url + service
            )
        try:
            reply = proxy[operation](**arguments(kind, operation, body))
        except zeep.exceptions.Fault as fault:
            (subcode,) = fault.subcodes
            assert subcode.namespace == DSSP
            plain = dssp.Fault if fault.code.endswith(":Sender") else dssp.ServiceFailed
            known = FAULTS.get(subcode.localname, plain)
            assert fault.code.endswith(f":{known.code}")
            raise known(fault.message) from None
        return result(kind, operation, reply)

    async def call(self, service, operation, body=None):
        return await asyncio.to_thread(self._call, service, operation, body)

    @contextlib.asynccontextmanager
    async def watch(self, service, **filters):
        async def receive():
            post = await listener.next()
            patch = json.loads(post.body.findtext("{urn:dssp:runtime}Operations"))
            return Notification(post.header("Verb"), int(post.header("Revision")), patch)

        async with listening() as listener:
            request = {"subscriber": listener.url, "content": "patch", **filters}
            await self.call(service, "Subscribe", request)
            yield receive


class TestZeep(Conformance):
    @pytest.fixture
    def driver(self, bench):
        with requests.Session() as session:
            session.trust_env = False
            yield ZeepDriver(bench._node, session)
