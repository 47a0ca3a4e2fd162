"""What only a real `dssp run` can show: restarts, kills and freezes."""

import concurrent.futures
import contextlib
import importlib.util
import json
import os
import signal
import socket
import threading
import time

import pytest

import dssp
from dssp.store import SqliteStore
from dssp.store.latch import FILE_NAME, FileLatch
from dssp.system import start_node
from tests.support.fleet import MOTOR, endpoint, on_base, wait_for, write_manifest
from tests.support.link import free_port
from tests.support.needs import need
from tests.support.process import RunningNode, dssp_command, running
from tests.support.stored import send, state_of, stored_node

pytestmark = pytest.mark.slow

POWER = {"target_power": 0.5}


def is_moving(node):
    return bool(node.get("left")["current_power"])


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_an_engaged_stop_outlives_the_node_and_so_does_its_release(tmp_path, ending):
    with running("rover", "--store", tmp_path) as node:
        wait_for(lambda: is_moving(node))
        node.request("estop:Engage", {"reason": "someone is in the cell"})
        node.stop(ending)
    with running("rover", "--store", tmp_path) as node:
        assert node.get("estop")["reason"] == "someone is in the cell"
        node.wait_for_log("still engaged from the last run")
        assert node.request("left:SetMotorPower", POWER)[0] == 409
        assert node.request("estop:Release", {})[0] == 204
        assert (node.get("wander")["enabled"], node.get("odometry")["x"]) == (False, 0)
        node.stop(ending)
    with running("rover", "--store", tmp_path) as node:
        wait_for(lambda: is_moving(node))


def test_stopped_starts_every_node_of_a_fleet_engaged(tmp_path):
    need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
    services = {"motor": on_base(MOTOR), "it": on_base("tests.stopping.parts:Looper")}
    with running(write_manifest(tmp_path / "m.toml", services=services), "--stopped") as node:
        assert node.get("estop")["reason"] == "started with --stopped"
        wait_for(lambda: node.get("directory")["services"]["it"]["status"] == "failed")
        assert node.get("motor")["halt_reason"] == "", "it never moved"
        node.request("estop:Release", {})
        wait_for(lambda: node.request("motor:SetMotorPower", POWER)[0] == 204)


def test_stopped_holds_for_a_child_node_that_cannot_hear_its_parent(tmp_path):
    need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        port = free_port()
        nodes = {
            "base": {"listen": [endpoint()], "port": port},
            "main": {"connect": [f"tcp/127.0.0.1:{deaf.getsockname()[1]}"]},
        }
        tables = {"services": {"motor": on_base(MOTOR)}, "fleet": {"link_timeout": 1}}
        with (
            running(write_manifest(tmp_path / "m.toml", nodes=nodes, **tables), "--stopped"),
            dssp.connect_blocking(f"http://127.0.0.1:{port}/motor") as motor,
            pytest.raises(dssp.EmergencyStopped),
        ):
            motor.call("SetMotorPower", POWER)


def test_a_launch_that_fails_does_not_leave_the_stop_engaged(tmp_path):
    services = {
        "button": {"use": "tests.stopping.parts:SoftButton"},
        "estop": {"partners": {"triggers": ["button"]}},
        "broken": {"use": "tests.support.fleet:Broken"},
    }
    path = write_manifest(tmp_path / "m.toml", services=services)
    assert dssp_command("run", path, "--port", 0, "--store", tmp_path / "st").returncode == 1
    assert not json.loads((tmp_path / "st" / FILE_NAME).read_text())["engaged"]


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ('{"format":1,"engaged":true,"reason":"a cat"}', "a cat"),
        ('{"format":1,"engaged":false,"reason":""}', None),
        ('{"format":2,"engaged":false}', "has format 2"),
        ('{"format":1,"enga', "is damaged"),
        ("", "is damaged"),
    ],
)
async def test_a_stored_stop_that_cannot_be_read_counts_as_engaged(tmp_path, content, reason):
    (tmp_path / FILE_NAME).write_text(content)
    async with stored_node(tmp_path) as node:
        state = state_of(node, "estop")
        assert (state.engaged, (reason or "") in state.reason) == (reason is not None, True)
        await send(node, "estop", "Release")
        await send(node, "estop", "Engage", reason="\N{OCTAGONAL SIGN}" * 1000)
    async with stored_node(tmp_path) as node:
        assert state_of(node, "estop").reason.startswith("\N{OCTAGONAL SIGN}" * 100)


async def test_a_stalled_disk_holds_up_neither_the_stop_nor_the_news_of_it(tmp_path, monkeypatch):
    disk = threading.Event()
    monkeypatch.setattr(FileLatch, "_write", lambda *_: disk.wait(60))
    with contextlib.closing(SqliteStore(tmp_path)) as store:
        node = await start_node(store=store)
        try:
            await send(node, "estop", "Engage")
            assert state_of(node, "estop").engaged and node.safety.emergency
        finally:
            disk.set()
            await node.stop()


async def test_the_stop_is_synced_so_that_it_survives_a_power_cut(tmp_path, monkeypatch):
    """No test can cut the power, so this reads the file each time that it is synced."""
    path, synced = tmp_path / FILE_NAME, []

    def sync(descriptor):
        if os.path.samestat(os.fstat(descriptor), path.stat()):
            synced.append(json.loads(path.read_text())["engaged"])

    async with stored_node(tmp_path) as node:
        monkeypatch.setattr(os, "fsync", sync)
        await send(node, "estop", "Engage")
    assert synced == [True]


@contextlib.contextmanager
def frozen(node):
    node.process.send_signal(signal.SIGSTOP)
    try:
        os.waitid(os.P_PID, node.process.pid, os.WSTOPPED | os.WNOWAIT)
        thaws = time.monotonic() + 1  # a freeze is a length of real time
        yield
        wait_for(lambda: time.monotonic() > thaws)
    finally:
        node.process.send_signal(signal.SIGCONT)


def test_a_node_that_thaws_resumes_no_behaviour_and_needs_no_release():
    with running("rover") as node:
        wait_for(lambda: is_moving(node))
        with frozen(node):
            pass
        wait_for(lambda: not node.get("wander")["enabled"])
        assert (is_moving(node), node.get("estop")["engaged"]) == (False, False)
        node.wait_for_log("the node was frozen")
        wait_for(lambda: node.request("wander:Update", {"enabled": True}) and is_moving(node))


def test_a_plain_command_that_was_sent_during_a_freeze_moves_nothing_after_it(tmp_path):
    path = write_manifest(tmp_path / "m.toml", services={"motor": {"use": MOTOR}})
    with running(path) as node, concurrent.futures.ThreadPoolExecutor() as threads:
        with frozen(node):
            sending = threads.submit(node.request, "motor:SetMotorPower", POWER)
        assert sending.result()[0] == 409
        wait_for(lambda: node.request("motor:SetMotorPower", POWER)[0] == 204)


def test_a_node_stays_up_to_be_released_though_a_service_moves_as_it_starts(tmp_path):
    services = {"motor": {"use": MOTOR}, "home": {"use": "tests.stopping.test_triggers:Homing"}}
    path = write_manifest(tmp_path / "m.toml", services=services)
    with running(path, "--stopped", "--store", tmp_path / "st") as node:
        assert node.get("directory")["services"]["home"]["status"] == "failed"
        assert node.request("estop:Release", {})[0] == 204
    with running(path, "--store", tmp_path / "st") as node:
        assert node.get("directory")["services"]["home"]["status"] == "running"


def test_ctrl_z_stops_a_fleets_children_until_the_run_goes_on(tmp_path):
    need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
    services = {"motor": on_base(MOTOR, state={"command_timeout": 0})}
    with running(write_manifest(tmp_path / "m.toml", services=services)) as main:
        url = main.get("directory")["services"]["motor"]["service"]
        base = RunningNode(None, url.removesuffix("motor"), None)
        wait_for(lambda: base.request("motor:SetMotorPower", POWER)[0] == 204)
        main.process.send_signal(signal.SIGTSTP)
        try:
            os.waitid(os.P_PID, main.process.pid, os.WSTOPPED | os.WNOWAIT)
            wait_for(lambda: not base.get("motor")["current_power"])
            assert "suspended" in base.request("motor:SetMotorPower", POWER)[1]["detail"]
        finally:
            main.process.send_signal(signal.SIGCONT)
        wait_for(lambda: base.request("motor:SetMotorPower", POWER)[0] == 204)


def test_a_fleet_is_ready_only_once_a_clear_trigger_has_been_heard_and_may_edit_it_away(tmp_path):
    need(importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
    robot = {"motor": on_base(MOTOR), "notes": {"use": "document"}}
    pendant = {
        "button": {"use": "tests.stopping.parts:SoftButton"},
        "estop": {"partners": {"triggers": ["button"]}},
    }
    path = write_manifest(tmp_path / "m.toml", services=robot | pendant)
    with running(path, "--watch") as node:
        assert node.get("base/estop")["waiting_for"] == []
        write_manifest(path, services=robot)
        wait_for(lambda: node.log.count("applied the edited manifest") == 2)
        assert not node.get("base/estop")["engaged"]
