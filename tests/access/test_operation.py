"""What an operator sees of a real node: metrics, health and logs."""

import json
import logging
import urllib.request

import pytest
from prometheus_client.parser import text_string_to_metric_families

from dssp import Unauthorized
from dssp.access import Audit, rate
from dssp.access.logs import redact
from tests.support.process import running

pytestmark = pytest.mark.slow

MANIFEST = """
[services.counter]
use = "tests.support.probe:Counter"

[services.'odd "name"']
use = "tests.access.awkward:Awkward"
state = { password = "${PASSWORD}" }
aliases = ["awkward"]
"""
BEARER = {"Authorization": "Bearer hush-token"}


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    path = tmp_path_factory.mktemp("operation") / "node.toml"
    path.write_text(MANIFEST)
    env = {"PASSWORD": "hush-password", "DSSP_TOKEN": "hush-token"}
    with running(path, "--log-format", "json", "--log-level", "debug", env=env) as node:
        yield node


def text_at(node, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(urllib.request.Request(node.url + path, headers=BEARER)) as response:
        return response.read().decode()


def metric(node, name, **labels):
    families = text_string_to_metric_families(text_at(node, "metrics"))
    samples = (sample for family in families for sample in family.samples)
    found = [s.value for s in samples if s.name == name and labels.items() <= s.labels.items()]
    return sum(found) if found else None


def logged(node):
    return [json.loads(line) for line in node.log.split("\n")[:-1]]


def test_metrics_count_requests_their_time_and_refusals(node):
    for body in ({}, {}, {"times": "many"}):
        node.request("counter:Increment", body, headers=BEARER)
    node.request("counter", headers=BEARER)
    node.request("counter")
    good = {"verb": "UPDATE", "outcome": "ok"}
    assert metric(node, "dssp_requests_total", **good) == 2
    assert metric(node, "dssp_requests_total", verb="UPDATE", outcome="InvalidValue") == 1
    assert metric(node, "dssp_requests_total", verb="GET") >= 1
    assert metric(node, "dssp_request_seconds_bucket", le="+Inf", **good) == 2
    assert metric(node, "dssp_request_seconds_sum", **good) > 0
    assert metric(node, "dssp_refusals_total", fault="Unauthorized") >= 1
    assert metric(node, "dssp_resyncs_total", service='odd "name"') == 0
    assert metric(node, "dssp_loop_lag_seconds") >= 0


def test_a_handler_that_blocks_the_loop_is_named(node):
    node.request("awkward:Block", {}, headers=BEARER)
    node.wait_for_log("(block,")
    warnings = [entry["message"] for entry in logged(node) if entry["level"] == "warning"]
    assert any(text.startswith('odd "name" (block') for text in warnings), warnings
    assert metric(node, "dssp_loop_blocks_total") >= 1


def test_a_secret_is_in_no_state_log_or_error(node):
    seen = [text_at(node, f"awkward?format={form}") for form in ("json", "xml", "html")]
    seen += [text_at(node, f"awkward?{query}") for query in ("path=/password", "xpath=//*", "wsdl")]
    seen.append(str(node.request("awkward:Blurt", {}, headers=BEARER)))
    assert json.loads(seen[0]) == {"password": "***"}
    node.wait_for_log("cannot log in")
    assert any("cannot log in" in entry.get("traceback", "") for entry in logged(node))
    assert "hush" not in "".join([*seen, node.log])


def test_health_needs_no_token_and_fails_with_a_service(node):
    assert node.request("health") == (200, {"status": "ok"})
    node.request("counter:Crash", {}, headers=BEARER)
    text_at(node, "directory")
    assert node.request("health") == (503, {"status": "degraded"})
    assert metric(node, "dssp_services", status="failed") == 1


def test_logs_lose_tokens_and_passwords():
    line = f"dssp_{'A' * 43} Bearer abcdefgh.ijk http://me:pw@host/ mine"
    assert redact(line, ["mine"]) == "*** Bearer *** http://***@host/ ***"


def test_a_flood_of_refusals_is_counted_rather_than_written(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(rate, "monotonic", lambda: 0.0)
    caplog.set_level(logging.WARNING)
    audit = Audit(tmp_path / "audit")
    for _ in range(1000):
        audit.refused(Unauthorized("line one\nforged line \udc80"), None, "127.0.0.1")
    audit.close()
    entries = [json.loads(line) for line in (tmp_path / "audit").read_text().splitlines()]
    assert len(entries) == 51 and entries[-1]["skipped"] == 950
    assert len(caplog.text.splitlines()) == 50
