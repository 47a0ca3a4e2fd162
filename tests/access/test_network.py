"""TLS, the allow-list, the read-only switch and the URL policy, on real nodes.

Every address here is on loopback, where 127.0.0.2 plays another host.
"""

import asyncio
import contextlib
import ssl
import sys

import aiohttp
import pytest
import trustme
from aiohttp import web

from dssp.access import AccessError, Credentials, Rights, Tls
from tests.support.clients import CLIENTS, Http, Soap, enter
from tests.support.process import dssp_command, running

pytestmark = pytest.mark.slow

WRITE = "doc", "UpsertEntry", {"path": "/data/key", "value": 1}
SECRET = "the-nodes-own-token"

two_hosts = pytest.mark.skipif(sys.platform != "linux", reason="needs the address 127.0.0.2")


@pytest.fixture(scope="module")
def pems(tmp_path_factory):
    folder, authority = tmp_path_factory.mktemp("pems"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca")
    for name, signer in [(n, authority) for n in ("node", "panel", "unlisted")] + [
        ("forged", trustme.CA())
    ]:
        issued = signer.issue_cert("127.0.0.1", common_name=name.replace("forged", "panel"))
        issued.private_key_and_cert_chain_pem.write_to_path(folder / name)
    return folder


@pytest.fixture(scope="module")
def mutual(manifest, pems):
    with Credentials(pems / "access.json").editing(create=True) as file:
        file.add_certificate("panel", Rights("read"))
    tls = "--tls-cert", pems / "node", "--tls-ca", pems / "ca"
    with running(manifest, *tls, "--access", pems / "access.json") as node:
        yield node


def showing(pems, name):
    return Tls(name and pems / name, None, pems / "ca").client_context()


@pytest.mark.parametrize("kind", CLIENTS)
async def test_a_client_certificate_has_the_role_that_it_was_given(mutual, pems, kind):
    async with enter(kind, mutual, ssl=showing(pems, "panel")) as client:
        assert await client.call("doc", "Get") is None
        assert "needs the role operate" in await client.call(*WRITE)
    async with enter(kind, mutual, ssl=showing(pems, "unlisted")) as client:
        assert await client.call("doc", "Get") is not None


@pytest.mark.parametrize("name", [None, "forged"])
async def test_mutual_tls_hangs_up_on_a_missing_or_forged_certificate(mutual, pems, name):
    async with enter(Http, mutual, ssl=showing(pems, name)) as client:
        with pytest.raises((aiohttp.ClientError, ssl.SSLError)):
            await client.call("doc", "Get")


def test_the_command_line_speaks_mutual_tls_and_checks_the_node(mutual, pems):
    get = "get", "private", "--url", mutual.url
    env = {"DSSP_CERT": str(pems / "panel")}
    assert "confidential" in dssp_command(*get, env=env | {"DSSP_CA": str(pems / "ca")}).stdout
    doubtful = dssp_command(*get, env=env)
    assert doubtful.returncode == 1 and "certificate" in doubtful.stderr


def test_a_wrong_tls_file_is_named(pems):
    for tls, problem in [
        (Tls(pems / "absent"), "absent: no such file"),
        (Tls(pems / "ca"), "ca: not a PEM certificate with its own key"),
        (Tls(pems / "node", pems / "panel"), "with its own key"),
    ]:
        with pytest.raises(AccessError, match=problem):
            tls.server_context()


@pytest.fixture(scope="module")
def guarded(manifest):
    with running(manifest, "--read-only", "--allow", "127.0.0.1") as node:
        yield node


@pytest.mark.parametrize("kind", CLIENTS)
async def test_a_read_only_node_takes_no_write_but_the_emergency_stop(guarded, kind):
    async with enter(kind, guarded) as client:
        assert await client.subscribe("doc") is None
        assert "read-only" in await client.call(*WRITE)
        assert "read-only" in await client.call("doc", "Drop")
        assert await client.call("estop", "Engage") is None
    request = dict(zip(["service", "message", "body"], WRITE, strict=True))
    assert guarded.request("batch:Apply", {"requests": [request]})[0] == 403
    assert guarded.get("doc") == {"data": {}}


@two_hosts
@pytest.mark.parametrize("kind", CLIENTS)
async def test_an_address_off_the_allow_list_gets_nothing(guarded, kind):
    async with enter(kind, guarded, local_addr=("127.0.0.2", 0)) as client:
        refusal = await client.call("private", "Get")
    assert "allow-list" in refusal or "403" in refusal


@contextlib.asynccontextmanager
async def listener(host, redirect=None):
    """A server's URL, and a queue of the headers of each request that it gets."""
    arrived = asyncio.Queue()

    async def handle(request):
        arrived.put_nowait(request.headers)
        return (
            web.Response(status=307, headers={"Location": redirect}) if redirect else web.Response()
        )

    runner = web.ServerRunner(web.Server(handle))
    await runner.setup()
    await web.TCPSite(runner, host, 0).start()
    try:
        yield f"http://{host}:{runner.addresses[0][1]}/sink", arrived
    finally:
        await runner.cleanup()


@pytest.fixture(scope="module")
def policed(manifest):
    with running(manifest, env={"DSSP_TOKEN": SECRET}) as node:
        yield node


async def mention(node, place, url):
    """Ask the node to connect to `url`, in one of the places where a caller can give one."""
    async with enter(Soap, node, SECRET) as soap:
        http = Http(soap.session)
        if place in ("ReplyTo", "FaultTo"):
            header = f"<a:{place}><a:Address>{url}</a:Address></a:{place}>"
            return await soap.call("doc" if place == "ReplyTo" else "absent", "Get", headers=header)
        if place == "Subscriber":
            return await soap.call("doc", "Subscribe", {"subscriber": url})
        if place == "job":
            return await http.call("jobs", "Enqueue", {"service": url, "message": "Get"})
        contract = "document" if place == "StateService" else "view"
        create = {"contract": contract, "partners": {place: url}}
        return await http.call("constructor", "Create", create)


PLACES = ["Subscriber", "ReplyTo", "FaultTo", "StateService", "source", "job"]


@two_hosts
@pytest.mark.parametrize("place", PLACES)
async def test_a_caller_cannot_send_the_node_to_another_host(policed, place):
    async with listener("127.0.0.2") as (url, arrived):
        assert "will not connect" in await mention(policed, place, url)
    assert arrived.empty()


@pytest.mark.parametrize("place", PLACES)
async def test_a_caller_cannot_make_the_node_read_a_file(policed, place, tmp_path):
    file = tmp_path / "state.json"
    file.write_text('{"data": "confidential"}')
    for url in (file.as_uri(), str(file)):
        refusal = await mention(policed, place, url)
        assert refusal and "confidential" not in refusal


@two_hosts
@pytest.mark.parametrize("place", PLACES)
async def test_the_callers_own_address_is_reached_with_no_token_and_no_redirect(policed, place):
    async with (
        listener("127.0.0.2") as (elsewhere, strayed),
        listener("127.0.0.1", redirect=elsewhere) as (url, arrived),
    ):
        asking = asyncio.ensure_future(mention(policed, place, url))
        headers = await asyncio.wait_for(arrived.get(), 60)
        # The node has read the redirect by the time that it has posted something else.
        await mention(policed, "ReplyTo", url)
        await asyncio.wait_for(arrived.get(), 60)
        await asking
    assert SECRET not in str(headers)
    assert strayed.empty()


@two_hosts
async def test_allow_url_opens_one_place(manifest):
    async with listener("127.0.0.2") as (url, arrived):
        with running(manifest, "--allow-url", url) as node:
            assert "will not connect" in await mention(node, "Subscriber", url + "hole")
            assert await mention(node, "Subscriber", url) is None
            await asyncio.wait_for(arrived.get(), 60)


def test_a_node_shows_its_token_to_a_partner_that_its_manifest_names(policed, tmp_path):
    (tmp_path / "near.toml").write_text(
        f'[services.all]\nuse = "group"\npartners = {{ members = ["{policed.url}private"] }}'
    )
    with running(tmp_path / "near.toml", env={"DSSP_TOKEN": SECRET}) as node:
        headers = {"Authorization": f"Bearer {SECRET}"}
        _, answer = node.request("all:FanOut", {"message": "Get"}, headers=headers)
    assert "confidential" in str(answer)
