"""The store under real `dssp run` processes."""

import resource
import signal
import sys
from collections import Counter

import pytest

from benchmarks import crash
from tests.support.process import dssp_command, running

pytestmark = pytest.mark.slow

MANIFEST = """
[services.doc]
use = "document"
persist = true
state = { data = { speed = 1, gain = 1, name = "manifest" } }

[services.scratch]
use = "document"
"""


@pytest.fixture
def arguments(tmp_path):
    (tmp_path / "robot.toml").write_text(MANIFEST)
    return tmp_path / "robot.toml", "--store", tmp_path / "store"


def put(node, key, value, service="doc"):
    return node.request(f"{service}:UpsertEntry", {"path": f"/data/{key}", "value": value})


@pytest.mark.timeout(600)
def test_twenty_kills_lose_no_acknowledged_write_and_halve_none(tmp_path):
    assert crash.crash(tmp_path, rounds=20, seed=7) >= 20


@pytest.mark.parametrize(
    ("a", "b", "problem"),
    [
        ({"log": [1], "batch0": 1}, {"batch0": 1}, "promised 2"),
        ({"log": [1], "batch0": 2}, {"batch0": 1}, "half-applied"),
        ({"log": [1, 1], "batch0": 2}, {"batch0": 2}, "twice"),
    ],
)
def test_the_kill_test_would_notice(a, b, problem):
    with pytest.raises(AssertionError, match=problem):
        crash.check(a, b, Counter(log=1, batch0=2))


def test_set_beats_the_store_which_beats_the_manifest(arguments):
    with running(*arguments) as node:
        put(node, "speed", 2), put(node, "gain", 2), put(node, "note", 2, "scratch")
        node.request("constructor:Create", {"contract": "document", "persist": True})
        node.stop(signal.SIGKILL)
    with running(*arguments, "--set", "doc.data.gain=3") as node:
        assert node.get("doc")["data"] == {"speed": 2, "gain": 3, "name": "manifest"}
        assert node.get("scratch") == node.get("document-1") == {"data": {}}
        node.wait_for_log("/data/speed is 2 from the store, over the manifest's 1")
        node.wait_for_log("/data/gain is 3 from --set, over the stored 2")


def test_a_second_node_on_the_store_is_told_so_and_disturbs_nothing(arguments):
    with running(*arguments) as node:
        second = dssp_command("run", *arguments, "--port", 0)
        assert second.returncode == 1
        assert second.stderr.startswith("Error: another node is using the store")
        assert put(node, "speed", 2)[0] == 204


def test_backup_and_restore_work_on_a_running_node(arguments, tmp_path):
    store, backup = tmp_path / "store", tmp_path / "monday.sqlite3"
    with running(*arguments) as node:
        put(node, "speed", 2)
        assert dssp_command("store", "backup", store, backup).returncode == 0
        put(node, "speed", 3), put(node, "note", 3, "scratch")
        assert dssp_command("store", "restore", backup, store).returncode == 0
        assert node.get("doc")["data"]["speed"] == 2
        assert node.get("scratch")["data"] == {"note": 3}


@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_when_the_system_refuses_to_grow_the_file_a_write_fails_whole(arguments):
    with running(*arguments) as node:
        put(node, "speed", 2)
        resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (200_000, 200_000))
        status, problem = put(node, "name", "x" * 500_000)
        assert status == 500
        assert "not applied" in problem["detail"] and "disk" in problem["detail"]
        assert node.get("doc")["data"]["name"] == "manifest"
        assert put(node, "gain", 2)[0] == 204
        node.stop(signal.SIGKILL)
    with running(*arguments) as node:
        assert node.get("doc")["data"] == {"speed": 2, "gain": 2, "name": "manifest"}
