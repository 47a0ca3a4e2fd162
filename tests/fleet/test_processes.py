"""Real `dssp run` processes."""

import contextlib
import os
import re
import signal
import socket
import subprocess

import pytest

from tests.support.fleet import (
    COUNTER,
    endpoint,
    on_base,
    port_of,
    two_nodes,
    wait_for,
    write_manifest,
)
from tests.support.process import (
    DSSP,
    PATIENCE,
    RunningNode,
    dssp_command,
    environment,
    is_alive,
    running,
)


def children(node):
    """The latest process of each child, by its name."""
    return {n: int(p) for n, p in re.findall(r'"(\w+)" is ready at \S+ \(process (\d+)', node.log)}


def status(node, name):
    return node.get("directory")["services"].get(name, {}).get("status")


def at(url):
    return RunningNode(None, url, None)


def test_the_bundled_fleet_drives_in_shifts_and_outlives_a_crash():
    with running("fleet") as main:
        wait_for(lambda: len(children(main)) == 3)
        services = main.get("directory")["services"]
        assert {services[f"{name}/drive"]["node"] for name in ("r1", "r2", "r3")} == {
            *children(main)
        }
        r2 = at(services["r2/drive"]["service"].removesuffix("r2/drive"))
        assert r2.url != main.url and "left_wheel" in r2.get("r2/drive")

        def rovers():
            return main.get("coordinator")["rovers"]

        wait_for(lambda: all(rover["distance"] > 0.1 for rover in rovers().values()))
        wait_for(lambda: sum(rover["resting"] for rover in rovers().values()) == 1)
        assert r2.request("estop:Engage", {})[0] == 204
        wait_for(lambda: main.get("r3/estop")["engaged"] and r2.get("main/estop")["engaged"])

        before = children(main)
        os.kill(before["r1"], signal.SIGKILL)
        wait_for(lambda: children(main)["r1"] != before["r1"])
        wait_for(lambda: status(r2, "r1/drive") == "running")
        assert main.get("r1/estop")["engaged"], "the restarted node must come back stopped"
        assert children(main) == {**before, "r1": children(main)["r1"]}
        assert main.get("directory")["services"]["r1/drive"] == services["r1/drive"]

        assert main.request("estop:Release", {})[0] == 204
        wait_for(lambda: not r2.get("r1/estop")["engaged"])
        assert r2.request("r1/wander:Update", {"enabled": True})[0] == 204
        wait_for(lambda: r2.get("r1/odometry")["x"] != 0)
        listed = dssp_command("ls", "--url", r2.url).stdout
        assert all(name in listed for name in ("coordinator", "r1/drive", "r3/drive"))
        assert main.stop(signal.SIGINT) == 0
        assert not any(map(is_alive, children(main).values()))
        assert "Traceback" not in main.log


def test_no_child_outlives_a_parent_that_is_killed(tmp_path):
    services = {"counter": on_base(COUNTER), "stuck": {"use": COUNTER, "node": "spare"}}
    with running(write_manifest(tmp_path / "m.toml", services=services)) as main:
        wait_for(lambda: len(children(main)) == 2)
        pids = children(main).values()
        assert all(map(is_alive, pids))
        main.stop(signal.SIGKILL)
        wait_for(lambda: not any(map(is_alive, pids)))


def test_children_follow_an_edited_manifest_and_keep_their_own_stores(tmp_path):
    services = {"counter": on_base(COUNTER, persist=True)}
    path = write_manifest(tmp_path / "m.toml", services=services)
    with running(path, "--watch", "--store", tmp_path / "store") as main:
        assert main.request("counter:Increment", {"times": 7})[0] == 204
        relay = {"use": "tests.support.fleet:Relay", "partners": {"target": "more"}}
        write_manifest(path, services={**services, "more": on_base(COUNTER), "relay": relay})
        wait_for(lambda: status(main, "more") == status(main, "relay") == "running")
        assert main.get("more")["count"] == 0
    with running(path, "--store", tmp_path / "store") as main:
        assert main.get("counter")["count"] == 7


def test_a_child_that_cannot_start_ends_the_run(tmp_path):
    services = {
        "broken": on_base("tests.support.fleet:Broken"),
        "relay": {"use": "tests.support.fleet:Relay", "partners": {"target": "counter"}},
        "counter": on_base("tests.support.fleet:Relay", partners={"target": "broken"}),
    }
    result = dssp_command("run", write_manifest(tmp_path / "m.toml", services=services), "--port=0")
    assert (result.returncode, result.stdout) == (1, "")
    assert "no such device" in result.stderr
    assert 'node "base" exited with status 1 before it was ready' in result.stderr


def test_a_zenoh_port_in_use_is_one_line(tmp_path):
    listen = endpoint()
    path = two_nodes(tmp_path / "m.toml", {"counter": on_base(COUNTER)}, listen=listen)
    with socket.create_server(("127.0.0.1", port_of(listen))):
        result = dssp_command("run", path, "--node=base", "--port=0")
    assert result.returncode == 1
    assert re.search(r'Error: node "base" cannot join .*already in use[^/]*$', result.stderr)


def test_children_get_in_when_the_access_file_has_no_token_for_them(tmp_path):
    access = tmp_path / "access.json"
    made = dssp_command("token", "new", "viewer", "--role=read", f"--access={access}")
    headers = {"Authorization": f"Bearer {made.stdout.strip()}"}
    path = write_manifest(tmp_path / "m.toml", services={"counter": on_base(COUNTER)})
    with running(path, f"--access={access}") as main:
        assert main.request("counter", headers=headers) == (200, {"count": 0, "step": 1})
        assert main.request("counter:Increment", {}, headers=headers)[0] == 403
        assert main.request("counter")[0] == 401


@contextlib.contextmanager
def starting(path, name):
    command = [*DSSP, "run", path, "--node", name, "--port=0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment(), text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def ready(process):
    return at(process.stdout.readline().split()[1])


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_mirrors_end_equal_to_get_after_either_side_dies_under_load(tmp_path, number):
    copy, ticker = "tests.support.fleet:Copy", "tests.support.fleet:Ticker"
    services = {
        "main_ticks": {"use": ticker},
        "base_ticks": on_base(ticker),
        "main_copy": {"use": copy, "partners": {"source": "base_ticks"}},
        "base_copy": on_base(copy, partners={"source": "main_ticks"}),
    }
    path = two_nodes(tmp_path / "m.toml", services)
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(starting(path, name)) for name in ("main", "base")}
        nodes = {name: ready(process) for name, process in processes.items()}

        def copy_on(name):
            return nodes[name].get(f"{name}_copy")

        for victim, survivor in (("base", "main"), ("main", "base")):
            wait_for(lambda: all(copy_on(name)["pushed"] > 20 for name in nodes))
            processes[victim].send_signal(number)
            processes[victim].wait(PATIENCE)
            processes[victim] = stack.enter_context(starting(path, victim))
            nodes[victim] = ready(processes[victim])
            wait_for(lambda survivor=survivor: copy_on(survivor)["resyncs"])

        for name, other in (("main", "base"), ("base", "main")):
            assert nodes[other].request(f"{other}_ticks:Update", {"step": 0})[0] == 204
            final = nodes[other].get(f"{other}_ticks")["count"]
            wait_for(lambda name=name, final=final: copy_on(name)["count"] == final)
            assert copy_on(name)["silent_gaps"] == 0
