import json
import signal
from datetime import datetime

import pytest

from tests.support.commands import started


def test_ls_lists_each_service_with_its_status_and_contract(cli):
    rows = [line.split() for line in cli.text("ls").splitlines()]
    assert ["counter", "running", "urn:example:counter", "room=lab"] in rows


def test_ls_as_json_is_the_directory(cli, node):
    assert cli.json("ls") == node.get("directory")


@pytest.mark.parametrize(
    ("query", "names"),
    [
        (["--contract", "sim.motor"], {"left", "right"}),
        (["--label", "room=lab", "--node", "main", "--status", "running"], {"counter"}),
        (["--status", "failed"], set()),
        (["--node", "elsewhere"], set()),
    ],
)
def test_ls_queries_the_directory(cli, query, names):
    assert set(cli.json("ls", *query)["services"]) == names


def test_get_shows_a_tree_with_units(cli):
    assert "left_wheel:\n  wheel_speed: " in (text := cli.text("get", "drive"))
    assert "distance_between_wheels: 0.3 m\n" in text


def test_get_as_json_is_the_state(cli, node):
    assert cli.json("get", "shelf") == node.get("shelf")


def test_get_takes_a_dotted_path_a_pointer_or_an_xpath(cli):
    assert cli.text("get", "drive", "left_wheel.radius") == "0.05\n"
    assert cli.json("get", "odd/name é", "/data/a.b") == 1
    assert cli.text("get", "shelf", "--xpath", "//Fixed") == "7\n"


def test_get_of_a_missing_part_fails_and_names_it(cli):
    assert "/nothing" in cli.error(1, "get", "counter", "nothing")


def test_a_service_may_be_given_by_its_url(cli, node):
    assert cli.json("get", node.url + "shelf", "fixed") == 7


def test_an_unknown_service_gets_its_near_match(cli):
    assert 'Did you mean "counter"' in cli.error(1, "get", "countr")


def test_with_json_a_fault_is_json_on_standard_error(cli):
    assert json.loads(cli.error(1, "get", "countr", "--json"))["reason"] == "UnknownService"


def test_lookup_shows_partners(cli, node):
    assert f'left_motor: "{node.url}left"' in cli.text("lookup", "drive")
    assert cli.json("lookup", "drive") == node.get("drive:lookup")


def test_text_from_a_node_cannot_steer_the_terminal(cli, node, document):
    text = "a\x9b2J\r\u202eb"
    node.request(f"{document}:Update", {"data": {text: text}})
    for name, *rest in (["get"], ["get", f"/data/{text}"], ["watch", "--count", "1"]):
        shown = cli.text(name, document, *rest)
        assert "2J" in shown
        assert all(line.isprintable() for line in shown.removesuffix("\n").split("\n"))


@pytest.mark.slow
def test_watch_prints_the_state_then_each_update_and_stops_cleanly(cli, node, document):
    with started("watch", document, "--url", node.url) as watch:
        assert "#0 REPLACE {data: {}}" in watch.stdout.readline()
        node.request(f"{document}:Update", {"data": {"a": 1}})
        assert "#1 UPDATE /data" in watch.stdout.readline()
        watch.send_signal(signal.SIGINT)
        assert (watch.wait(), watch.stderr.read()) == (0, "")


@pytest.mark.slow
def test_watch_filters_and_counts(node, document):
    node.request(f"{document}:Update", {"data": {"a": 0.0, "b": 0.0}})
    options = ["data.a", "--deadband", "1", "--count", "2", "--json", "--url", node.url]
    with started("watch", document, *options) as watch:
        first = json.loads(watch.stdout.readline())
        for key, value in [("b", 9.0), ("a", 0.5), ("a", 2.0)]:
            node.request(f"{document}:UpdateEntry", {"path": f"/data/{key}", "value": value})
        second = json.loads(watch.stdout.readline())
        assert watch.wait() == 0
    assert first["verb"] == "REPLACE"
    assert second["patch"] == [{"op": "replace", "path": "/data/a", "value": 2.0}]
    assert datetime.fromisoformat(second["time"]) >= datetime.fromisoformat(first["time"])


@pytest.mark.slow
def test_watch_selects_by_kind_and_message(node, document):
    options = ["--kind", "deleted", "--message", "DeleteEntry", "--url", node.url]
    with started("watch", document, *options) as watch:
        watch.stdout.readline()
        node.request(f"{document}:InsertEntry", {"path": "/data/a", "value": 1})
        node.request(f"{document}:DeleteEntry", {"path": "/data/a"})
        assert watch.stdout.readline().endswith("#2 DELETE DeleteEntry /data/a removed\n")
        node.request(f"{document}:Drop", {})
        assert (watch.wait(), watch.stderr.read()) == (0, f"{document} has ended.\n")


@pytest.mark.slow
def test_watch_ends_after_its_time(cli):
    assert "REPLACE" in cli.text("watch", "shelf", "--for", "2", "--min-interval", "0.1")


def test_watch_of_a_field_that_the_state_lacks_fails(cli):
    assert "/speeed" in cli.error(1, "watch", "counter", "speeed")
