"""Listening, and clients that are many, slow or not speaking HTTP."""

import asyncio
import contextlib
import socket

import pytest

from dssp.access import Access, AccessError
from dssp.transport.http.connections import SPARE
from dssp.transport.http.server import ListenError
from tests.support.process import dssp_command
from tests.support.web import PATIENCE, eventually, served

ENGAGE = (
    '<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"><s:Body>'
    '<Engage xmlns="urn:dssp:estop"/></s:Body></s:Envelope>'
)
UPDATE = "http://schemas.microsoft.com/xw/2004/10/dssp.html:updaterequest"
SOAP = {"Content-Type": f'application/soap+xml; action="{UPDATE}"'}


def raw(line, body=b"", *headers):
    head = [f"{line} HTTP/1.1", "Host: localhost", f"Content-Length: {len(body)}", *headers]
    return "\r\n".join([*head, "", ""]).encode() + body


async def closed(reader):
    """All that arrives until the node hangs up."""
    with contextlib.suppress(ConnectionResetError):
        return await reader.read()
    return b""


async def test_a_port_in_use_is_one_clear_line(site):
    with pytest.raises(ListenError, match=rf"^port {site.port} is already in use.*--port.*$"):
        async with served(port=site.port):
            pass


@pytest.mark.slow
def test_dssp_run_on_a_port_in_use_prints_only_that_line(tmp_path):
    (tmp_path / "doc.toml").write_text('[services.doc]\nuse = "document"')
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = dssp_command("run", tmp_path / "doc.toml", "--port", taken.getsockname()[1])
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "already in use" in result.stderr


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"port": 70000}, ListenError, "70000"),
        ({"origins": ["example.org/page"]}, ListenError, "not an origin"),
        ({"host": "0.0.0.0"}, AccessError, "--insecure"),
    ],
)
async def test_a_server_that_cannot_start_says_why(options, error, cause):
    with pytest.raises(error, match=cause):
        async with served(**options):
            pass


async def test_a_port_is_free_again_as_soon_as_the_server_has_closed():
    async with served() as first, first.events("counter:events"):
        await first.server.close()
        async with served(port=first.port) as second:
            assert (await second.get("health")).status == 200


async def test_lookup_names_the_node_as_the_client_did(site):
    reply = await site.get("counter:lookup", headers={"Host": "localhost:8080"})
    assert reply.json["service"] == "http://localhost:8080/counter"


@pytest.mark.parametrize(
    "suffix", ["", "?format=xml", "?depth=3", "?path=/services/doc", ":Find", ":events?count=1"]
)
async def test_the_directory_names_the_node_as_the_client_did(site, suffix):
    body = (await site.get("directory" + suffix, headers={"Host": "localhost:8080"})).body
    assert (b"http://localhost:8080/doc" in body, site.url.encode() in body) == (True, False)
    assert f"{site.url}doc".encode() in (await site.get("directory" + suffix)).body


async def test_pipelined_requests_apply_in_order(site):
    writes = [b'{"path": "/numbers/-", "value": %d}' % n for n in range(100)]
    requests = b"".join(raw("POST /shelf:InsertEntry", body) for body in writes)
    async with site.connection(requests + raw("GET /shelf", b"", "Connection: close")) as (
        reader,
        _,
    ):
        assert (await closed(reader)).count(b"HTTP/1.1 204") == 100
    assert (await site.state("shelf"))["numbers"] == list(range(100))


async def test_a_client_that_expects_100_continue_gets_it(site):
    request = raw("POST /counter:Increment", b"{}", "Expect: 100-continue")
    async with site.connection(request[:-2]) as (reader, writer):
        assert await reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        writer.write(b"{}")
        assert b"204" in await reader.readline()


@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\x16\x03\x01\x02\x00garbage\r\n\r\n",
        b"GET /counter HTTP/1.1\r\nAuthorization: Bearer secret\x00\r\n\r\n",
        b"GET /" + b"a" * 10000 + b" HTTP/1.1\r\n\r\n",
        b"GET /%ff%00\xe9:%0a?%ff=%ff HTTP/1.0\r\n\r\n",
        b"GET /counter HTTP/1.0\r\nHost: \xff\r\n\r\n",
        b"GET /counter?\xff=1 HTTP/1.0\r\n\r\n",
        b"GET /counter?xpath=\xff HTTP/1.0\r\n\r\n",
        b"OPTIONS * HTTP/1.0\r\n\r\n",
        b"POST /counter:Increment HTTP/1.0\r\nDSSP-Timeout: \xff\r\n\r\n",
    ],
    ids=range(9),
)
async def test_a_broken_request_gets_a_4xx_and_leaves_no_traceback(site, caplog, request_bytes):
    async with site.connection(request_bytes) as (reader, _):
        assert (await closed(reader)).split()[1].startswith(b"4")
    assert not [record for record in caplog.records if record.exc_info]
    assert (await site.state("counter"))["count"] == 0


async def test_half_a_body_applies_nothing_and_leaves_no_traceback(site, caplog):
    request = raw("POST /counter:Increment", b"{}  ", "Expect: 100-continue")
    async with site.connection(request[:-2]) as (reader, _):
        await reader.readline()
    assert (await site.state("counter"))["count"] == 0
    assert not caplog.records


async def test_a_head_that_never_ends_is_cut_off():
    half = b"GET /counter HTTP/1.1\r\nHost: loc"
    async with served(limits={"slow_seconds": 0.1}) as site, site.connection(half) as (reader, _):
        assert await closed(reader) == b""


@pytest.mark.slow
async def test_a_body_that_never_ends_gets_408():
    half = raw("POST /counter:Increment", b"{}")[:-1]
    async with served(limits={"slow_seconds": 1}) as site, site.connection(half) as (reader, _):
        assert b" 408 " in await closed(reader)


@pytest.mark.slow
async def test_an_idle_connection_is_closed_but_a_quiet_stream_is_not():
    async with (
        served(limits={"idle_seconds": 0.5}) as site,
        site.events("counter:events") as stream,
    ):
        async with site.connection(raw("GET /counter")) as (reader, _):
            assert b"200 OK" in await closed(reader)
        site.service("counter").change(count=1)
        assert [(await stream.event())["revision"] for _ in "12"] == [0, 1]


@pytest.mark.slow
async def test_a_subscriber_that_never_reads_is_cut_off():
    async with served(limits={"slow_seconds": 0.5}) as site:
        with socket.create_connection(("127.0.0.1", site.port)) as stalled:
            stalled.sendall(raw("GET /shelf:events"))
            await eventually(lambda: site.subscribers("shelf"))
            site.service("shelf").change(label="more than the kernel buffers" * 10**6)
            await eventually(lambda: not site.subscribers("shelf"))


@pytest.mark.parametrize("protocol", ["json", "soap"])
async def test_past_the_connection_limit_only_the_emergency_stop_gets_in(protocol):
    async with served(limits={"connections": 2}) as site, contextlib.AsyncExitStack() as crowd:
        for _ in range(2 + 2 * SPARE):
            await crowd.enter_async_context(site.connection())
        refused = await site.get("counter")
        assert "limit connections" in refused.problem(503)["detail"]
        assert refused.headers["Retry-After"] == "1"
        if protocol == "json":
            await site.post("estop:Engage")
        else:
            await site.request("POST", "estop", data=ENGAGE, headers=SOAP)
        assert site.service("estop").state.engaged


async def test_past_the_request_rate_only_the_emergency_stop_gets_in():
    async def refusal(send):
        async with asyncio.timeout(PATIENCE):
            while (reply := await send()).status < 400:
                pass
        return reply

    release = ENGAGE.replace("Engage", "Release")
    async with served(access=Access(request_rate=2)) as site:
        plain = await refusal(lambda: site.get("counter"))
        soap = await refusal(lambda: site.request("POST", "estop", data=release, headers=SOAP))
        assert plain.problem(429)["fault"] == "InsufficientResources"
        assert plain.headers["Retry-After"] == soap.headers["Retry-After"] == "1"
        assert [(await site.post("estop:Engage")).status for _ in range(10)] == [204] * 10


async def test_past_the_subscription_limit_a_stream_is_refused():
    async with served(limits={"subscriptions": 1}) as site, site.events("doc:events"):
        refused = await site.get("counter:events")
        assert "limit subscriptions" in refused.problem(503)["detail"]
        assert refused.headers["Retry-After"] == "1"
