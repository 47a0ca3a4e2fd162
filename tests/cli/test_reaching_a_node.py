import socket

import pytest
import trustme

from tests.support.commands import invoke
from tests.support.process import running

TOKEN = "a-long-enough-token-for-a-test"


@pytest.fixture
def unanswering():
    """A port of our own, which refuses connections until it listens."""
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        yield server, f"127.0.0.1:{server.getsockname()[1]}"


def test_the_node_comes_from_the_environment_with_or_without_a_scheme(node):
    for url in (node.url, node.url.removeprefix("http://").rstrip("/"), node.url + "drive"):
        assert invoke("get", "shelf", "fixed", env={"DSSP_URL": url}).stdout == "7\n"


@pytest.mark.parametrize(
    "url", ["ftp://127.0.0.1", "http://", "127.0.0.1:port", "http://a:pw@127.0.0.1"]
)
def test_a_bad_url_is_wrong_usage(url):
    result = invoke("ls", "--url", url)
    assert result.exit_code == 2
    assert "pw" not in result.stderr


def test_an_emergency_stop_that_reached_no_node_says_so(unanswering):
    result = invoke("estop", "--url", unanswering[1])
    assert result.exit_code == 1
    assert "NOT confirmed: no node is listening" in result.stderr


def test_a_write_that_times_out_says_that_it_may_have_been_applied(unanswering):
    server, url = unanswering
    server.listen()
    result = invoke("drop", "x", "--url", url, "--timeout", "0.2")
    assert result.exit_code == 1
    assert "may have been applied" in result.stderr


@pytest.mark.slow
def test_mutual_tls_and_a_token(tmp_path):
    authority = trustme.CA()
    ca, server, client = (tmp_path / f"{name}.pem" for name in ("ca", "server", "client"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    authority.issue_cert("laptop").private_key_and_cert_chain_pem.write_to_path(client)
    (tmp_path / "empty.toml").write_text('[services.notes]\nuse = "document"\n')
    tls = ["--tls-cert", server, "--tls-ca", ca]
    with running(tmp_path / "empty.toml", *tls, env={"DSSP_TOKEN": TOKEN}) as node:
        get = ["get", "notes", "--url", node.url]
        known = [*get, "--tls-ca", ca, "--tls-cert", client]
        assert "DSSP_CA" in invoke(*get).stderr
        assert invoke(*get, "--tls-ca", ca, env={"DSSP_TOKEN": TOKEN}).exit_code == 1
        assert "Set DSSP_TOKEN" in invoke(*known).stderr
        assert "Check DSSP_TOKEN" in invoke(*known, env={"DSSP_TOKEN": "wrong"}).stderr
        assert invoke(*known, env={"DSSP_TOKEN": TOKEN}).stdout == "data: {}\n"
