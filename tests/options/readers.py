"""A subscriber on each transport. Each gives events in their JSON form, until the end."""

import contextlib
import importlib.util
import json

import aiohttp
import pytest

import dssp
import dssp.testing
from dssp import manifest
from dssp.access import Access
from dssp.core.service.contract import service_type
from tests.support.fleet import endpoint, eventually, member, write_manifest
from tests.support.listener import listening
from tests.support.needs import need
from tests.support.web import EventStream

PARTNERS = "local", "http", "soap", "zenoh"
WIRES = "sse", "socket", "collect", "webhook"


def over(*transports):
    """Parameters for `transport`, all slow but the local one."""
    marked = [pytest.param(t, marks=() if t == "local" else pytest.mark.slow) for t in transports]
    return pytest.mark.parametrize("transport", marked)


@contextlib.asynccontextmanager
async def partner_over(transport, bench, name, cls, folder):
    """A service of the bench, as a partner on this transport."""
    if transport == "local":
        yield bench[name]
    elif transport == "http":
        async with dssp.connect(bench.url + name, cls) as partner:
            yield partner
    elif transport == "soap":
        async with dssp.testing.start(real_time=True) as other:
            yield other.partner(bench.url + name, cls)
    else:
        need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
        from dssp.fleet.membership import join

        nodes = {"main": {"listen": [endpoint()]}, "other": {}}
        path = write_manifest(folder / "m.toml", nodes=nodes, fleet={"link_timeout": 20})
        async with (
            join(bench._node, manifest.load([path]), Access()),
            member(path, "other") as other,
        ):
            partner = other.node.partner(f"dssp://main/{name}", service_type(cls))
            await eventually(lambda: partner.reachable)
            yield partner


@contextlib.asynccontextmanager
async def subscriber_over(transport, bench, name, cls, folder):
    """Gives a function from options to an async iterator: None once subscribed, then events."""
    if transport in PARTNERS:
        async with partner_over(transport, bench, name, cls, folder) as partner:
            yield lambda options: _watched(partner.watch(**options))
        return
    connector = aiohttp.TCPConnector(limit=0)
    async with aiohttp.ClientSession(connector=connector) as session:
        read = {"sse": _sse, "socket": _socket, "collect": _collect, "webhook": _webhook}[transport]
        yield lambda options: read(session, bench.url, name, options)


async def _watched(events):
    yield None
    async for event in events:
        names = "revision", "verb", "message", "messages", "patch", "resync"
        yield {name: getattr(event, name) for name in names} | {"state": dssp.to_json(event.state)}


async def _sse(session, url, name, options):
    query = {key: v if isinstance(v, str) else json.dumps(v) for key, v in options.items()}
    async with session.get(f"{url}{name}:events", params=query, raise_for_status=True) as response:
        stream = EventStream(response)
        yield None
        while "end" not in (event := await stream.event()):
            yield event


async def _socket(session, url, name, options):
    async with session.ws_connect(f"{url}:socket") as socket:
        await socket.send_json({"id": 1, "op": "subscribe", "service": name, "options": options})
        assert await socket.receive_json() == {"id": 1, "result": None}
        yield None
        while "end" not in (frame := await socket.receive_json()):
            yield frame["event"]


async def _subscribe(session, url, name, options):
    body = {"notification_count" if key == "count" else key: v for key, v in options.items()}
    async with session.post(f"{url}{name}:Subscribe", json=body, raise_for_status=True) as reply:
        return (await reply.json())["subscription_manager"]


async def _collect(session, url, name, options):
    manager, reply = await _subscribe(session, url, name, options), {"cursor": 0, "ended": None}
    yield None
    while not reply["ended"]:
        async with session.post(f"{manager}:Collect", json={"after": reply["cursor"]}) as response:
            reply = await response.json()
        for event in reply["events"]:
            yield event


async def _webhook(session, url, name, options):
    async with listening() as listener:
        delivery = {"subscriber": listener.url, "format": "json", "end_notice": True, "batch": 50}
        await _subscribe(session, url, name, options | delivery)
        yield None
        while True:
            for event in (await listener.next()).json:
                if event["verb"] == "DROP":
                    return
                yield event
