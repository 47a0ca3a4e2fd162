"""Who the server takes a caller for. The rules themselves are tested in tests/access."""

import asyncio
import contextlib
import ipaddress
import ssl
import sys

import aiohttp
import pytest
import trustme
from prometheus_client.parser import text_string_to_metric_families

import dssp
from dssp.access import Access, Credentials, Rights, Tls
from dssp.core.model.generic import Get
from dssp.core.node.virtual_clock import VirtualClock
from dssp.transport.http.connections import SPARE
from tests.support.clients import CLIENTS, enter
from tests.support.probe import Counter
from tests.support.web import PATIENCE, client_of, served

TOKEN = "s3cret-token"
READS = ["counter", "counter?wsdl", "counter?path=/count", "counter?after=9", "counter:lookup"]
READS += ["counter:schema", "counter:events?count=1", "counter:IsEven", "openapi.json", "metrics"]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture
async def locked():
    async with served(access=Access(token=TOKEN), origins=["http://friend.example"]) as site:
        yield site


@contextlib.asynccontextmanager
async def served_to(rights, folder):
    credentials = Credentials(folder / "access.json")
    with credentials.editing(create=True):
        token = credentials.add_token("guest", rights)
    with contextlib.closing(Access(credentials=credentials)) as access:
        async with served(access=access) as site:
            site.session.headers.update(bearer(token))
            yield site


@pytest.mark.parametrize("path", READS)
async def test_every_read_needs_the_token(locked, path):
    for headers in ({}, bearer("wrong"), {"If-None-Match": "*"}):
        refused = await locked.get(path, headers=headers)
        refused.problem(401)
        assert refused.headers["WWW-Authenticate"].startswith("Bearer")
    assert (await locked.get(path, headers=bearer(TOKEN))).status == 200


async def test_without_the_token_nothing_is_written_or_told(locked):
    (await locked.post(f"counter:Increment?token={TOKEN}")).problem(401)
    (await locked.get("nobody")).problem(401)
    with pytest.raises(aiohttp.WSServerHandshakeError, match="401"):
        await locked.session.ws_connect(locked.url + ":socket")
    page = await locked.get("", headers={"Accept": "text/html"})
    assert (page.status, b"Sign in" in page.body, b"counter" in page.body) == (401, True, False)
    assert (await locked.get("health")).json["status"] == "ok"
    assert locked.service("counter").state.count == 0


async def test_signing_in_gives_a_cookie_that_works_until_signing_out(locked):
    assert (await locked.get(":session")).json["sign_in"] is True
    assert "Set-Cookie" not in (await locked.post(":session", {"token": "wrong"})).headers
    (await locked.post(":session", {"token": 1})).problem(400)
    given = (await locked.post(":session", {"token": TOKEN})).headers["Set-Cookie"]
    assert ("HttpOnly" in given, "SameSite=Strict" in given, TOKEN in given) == (True, True, False)
    cookie = {"Cookie": given.partition(";")[0]}
    assert (await locked.get(":session", headers=cookie)).json["sign_in"] is False
    assert (await locked.post("counter:Increment", headers=cookie)).status == 204
    (await locked.get("counter", headers={**cookie, "Origin": "http://friend.example"})).problem(
        401
    )
    await locked.request("DELETE", ":session", headers=cookie)
    (await locked.get("counter", headers=cookie)).problem(401)


async def sign_in(site):
    given = (await site.post(":session", {"token": TOKEN})).headers["Set-Cookie"]
    return {"Cookie": given.partition(";")[0]}


async def test_signing_out_ends_the_sockets_and_streams_of_that_session_only(locked):
    mine, other = await sign_in(locked), await sign_in(locked)
    async with (
        locked.session.ws_connect(locked.url + ":socket", headers=mine) as socket,
        locked.events("counter:events", headers=mine) as stream,
        locked.events("counter:events", headers=other) as survivor,
    ):
        await stream.event()
        assert (await locked.request("DELETE", ":session", headers=mine)).status == 204
        await socket.receive(PATIENCE)
        assert socket.closed
        with pytest.raises(aiohttp.ClientError):
            await stream.event()
        locked.service("counter").change(count=1)
        assert [(await survivor.event())["revision"] for _ in "12"] == [0, 1]


async def test_a_session_and_its_socket_end_after_twelve_hours():
    clock = VirtualClock()
    async with served({"counter": Counter}, access=Access(token=TOKEN), clock=clock) as site:
        cookie = await sign_in(site)
        async with site.session.ws_connect(site.url + ":socket", headers=cookie) as socket:
            await clock.advance(12 * 3600 - 1)
            assert (await site.get("counter", headers=cookie)).status == 200
            await clock.advance(2)
            (await site.get("counter", headers=cookie)).problem(401)
            await socket.receive(PATIENCE)
            assert socket.closed


@pytest.mark.parametrize("sent", [b"", b"GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n"])
async def test_clients_without_credentials_take_no_place_from_those_with_them(sent):
    async with (
        served(access=Access(token=TOKEN), limits={"connections": 2}) as site,
        site.events("counter:events", headers=bearer(TOKEN)) as stream,
        contextlib.AsyncExitStack() as crowd,
    ):
        first, _ = await crowd.enter_async_context(site.connection())
        for _ in range(2 * SPARE):
            await crowd.enter_async_context(site.connection(sent))
        assert await first.read() == b""
        async with site.events("doc:events", headers=bearer(TOKEN)):
            (await site.get("counter", headers=bearer(TOKEN))).problem(503)
        assert (await stream.event())["revision"] == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs a second loopback address")
async def test_clients_off_the_allow_list_take_no_place():
    access = Access(allow=[ipaddress.ip_network("127.0.0.1/32")])
    async with served(access=access, limits={"connections": 1}) as site:
        with contextlib.ExitStack() as crowd:
            for _ in range(2 * SPARE):
                _, writer = await asyncio.open_connection(
                    "127.0.0.1", site.port, local_addr=("127.0.0.2", 0)
                )
                crowd.callback(writer.transport.abort)
            assert (await site.get("counter")).status == 200


async def test_a_narrowed_token_reads_nothing_of_other_services(tmp_path):
    async with served_to(Rights("read", ("doc", "directory")), tmp_path) as site:
        for path in READS:
            if path != "openapi.json":
                (await site.get(path)).problem(403)
        assert "/counter" not in (await site.get("openapi.json")).json["paths"]
        (await site.patch("doc", {"data": 1})).problem(403)
        async with site.session.ws_connect(site.url + ":socket") as socket:
            for op in ("subscribe", "lease"):
                await socket.send_json({"id": 1, "op": op, "service": "motor"})
                assert (await socket.receive_json(timeout=PATIENCE))["problem"]["status"] == 403
        assert (await site.post("estop:Engage")).status == 204


@pytest.mark.slow
async def test_revoking_a_token_cuts_its_streams(tmp_path):
    async with (
        served_to(Rights("read"), tmp_path) as site,
        site.events("counter:events") as stream,
        site.session.ws_connect(site.url + ":socket") as socket,
    ):
        await stream.event()
        with Credentials(tmp_path / "access.json").editing(create=False) as credentials:
            credentials.revoke("guest")
        with pytest.raises(aiohttp.ClientError):
            await stream.event()
        await socket.receive(PATIENCE)
        assert socket.closed
        (await site.get("counter")).problem(401)


@pytest.fixture
async def shared(tmp_path):
    """A site, and the tokens of two callers with the same rights."""
    credentials = Credentials(tmp_path / "access.json")
    with credentials.editing(create=True):
        tokens = [credentials.add_token(name, Rights("operate")) for name in ("ann", "bob")]
    with contextlib.closing(Access(credentials=credentials)) as access:
        async with served(access=access) as site:
            yield site, *tokens


@pytest.mark.parametrize("kind", CLIENTS)
async def test_an_idempotency_key_or_message_id_belongs_to_its_caller(shared, kind):
    site, ann, bob = shared
    request = "doc", "InsertEntry", {"path": "/data/-", "value": 1}
    site.service("doc").change(data=[])
    for token, entries in ((ann, 1), (bob, 2), (ann, 2), (bob, 2)):
        async with enter(kind, site, token) as client:
            assert await client.call(*request, key="urn:example:1") is None
        assert len(site.service("doc").state.data) == entries


@pytest.mark.parametrize("kind", CLIENTS)
async def test_a_caller_cannot_use_up_the_key_of_another(shared, kind):
    site, ann, bob = shared
    site.service("doc").change(data=[])
    for value, token in enumerate((ann, bob)):
        async with enter(kind, site, token) as client:
            entry = {"path": "/data/-", "value": value}
            assert await client.call("doc", "InsertEntry", entry, key="urn:example:1") is None
    assert list(site.service("doc").state.data) == [0, 1]


async def test_an_address_off_the_allow_list_gets_nothing():
    async with served(access=Access(allow=[ipaddress.ip_network("10.0.0.0/8")])) as site:
        for path in ("counter", "health", "_console/client.js", ":session"):
            (await site.get(path)).problem(403)


async def test_metrics_count_reads_from_the_cache_too(site):
    for _ in range(3):
        await site.get("counter")
    families = text_string_to_metric_families((await site.get("metrics")).body.decode())
    samples = [s for f in families for s in f.samples if s.name == "dssp_requests_total"]
    assert [sample.value for sample in samples if sample.labels["verb"] == "GET"] == [3]


async def test_health_is_503_while_a_service_has_failed(site):
    async with site.events("directory:events") as changes:
        await changes.event()
        await site.post("counter:Crash")
        while site.node.hosts["counter"].status != "failed":
            await changes.event()
    assert (await site.get("health")).status == 503


async def test_the_client_takes_its_token_from_the_environment(locked, monkeypatch):
    async with client_of(locked.url + "counter") as counter:
        with pytest.raises(dssp.Fault, match="needs a token"):
            await counter.request(Get())
    monkeypatch.setenv("DSSP_TOKEN", TOKEN + "\n")
    async with client_of(locked.url + "counter") as counter:
        assert (await counter.request(Get()))["count"] == 0


async def test_mutual_tls_names_the_caller_and_keeps_out_the_rest(tmp_path, monkeypatch):
    authority, files = trustme.CA(), {n: tmp_path / f"{n}.pem" for n in ("ca", "node", "client")}
    authority.cert_pem.write_to_path(files["ca"])
    for name in ("node", "client"):
        issued = authority.issue_cert("127.0.0.1", common_name=name)
        issued.private_key_and_cert_chain_pem.write_to_path(files[name])
    access = Access(tls=Tls(files["node"], None, files["ca"]))
    client = Tls(files["client"], None, files["ca"]).client_context()
    async with served(access=access, client_tls=client) as site:
        assert site.url.startswith("https://")
        assert (await site.get(":session")).json["name"] == "client"
        async with site.events("counter:events") as stream:
            assert (await stream.event())["revision"] == 0
        with pytest.raises(aiohttp.ClientError):
            await site.get("counter", ssl=ssl.create_default_context(cafile=files["ca"]))
        async with client_of(site.url + "counter") as counter:
            with pytest.raises(dssp.Unreachable, match="DSSP_CA"):
                await counter.request(Get())
        monkeypatch.setenv("DSSP_CA", str(files["ca"]))
        monkeypatch.setenv("DSSP_CERT", str(files["client"]))
        async with client_of(site.url + "counter") as counter:
            assert (await counter.request(Get()))["count"] == 0
