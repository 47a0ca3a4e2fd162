"""Tokens, certificates and roles between nodes."""

import asyncio
import contextlib
import json
from ipaddress import ip_network

import pytest
import trustme

import dssp
from dssp.access import Access, AccessError, Tls
from dssp.access.credentials import Credentials
from dssp.access.rights import Rights
from dssp.core.model.call import Call
from dssp.fleet import FleetError
from dssp.transport.zenoh.admission import check_exposure
from dssp.transport.zenoh.proof import Secret
from dssp.transport.zenoh.settings import Links
from tests.support.fleet import (
    COUNTER,
    endpoint,
    eventually,
    member,
    members,
    on_base,
    plain_client,
    port_of,
    two_nodes,
)
from tests.support.link import Link
from tests.support.probe import Increment
from tests.support.web import Wait

TOKEN = "dssp_a-token-for-the-tests-and-nothing-else"
SERVICES = {"counter": on_base(COUNTER), "other": on_base(COUNTER)}


def credentials(tmp_path, tokens=None, certificates=None):
    """An access file, and its tokens by name."""
    with Credentials(tmp_path / "access.json").editing(create=True) as file:
        made = {name: file.add_token(name, rights) for name, rights in (tokens or {}).items()}
        for name, rights in (certificates or {}).items():
            file.add_certificate(name, rights)
    return file, made


def revoke(file, name):
    """As `dssp token revoke` does: on disk, and not in the node's memory."""
    with Credentials(file.path).editing(create=False) as edited:
        edited.revoke(name)


@pytest.fixture
def issue(tmp_path):
    ours = trustme.CA()
    ours.cert_pem.write_to_path(tmp_path / "ca.pem")

    def issue(name, authority=ours):
        made = authority.issue_cert("127.0.0.1", common_name=name)
        made.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        made.private_key_pem.write_to_path(tmp_path / f"{name}.key")
        return Tls(tmp_path / f"{name}.pem", tmp_path / f"{name}.key", tmp_path / "ca.pem")

    return issue


@contextlib.asynccontextmanager
async def watched_pair(tmp_path, protocol="tcp", **access):
    listen = endpoint(protocol)
    async with Link(port_of(listen)) as link:
        through = link.endpoint.replace("tcp", protocol)
        path = two_nodes(tmp_path / "m.toml", SERVICES, listen=listen, through=through)
        async with members(path, "main", "base", access=access) as (main, base):
            yield main, base, link


def says(node, text):
    return eventually(lambda: text in (node.listed("counter").last_error or ""))


async def ask(session, key, attachment=None, payload=None):
    replies = session.get(key, attachment=attachment, payload=payload, timeout=60)
    return await asyncio.to_thread(list, replies)


def fault_in(reply):
    return json.loads(reply.ok.attachment.to_bytes().partition(b"\n")[0]).get("fault")


async def test_a_token_opens_the_way_without_crossing_the_link(tmp_path):
    access = {"main": Access(token=TOKEN), "base": Access(token=TOKEN)}
    async with watched_pair(tmp_path, **access) as (main, _, link):
        await main.sees("counter")
        await main["counter"].send(Increment())
        await main["counter"].until(lambda state: state.count == 1)
        wire, secret = link.up.carried + link.down.carried, Secret.of(TOKEN)
        assert b"Increment" in wire
        for known in (TOKEN.encode(), secret.digest, secret._client_key):
            assert known not in wire and known.hex().encode() not in wire


@pytest.mark.parametrize(("token", "why"), [(None, "needs a token"), ("x", "not know the token")])
async def test_a_node_without_the_token_is_told_so_and_gets_nothing(tmp_path, token, why):
    access = {"main": Access(token=token), "base": Access(token=TOKEN)}
    async with watched_pair(tmp_path, **access) as (main, base, _):
        await says(main, why)
        with pytest.raises(dssp.Fault, match=why):
            await main["counter"].send(Increment())
        assert (await base["counter"].get()).count == 0


async def test_a_reader_may_watch_and_stop_but_not_write_or_release(tmp_path):
    file, tokens = credentials(tmp_path, {"viewer": Rights("read")})
    access = {"main": Access(token=tokens["viewer"]), "base": Access(credentials=file)}
    async with watched_pair(tmp_path, **access) as (main, base, _):
        await main.sees("counter")
        events = main["counter"].watch()
        await anext(events)
        with pytest.raises(dssp.Forbidden, match="needs the role operate"):
            await main["counter"].send(Increment())
        await main["estop"].call("Engage")
        await base["estop"].until(lambda state: state.engaged)
        await main["estop"].call("Release")
        with pytest.raises(dssp.Forbidden):
            await main["base/estop"].call("Release")
        assert (await base["estop"].get()).engaged

        revoke(file, "viewer")
        with pytest.raises(dssp.Unauthorized):
            await anext(events)
        with pytest.raises(dssp.Unauthorized):
            await main["counter"].send(Increment())


@pytest.mark.parametrize("timeout", [30, 60], ids=["on the line", "as a query"])
async def test_a_revoked_node_is_told_so_while_its_earlier_call_still_runs(tmp_path, timeout):
    file, tokens = credentials(tmp_path, {"pilot": Rights("operate")})
    access = {"main": Access(token=tokens["pilot"]), "base": Access(credentials=file)}
    services = {**SERVICES, "slow": on_base("tests.support.web:Slow")}
    path = two_nodes(tmp_path / "m.toml", services)
    async with members(path, "main", "base", access=access) as (main, base):
        await main.sees("counter")
        await main.sees("slow")
        await main.fleet.transport.peer("base").channel.open_reply_query(60)
        earlier = asyncio.create_task(main["slow"].send(Wait(), timeout=timeout))
        await base.service("slow").entered.wait()
        events = main["counter"].watch()
        await anext(events)

        revoke(file, "pilot")
        with pytest.raises(dssp.Unauthorized):
            await anext(events)
        with pytest.raises(dssp.Unauthorized):
            await main["counter"].send(Increment())
        assert (await base["counter"].get()).count == 0

        base.service("slow").gate.set()
        await earlier
        assert (await base["slow"].get()).count == 1


async def test_a_caller_passed_on_by_a_node_keeps_only_its_own_rights(tmp_path):
    file, tokens = credentials(tmp_path, {"narrow": Rights("operate", services=("counter",))})
    access = {"main": Access(token=TOKEN, credentials=file), "base": Access(token=TOKEN)}
    async with watched_pair(tmp_path, **access) as (main, _, _):
        await main.sees("other")
        call = Call(access["main"].identify("127.0.0.1", token=tokens["narrow"]))
        await main.node.endpoint("counter").request(Increment(), call)
        with pytest.raises(dssp.Forbidden, match="narrow via"):
            await main.node.endpoint("other").request(Increment(), call)


async def test_a_read_only_node_refuses_writes_but_follows_the_stop(tmp_path):
    async with watched_pair(tmp_path, base=Access(read_only=True)) as (main, base, _):
        await main.sees("counter")
        with pytest.raises(dssp.Forbidden, match="read-only"):
            await main["counter"].send(Increment())
        for message, engaged in (("Engage", True), ("Release", False)):
            await main["estop"].call(message)
            await base["estop"].until(lambda state, engaged=engaged: state.engaged == engaged)


async def test_a_plain_client_needs_a_proof_which_is_good_once_and_for_one_body(tmp_path):
    listen, key = endpoint(), "dssp/default/base/@call/*"
    path = two_nodes(tmp_path / "m.toml", SERVICES, listen=listen)
    async with member(path, "base", access=Access(token=TOKEN)) as base:
        with plain_client(listen) as session:
            subscriber = session.declare_subscriber("dssp/**")
            (reply,) = await ask(session, "dssp/default/base/counter")
            assert json.loads(reply.err.payload.to_bytes())["reason"] == "Unauthorized"

            (hello,) = await ask(session, key, '{"action": "hello"}')
            run = json.loads(hello.ok.payload.to_bytes())["run"]
            now = json.loads(hello.ok.attachment.to_bytes())["now"]

            def signed(**fields):
                request = {"service": "counter", "message": "Increment", "run": run, "sent": now}
                header = json.dumps({**request, **fields}).encode()
                return header + b"\n" + Secret.of(TOKEN).prove(header, b"{}")

            header, _, proof = signed().partition(b"\n")
            for attachment, body, why in [
                (header, "{}", "needs a token"),
                (signed(), '{"times": 9}', "does not know that token"),
                (signed(), "{}", None),
                (signed(), "{}", "used before"),
                (header + b"\n" + proof.upper(), "{}", "used before"),
                (signed(sent=now - 100), "{}", "after its time"),
                (signed(run="another"), "{}", "must cover"),
            ]:
                fault = fault_in(*await ask(session, key, attachment, body))
                assert (fault is None) if why is None else (why in fault["detail"])
            assert (await base["counter"].get()).count == 1
            assert subscriber.try_recv() is None


def test_a_reply_is_sealed_to_its_request_and_its_content():
    secret = Secret.of(TOKEN)
    seal = secret.seal(b"proof", b"header", b"body")
    assert secret.sealed(seal, b"proof", b"header", b"body")
    assert not secret.sealed(seal, b"other", b"header", b"body")
    assert not secret.sealed(seal, b"proof", b"header", b"bodz")
    assert not Secret.of("another").sealed(seal, b"proof", b"header", b"body")


async def test_tls_hides_the_traffic(tmp_path, issue):
    server = issue("base")
    access = {
        "main": Access(token=TOKEN, tls=Tls(ca=server.ca)),
        "base": Access(token=TOKEN, tls=Tls(server.cert, server.key)),
    }
    async with watched_pair(tmp_path, "tls", **access) as (main, _, link):
        await main.sees("counter")
        await main["counter"].send(Increment())
        assert b"counter" not in link.up.carried + link.down.carried


async def test_mutual_tls_admits_only_the_authoritys_certificates(tmp_path, issue):
    access = {name: Access(tls=issue(name)) for name in ("main", "base")}
    async with watched_pair(tmp_path, "tls", **access) as (main, base, _):
        await main.sees("counter")
        await main["counter"].send(Increment())
        (listen,) = base.plan.nodes["base"].listen
        with await certified_client(listen, issue("friend")) as session:
            assert await ask(session, "dssp/default/base/counter")
        with (
            contextlib.suppress(Exception),
            await certified_client(listen, issue("stranger", trustme.CA())),
        ):
            pytest.fail("a certificate from another authority was let in")


async def certified_client(listen, tls):
    settings = {
        "enable_mtls": True,
        "root_ca_certificate": str(tls.ca),
        "connect_certificate": str(tls.cert),
        "connect_private_key": str(tls.key),
    }
    return await asyncio.to_thread(plain_client, listen, link={"tls": settings})


async def test_a_certificate_has_its_own_role_and_cannot_borrow_another(tmp_path, issue):
    roles = {"main": Rights("operate"), "base": Rights("operate"), "viewer": Rights("read")}
    file, _ = credentials(tmp_path, certificates=roles)
    access = {name: Access(tls=issue(name), credentials=file) for name in ("main", "base")}
    async with watched_pair(tmp_path, "tls", **access) as (main, base, _):
        await main.sees("counter")
        await base.sees("main/estop")
        await main["counter"].send(Increment())
        with pytest.raises(dssp.Forbidden, match='"main" may not DROP'):
            await main["counter"].call("Drop")
        (listen,) = base.plan.nodes["base"].listen
        key = f"dssp/default/base/@call/{base.fleet.transport.network.run}"
        increment = '{"service": "counter", "message": "Increment"}'
        with await certified_client(listen, issue("viewer")) as session:
            own = fault_in(*await ask(session, f"{key}/viewer", increment))
            assert own["reason"] == "Forbidden"
            assert fault_in(*await ask(session, key, increment))["reason"] == "Unauthorized"
            assert await ask(session, f"{key}/main", increment) == []
            origin = {"origin": f"main/{main.fleet.transport.network.run}", "id": 10**9}
            as_main = json.dumps({**json.loads(increment), **origin})
            session.put(f"{key}/main", "", attachment=as_main)
            session.delete(f"{key}/main", attachment=as_main)
            # Passed on by base, it would reach main over a link that has base's certificate.
            onward = f"dssp/default/main/@call/{main.fleet.transport.network.run}/base"
            assert await ask(session, onward, '{"service": "estop", "message": "Get"}') == []
        assert (await base["counter"].get()).count == 1


@pytest.mark.parametrize(
    "links",
    [
        Links(listen=("tcp/0.0.0.0:7447",)),
        Links(connect=("tcp/robot.example:7447",)),
        Links(listen=("tcp/127.0.0.1:7447",), multicast=True),
    ],
)
def test_reaching_beyond_loopback_needs_credentials_or_insecure(links):
    with pytest.raises((AccessError, FleetError), match="--insecure"):
        check_exposure(links, Access())
    check_exposure(links, Access(insecure=True))
    check_exposure(links, Access(token=TOKEN))


def test_settings_that_zenoh_could_not_honour_are_refused():
    allowing = Access(token=TOKEN, allow=[ip_network("192.0.2.0/24")])
    with pytest.raises(FleetError, match="does not filter by address"):
        check_exposure(Links(listen=("tcp/0.0.0.0:7447",)), allowing)
    with pytest.raises(FleetError, match="needs --tls-cert"):
        check_exposure(Links(listen=("tls/127.0.0.1:7447",)), Access())


async def test_a_peer_without_the_token_cannot_take_a_nodes_name(tmp_path):
    listen = endpoint()
    path = two_nodes(tmp_path / "m.toml", SERVICES, listen=listen)
    async with member(path, "base", access=Access(token=TOKEN)) as base:
        with plain_client(listen) as session:
            token = session.liveliness().declare_token("dssp/default/@nodes/main/first")
            await eventually(lambda: "main/first" in base.fleet.transport.server.present)
            async with member(path, "main", access=Access(token=TOKEN)) as main:
                await base.sees("main/estop")
                await main.sees("counter")
            token.undeclare()


async def test_quic_carries_requests_too(tmp_path, issue):
    access = {name: Access(tls=issue(name)) for name in ("main", "base")}
    path = two_nodes(tmp_path / "m.toml", SERVICES, listen=endpoint("quic"))
    async with members(path, "main", "base", access=access) as (main, base):
        await main.sees("counter")
        await main["counter"].send(Increment())
        assert (await base["counter"].get()).count == 1
