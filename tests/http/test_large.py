"""Large bodies are decoded and encoded in a thread, and a stop is answered meanwhile."""

import asyncio
import contextlib
import json
import pkgutil
import threading

import numpy as np
import pytest

import dssp
from dssp.codec import binary
from dssp.core.model.generic import Subscribe
from dssp.core.model.sizes import is_large
from tests.support.clients import envelope
from tests.support.listener import listening
from tests.support.web import PATIENCE, served

NUMBERS = [n + 0.5 for n in range(20_000)]
DATA = {"data": NUMBERS}
TEXT = json.dumps(NUMBERS)
DOCUMENT = f'<DocumentState xmlns="urn:dssp:document"><Data>{TEXT}</Data></DocumentState>'
CALL = "<x:Call><x:Message>{}</x:Message><x:Body>{}</x:Body></x:Call>"

DECODING = "dssp.codec.json_pieces.decode"
ENCODING = "dssp.codec.json._parts"
PARSING = "dssp.codec.xml.parser._encoding"
PACKING = "dssp.codec.binary.pieces"
UNPACKING = "dssp.codec.binary._read_pieces"
MIRRORING = "dssp.core.events.mirror.Mirror._next"


class Gate:
    """Holds a function, whenever it is given something large, until the gate is opened."""

    def __init__(self, monkeypatch, name):
        self.reached, self.open = asyncio.Event(), threading.Event()
        self.on_the_loop = False
        loop, function = asyncio.get_running_loop(), pkgutil.resolve_name(name)

        def held(*arguments, **options):
            is_long = any(isinstance(a, bytes | memoryview) and len(a) > 10**5 for a in arguments)
            if is_long or is_large(arguments):
                loop.call_soon_threadsafe(self.reached.set)
                if threading.current_thread() is threading.main_thread():
                    self.on_the_loop = True
                else:
                    self.open.wait(PATIENCE)
            return function(*arguments, **options)

        monkeypatch.setattr(name, held)


async def past_a_stop(site, gate, work):
    """The result of some work, during which the emergency stop was engaged."""
    task = asyncio.ensure_future(work)
    try:
        await asyncio.wait_for(gate.reached.wait(), PATIENCE)
        assert (await site.post("estop:Engage")).status == 204
        assert not task.done()
    finally:
        gate.open.set()
    result = await asyncio.wait_for(task, PATIENCE)
    assert not gate.on_the_loop
    return result


def soap(site, verb, body):
    data = envelope(verb, body)
    if verb == "call":
        data = data.replace(
            "http://schemas.microsoft.com/xw/2004/10/dssp.html:callrequest", "urn:dssp:runtime:call"
        )
    return site.request("POST", "doc", data=data, headers={"Content-Type": "application/soap+xml"})


async def over_a_socket(site, *frames):
    """The last of what the node sends for these frames."""
    async with site.session.ws_connect(site.url + ":socket") as socket:
        for id, frame in enumerate(frames):
            await socket.send_json({"id": id, "service": "doc", **frame})
        count = len(frames) + (frames[-1]["op"] == "subscribe")
        return [await socket.receive_str() for _ in range(count)][-1]


async def first_event(site):
    async with site.events("doc:events") as stream:
        return await stream.event()


async def posted(site, **options):
    async with listening() as listener:
        await site.node.request("doc", Subscribe(subscriber=listener.url, **options))
        return (await listener.next()).data


async def collected(site):
    manager = (await site.post("doc:Subscribe")).json["subscription_manager"]
    return (await site.post(manager.removeprefix(site.url) + ":Collect")).body


@contextlib.asynccontextmanager
async def soap_partner(site):
    async with served() as near:
        yield near.node.partner(site.url + "doc")


async def got(connect):
    async with connect as doc:
        return await doc.get()


async def watched(connect):
    async with connect as doc:
        return await doc.until(bool)


async def written(connect):
    async with connect as doc:
        await doc.set(**DATA)


XML = {"Content-Type": "application/xml"}
UPDATE = {"op": "call", "message": "Update", "body": DATA}
OPERATIONS = [{"op": "add", "path": "/data", "value": NUMBERS}]
WAYS_IN = {
    "put": (DECODING, lambda site: site.request("PUT", "doc", json=DATA)),
    "put xml": (PARSING, lambda site: site.request("PUT", "doc", data=DOCUMENT, headers=XML)),
    "read xml": (DECODING, lambda site: site.request("PUT", "doc", data=DOCUMENT, headers=XML)),
    "patch": (DECODING, lambda site: site.patch("doc", OPERATIONS)),
    "patch as text": (
        DECODING,
        lambda s: s.post("doc:Patch", {"operations": json.dumps(OPERATIONS)}),
    ),
    "merge patch": (DECODING, lambda site: site.patch("doc", DATA)),
    "message": (DECODING, lambda site: site.post("doc:Update", DATA)),
    "socket": (DECODING, lambda site: over_a_socket(site, UPDATE)),
    "soap envelope": (PARSING, lambda site: soap(site, "replace", DOCUMENT)),
    "soap body": (DECODING, lambda site: soap(site, "replace", DOCUMENT)),
    "soap call": (DECODING, lambda s: soap(s, "call", CALL.format("Update", json.dumps(DATA)))),
    "from the client": (ENCODING, lambda site: written(dssp.connect(site.url + "doc"))),
    "from a soap partner": (ENCODING, lambda site: written(soap_partner(site))),
}
WAYS_OUT = {
    "get": (ENCODING, lambda site: site.get("doc")),
    "get xml": (ENCODING, lambda site: site.get("doc?format=xml")),
    "get a part": (ENCODING, lambda site: site.get("doc?path=/data&depth=2")),
    "reply": (ENCODING, lambda site: site.post("doc:Get")),
    "soap get": (ENCODING, lambda site: soap(site, "get", "<d:GetRequestType/>")),
    "soap select": (
        ENCODING,
        lambda s: soap(s, "query", "<x:Select><x:Path>/data</x:Path></x:Select>"),
    ),
    "events": (ENCODING, first_event),
    "socket reply": (ENCODING, lambda site: over_a_socket(site, {"op": "call", "message": "Get"})),
    "socket event": (ENCODING, lambda site: over_a_socket(site, {"op": "subscribe"})),
    "json webhook": (ENCODING, lambda site: posted(site, format="json")),
    "soap webhook": (ENCODING, lambda site: posted(site, content="state")),
    "collect": (DECODING, collected),
    "frame": (PACKING, lambda site: got(dssp.connect(site.url + "doc"))),
    "to the client": (UNPACKING, lambda site: got(dssp.connect(site.url + "doc"))),
    "to the client's watch": (MIRRORING, lambda site: watched(dssp.connect(site.url + "doc"))),
    "to a soap partner": (PARSING, lambda site: got(soap_partner(site))),
    "to a soap partner's watch": (MIRRORING, lambda site: watched(soap_partner(site))),
}


@pytest.mark.parametrize("way", WAYS_IN)
async def test_a_stop_is_answered_while_a_large_request_is_read(site, monkeypatch, way):
    held, send = WAYS_IN[way]
    await past_a_stop(site, Gate(monkeypatch, held), send(site))
    assert await site.state("doc") == DATA


@pytest.mark.parametrize("way", WAYS_OUT)
async def test_a_stop_is_answered_while_a_large_state_is_sent(site, monkeypatch, way):
    site.service("doc").change(**DATA)
    held, fetch = WAYS_OUT[way]
    assert "19999.5" in repr(await past_a_stop(site, Gate(monkeypatch, held), fetch(site)))


@pytest.mark.parametrize("message", ["Update", "Add"])
async def test_a_stop_is_answered_while_an_array_becomes_a_list(site, monkeypatch, message):
    service, field = ("doc", "data") if message == "Update" else ("counter", "terms")
    frame = binary.encode({field: np.zeros(20_000, np.int8)})
    headers = {"Content-Type": binary.MEDIA_TYPE}
    gate = Gate(monkeypatch, "dssp.core.model.shapes.from_numpy")
    sending = site.request("POST", f"{service}:{message}", data=frame, headers=headers)
    assert (await past_a_stop(site, gate, sending)).status < 300


async def test_a_small_write_on_a_socket_does_not_overtake_a_large_one(site):
    await over_a_socket(site, UPDATE, {**UPDATE, "body": {"data": "last"}})
    assert await site.state("doc") == {"data": "last"}


async def test_a_stop_on_a_socket_is_answered_while_a_large_reply_is_encoded(site, monkeypatch):
    site.service("doc").change(**DATA)
    gate = Gate(monkeypatch, ENCODING)
    async with site.session.ws_connect(site.url + ":socket") as socket:
        await socket.send_json({"id": 1, "op": "call", "service": "doc", "message": "Get"})
        await gate.reached.wait()
        await socket.send_json({"id": 2, "op": "call", "service": "estop", "message": "Engage"})
        assert await socket.receive_json() == {"id": 2, "result": None}
        gate.open.set()
        assert await socket.receive_json() == {"id": 1, "result": DATA}


async def test_a_small_event_does_not_overtake_a_large_one(site):
    async with site.events("doc:events?content=patch&count=3") as stream:
        await stream.event()
        site.service("doc").change(**DATA)
        site.service("doc").change(data=1)
        assert [(await stream.event())["revision"] for _ in range(2)] == [1, 2]
        assert await stream.event() == {"end": "count"}
