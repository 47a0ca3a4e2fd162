"""Tokens and roles, through HTTP, SOAP and WebSocket clients of a real node."""

import asyncio
import json
import stat

import pytest
from click.testing import CliRunner

from dssp.access import AccessError, Credentials
from dssp.cli import main
from tests.support.clients import CLIENTS, Http, Socket, enter
from tests.support.process import dssp_command, running

WRITE = "UpsertEntry", {"path": "/data/key", "value": "hush-value"}
HOLDERS = {
    "reader": "--role read",
    "operator": "",
    "admin": "--role administer",
    "narrow": "--service doc --service everyone --service window --service past --service jobs",
    "inserter": "--verb insert",
}


def token(file, *arguments):
    return CliRunner().invoke(main, ["token", *arguments, "--access", str(file)])


@pytest.fixture(scope="module")
def node(manifest, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tokens")
    file, audit = folder / "access.json", folder / "audit.jsonl"
    tokens = {n: token(file, "new", n, *how.split()).stdout.strip() for n, how in HOLDERS.items()}
    with running(manifest, "--access", file, "--audit", audit, "--log-level", "debug") as node:
        node.file, node.audit, node.tokens = file, audit, tokens
        yield node


@pytest.fixture(params=CLIENTS)
def as_(request, node):
    return lambda name: enter(request.param, node, node.tokens.get(name, name))


async def eventually(question):
    """For what the node does in its own time, such as writing a file."""
    async with asyncio.timeout(60):
        while not (answer := await question()):
            await asyncio.sleep(0.05)
    return answer


@pytest.mark.parametrize("shown", [None, "dssp_guess"])
async def test_without_a_good_token_nothing_is_read_written_or_stopped(as_, shown):
    async with as_(shown) as client:
        refusals = [
            await client.call("doc", "Get"),
            await client.subscribe("doc"),
            await client.call("doc", *WRITE),
            await client.call("estop", "Engage"),
        ]
    assert all(text and ("token" in text or "401" in text) for text in refusals), refusals


@pytest.mark.parametrize(
    "path",
    [
        "directory",
        "private?wsdl",
        "private:schema",
        "private:lookup",
        "private?path=/data",
        "private?format=xml",
        "private?format=html",
        "private:Get",
        "openapi.json",
        "metrics",
        "no-such-service",
    ],
)
async def test_no_route_answers_a_stranger(node, path):
    async with enter(Http, node) as client, client.session.get(f"/{path}") as response:
        assert response.status == 401
        assert response.headers["WWW-Authenticate"].startswith("Bearer")
        assert "confidential" not in await response.text()


async def test_a_reader_reads_and_may_stop_the_robot_but_not_release_it(as_):
    async with as_("reader") as reader, as_("operator") as operator:
        assert await reader.call("doc", "Get") is None
        assert await reader.subscribe("doc") is None
        assert "needs the role operate" in await reader.call("doc", *WRITE)
        assert await reader.call("estop", "Engage") is None
        assert "needs the role operate" in await reader.call("estop", "Release")
        assert await operator.call("estop", "Release") is None


async def test_only_an_administrator_creates_and_drops(as_):
    create = "constructor", "Create", {"contract": "document"}
    async with as_("operator") as operator, as_("admin") as admin:
        assert await operator.call("doc", *WRITE) is None
        assert "needs the role administer" in await operator.call(*create)
        assert await admin.call(*create) is None
        assert "needs the role administer" in await operator.call("document-1", "Drop")
        assert await admin.call("document-1", "Drop") is None


async def test_a_narrowed_token_reaches_only_its_services_and_verbs(as_):
    async with as_("narrow") as narrow, as_("inserter") as inserter:
        assert await narrow.call("nickname", *WRITE) is None
        assert "its services are" in await narrow.call("private", *WRITE)
        assert "its services are" in await narrow.call("private", "Get")
        assert "its services are" in await narrow.subscribe("private")
        entry = {"path": f"/data/{type(inserter).__name__}", "value": 1}
        assert await inserter.call("doc", "InsertEntry", entry) is None
        assert "its verbs are" in await inserter.call("doc", *WRITE)
        assert "its verbs are" in await inserter.call("doc", "Get")


def ask(node, holder, path, body=None):
    return node.request(path, body, headers={"Authorization": f"Bearer {node.tokens[holder]}"})


@pytest.mark.parametrize("message", [WRITE, ("Get", {})])
@pytest.mark.parametrize("through", ["batch", "partial batch", "group", "queue"])
def test_no_service_does_for_a_caller_what_the_caller_may_not(node, through, message):
    inner = dict(zip(["message", "body"], message, strict=True))
    direct = {"service": "private", **inner}
    path, body = {
        "batch": ("batch:Apply", {"requests": [direct]}),
        "partial batch": ("batch:Apply", {"allow_partial": True, "requests": [direct]}),
        "group": ("everyone:FanOut", inner),
        "queue": ("jobs:Enqueue", direct),
    }[through]

    async def refused():
        seen = json.dumps([answer, ask(node, "narrow", "jobs")])
        assert "confidential" not in seen
        return "its services are" in seen

    answer = ask(node, "narrow", path, body)
    asyncio.run(eventually(refused))
    assert ask(node, "admin", "private")[1] == {"data": {"word": "confidential"}}


@pytest.mark.parametrize("service", ["window", "everyone", "past"])
async def test_no_service_shows_a_caller_what_the_caller_may_not_read(as_, service):
    async with as_("narrow") as narrow, as_("reader") as reader:
        assert await reader.call(service, "Get") is None
        assert "may not GET private" in await narrow.call(service, "Get")
        assert "may not GET private" in await narrow.subscribe(service)


def test_a_reader_may_batch_reads_and_end_a_subscription(node):
    reads = {"requests": [{"service": "doc", "message": "Get"}]}
    assert ask(node, "reader", "batch:Apply", reads)[1]["results"][0]["ok"]
    manager = ask(node, "reader", "private:Subscribe", {})[1]["subscription_manager"]
    manager = manager.removeprefix(node.url)
    assert ask(node, "narrow", f"{manager}:Collect", {"wait": 0})[0] == 403
    assert ask(node, "reader", f"{manager}:Drop", {})[0] == 204


@pytest.mark.slow
async def test_a_token_works_once_made_and_its_streams_end_once_it_is_revoked(node):
    secret = token(node.file, "new", "guest").stdout.strip()
    async with enter(Http, node, secret) as http, enter(Socket, node, secret) as socket:
        assert await http.call("doc", "Get") is None
        assert await socket.subscribe("doc") is None
        async with http.session.get("/doc:events") as stream, asyncio.timeout(60):
            assert token(node.file, "revoke", "guest").exit_code == 0
            await asyncio.gather(stream.read(), return_exceptions=True)
            async for _ in socket.socket:
                pass
        assert "does not know that token" in await http.call("doc", "Get")


async def test_the_audit_log_says_who_changed_what_and_who_was_refused(node):
    entry = "UpsertEntry", {"path": "/data/audited", "value": "hush-value"}
    async with enter(Http, node, node.tokens["operator"]) as client:
        await client.call("doc", *entry)
    wanted = [
        {"outcome": "applied", "caller": "operator", "service": "doc", "paths": ["/data/audited"]},
        {"outcome": "refused", "caller": "reader", "service": "jobs", "verb": "DROP"},
        {"outcome": "refused", "caller": None, "address": "127.0.0.1", "fault": "Unauthorized"},
    ]

    async def logged():
        ask(node, "reader", "jobs:Drop", {})
        node.request("doc", headers={"Authorization": "Bearer hush-wrong-token"})
        lines = [json.loads(line) for line in node.audit.read_text().split("\n")[:-1]]
        return all(any(want.items() <= line.items() for line in lines) for want in wanted)

    await eventually(logged)
    for text in (node.audit.read_text(), node.log, node.file.read_text()):
        assert not [secret for secret in ["hush", *node.tokens.values()] if secret in text]


@pytest.mark.slow
def test_dssp_token_guards_loopback_for_node_and_client_alike(manifest):
    secret = {"DSSP_TOKEN": "correct horse"}
    with running(manifest, env=secret) as node:
        refused = dssp_command("get", "private", "--url", node.url)
        admitted = dssp_command("drop", "jobs", "--url", node.url, env=secret)
    assert (refused.returncode, admitted.returncode) == (1, 0)
    assert "DSSP_TOKEN" in refused.stderr


@pytest.mark.slow
def test_a_node_will_not_listen_beyond_loopback_without_credentials(manifest):
    # No machine has this address, so the test opens no port even if the rule is broken.
    result = dssp_command("run", manifest, "--host", "192.0.2.1", "--port", 0)
    assert (result.returncode, result.stdout) == (1, "")
    assert "dssp token new" in result.stderr and "Traceback" not in result.stderr


def test_the_token_command_lists_refuses_a_second_holder_and_keeps_its_file_private(tmp_path):
    file = tmp_path / "access.json"
    token(file, "new", "panel", "--role", "read", "--service", "r1/*")
    token(file, "certificate", "arm")
    assert [line.split() for line in token(file, "list").stdout.splitlines()[1:]] == [
        ["panel", "token", "read", "r1/*", "all"],
        ["arm", "certificate", "operate", "all", "all"],
    ]
    again = token(file, "new", "panel")
    assert (again.exit_code, again.stdout) == (1, "")
    assert "It lists: panel, arm" in token(file, "revoke", "pannel").stderr
    assert stat.S_IMODE(file.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ('{"version": 1,\n "callers": {,}}', "line 2"),
        ('{"version": 2, "people": []}', "version 2"),
        ('{"version": 1, "callers": {"a": {"rights": {"role": "root"}}}}', 'caller "a".*root'),
        (
            '{"version": 1, "callers": {"a": {"rights": {"role": "read", "service": []}}}}',
            "service",
        ),
    ],
)
def test_a_mistaken_access_file_is_an_error_and_is_not_overwritten(tmp_path, text, problem):
    file = tmp_path / "access.json"
    file.write_text(text)
    with pytest.raises(AccessError, match=problem):
        Credentials(file).load()
    assert token(file, "new", "someone").exit_code == 1
    assert file.read_text() == text
