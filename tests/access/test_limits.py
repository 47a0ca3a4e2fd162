"""Every limit, passed on a real node."""

import asyncio
import contextlib
import json
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families
from yarl import URL

from dssp.core.model.limits import Limits
from tests.support.clients import CLIENTS, Http, Soap, Socket, enter
from tests.support.needs import ROOT
from tests.support.process import dssp_command, running

pytestmark = pytest.mark.slow

MANIFEST = """
[services.doc]
use = "document"

[services.awkward]
use = "tests.access.awkward:Awkward"
"""


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    path = tmp_path_factory.mktemp("limits") / "node.toml"
    path.write_text(MANIFEST)
    return lambda **limits: running(path, *(f"--limit={k}={v}" for k, v in limits.items()))


@pytest.fixture(scope="module")
def node(limited):
    with limited(body_bytes=20_000, depth=10, state_bytes=10_000, queue_length=4) as node:
        yield node


def put(value, key="key"):
    return "doc", "UpsertEntry", {"path": f"/data/{key}", "value": value}


def assert_over(limit, refusal, client):
    assert refusal and "InsufficientResources" in refusal and limit in refusal, refusal
    assert isinstance(client, Socket) or int(client.last.headers["Retry-After"]) >= 1


@contextlib.asynccontextmanager
async def connection(node):
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(node.url).port)
    with contextlib.closing(writer):
        yield reader, writer


def raw(path, body):
    data = json.dumps(body)
    head = f"Host: 127.0.0.1\r\nContent-Type: application/json\r\nContent-Length: {len(data)}"
    return f"POST /{path} HTTP/1.1\r\n{head}\r\n\r\n{data}".encode()


@pytest.mark.parametrize("kind", CLIENTS)
@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("body_bytes", "x" * 30_000),
        ("state_bytes", "x" * 15_000),
        ("depth", [[[[[[[[[[[0]]]]]]]]]]]),
    ],
    ids=["body", "state", "depth"],
)
async def test_what_is_too_large_is_refused_and_changes_nothing(node, kind, limit, value):
    before = node.get("doc")
    async with enter(kind, node) as client:
        if (kind, limit) == (Socket, "body_bytes"):
            assert await client.call(*put(value)) == "closed 1009"
        elif (kind, limit) == (Soap, "depth"):
            deep = "<x:a>" * 11 + "</x:a>" * 11
            assert_over(limit, await client.call(*put(0), headers=deep), client)
        else:
            assert_over(limit, await client.call(*put(value)), client)
    assert node.get("doc") == before


async def test_a_full_queue_turns_requests_away_but_not_the_emergency_stop(node):
    async with enter(Http, node) as client:
        clients = [Http(client.session) for _ in range(6)]
        held = {asyncio.ensure_future(each.call("awkward", "Hold")): each for each in clients}
        (turned_away,), waiting = await asyncio.wait(held, return_when=asyncio.FIRST_COMPLETED)
        assert_over("queue_length", turned_away.result(), held[turned_away])
        assert await client.call("estop", "Engage") is None
        async with client.session.get("metrics") as response:
            families = {f.name: f for f in text_string_to_metric_families(await response.text())}
        depths = {s.labels["service"]: s.value for s in families["dssp_queue_depth"].samples}
        assert depths["awkward"] == 4
        await client.call("awkward", "LetGo")
        assert await asyncio.gather(*waiting) == [None] * 5


async def test_past_the_request_rate_only_the_emergency_stop_gets_through(limited):
    with limited(request_rate=1) as node:
        for kind in CLIENTS:
            async with enter(kind, node) as client:
                while (refusal := await client.call("doc", "Get")) is None:
                    pass
                assert_over("request_rate", refusal, client)
                assert await client.call("estop", "Engage") is None


async def test_past_the_connection_limit_only_the_emergency_stop_gets_through(limited):
    with limited(connections=3) as node:
        async with contextlib.AsyncExitStack() as stack:
            for _ in range(100):
                await stack.enter_async_context(connection(node))
            for kind in (Http, Soap):
                async with enter(kind, node) as client:
                    assert_over("connections", await client.call("doc", "Get"), client)
                    assert await client.call("estop", "Engage") is None


async def test_silent_slow_and_idle_connections_are_closed(limited):
    request = raw("doc:Update", {"data": 1})

    async def answer_to(sent):
        async with connection(node) as (reader, writer):
            writer.write(sent)
            return await asyncio.wait_for(reader.read(), 25)

    with limited(slow_seconds=1, idle_seconds=1) as node:
        starts = [b"", request[:30], request[:-3], request, request + request[:30]]
        _, _, half_a_body, whole, _ = await asyncio.gather(*map(answer_to, starts))
    assert b"slow_seconds" in half_a_body
    assert whole.startswith(b"HTTP/1.1 204")


async def test_subscriptions_and_services_are_bounded(limited):
    with limited(subscriptions=1, services=7) as node:
        async with enter(Socket, node) as first:
            assert await first.subscribe("doc") is None
            assert await first.call("constructor", "Create", {"contract": "document"}) is None
            for kind in CLIENTS:
                async with enter(kind, node) as client:
                    assert_over("subscriptions", await client.subscribe("doc"), client)
                    refusal = await client.call("constructor", "Create", {"contract": "document"})
                    assert_over("services", refusal, client)


async def test_requests_on_one_connection_apply_in_order(limited):
    entries = [{"path": "/data/-", "value": number} for number in range(200)]
    with limited() as node:
        node.request("doc:Update", {"data": []})
        async with connection(node) as (reader, writer):
            writer.write(b"".join(raw("doc:InsertEntry", entry) for entry in entries[:100]))
            for _ in range(100):
                await reader.readuntil(b"\r\n\r\n")
        async with enter(Http, node) as client, client.session.ws_connect("/:socket") as socket:
            call = {"op": "call", "service": "doc", "message": "InsertEntry"}
            for entry in entries[100:]:
                await socket.send_json({"id": entry["value"], "body": entry, **call})
            for _ in range(100):
                await socket.receive()
        assert node.get("doc")["data"] == list(range(200))


@pytest.mark.parametrize("kind", CLIENTS)
async def test_a_repeated_request_gets_the_first_reply_and_is_applied_once(node, kind):
    name = kind.__name__
    node.request("doc:UpsertEntry", put([], name)[2])
    insert = "doc", "InsertEntry", {"path": f"/data/{name}/-", "value": 1}
    async with enter(kind, node) as client:
        assert [await client.call(*insert, key=f"urn:{name}:{n}") for n in (1, 1, 2, 1)] == [
            None
        ] * 4
        assert "already used" in await client.call(*put(2), key=f"urn:{name}:1")
    assert node.get("doc")["data"][name] == [1, 1]


@pytest.mark.parametrize(
    ("setting", "problem"),
    [
        ("conections=5", 'Did you mean "connections"'),
        ("depth=0", "depth"),
        ("depth", "NAME=NUMBER"),
    ],
)
def test_a_mistaken_limit_is_wrong_usage(setting, problem):
    result = dssp_command("run", "rover", "--port", 0, "--limit", setting)
    assert result.returncode == 2 and problem in result.stderr


def test_the_table_in_the_docs_has_every_limit_with_its_default():
    page = (ROOT / "docs/reference/limits.md").read_text()
    table = {name: float(n) for name, n in re.findall(r"^\| `(\w+)` \| ([\d.]+)", page, re.M)}
    assert table == {name: getattr(Limits(), name) for name in Limits.__struct_fields__}
