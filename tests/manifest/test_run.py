"""`dssp run` as a real process."""

import contextlib
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from tests.manifest.writing import eventually, journal, steps, write
from tests.support.process import DSSP, PATIENCE, dssp_command, environment, running

pytestmark = pytest.mark.slow

MOTOR = """
[services.motor]
use = "parts:FileMotor"
state = { output = "output", command_timeout = 0 }
"""
# So that what stops the motor or ends the process is the signal, and not one of these.
NO_TIME_LIMITS = ["--limit=block_seconds=1000", "--limit=stop_seconds=1000"]


def drive(node):
    assert node.request("motor:SetMotorPower", {"target_power": 0.5})[0] == 204
    assert Path("output").read_text() == "0.5"


@contextlib.contextmanager
def blocked(node):
    with socket.create_connection(("127.0.0.1", int(node.url.split(":")[2][:-1]))) as connection:
        connection.sendall(
            b"POST /a:Block HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 0\r\n\r\n"
        )
        eventually(lambda: journal("blocking"))
        yield


def test_the_rover_is_served_once_the_ready_line_is_out_and_nothing_else_is_printed():
    with running("rover", "--set", "wander.power=0.25") as node:
        assert {entry["status"] for entry in node.get("directory")["services"].values()} == {
            "running"
        }
        assert node.url.startswith("http://127.0.0.1:") and node.get("wander")["power"] == 0.25
        eventually(lambda: node.get("odometry")["x"] != 0)
        assert node.stop() == 0 and node.process.stdout.read() == ""


def test_nothing_starts_if_the_check_fails():
    result = dssp_command("run", write("m.toml", steps(a=([], ""), b=(["c"], ""))), "--port", 0)
    assert (result.returncode, result.stdout, journal("starting")) == (1, "", [])
    assert 'm.toml:7: b.partners.needs: no service "c"' in result.stderr


def test_a_failed_start_is_one_line_and_status_1_even_if_a_thread_hangs():
    text = steps(a=([], 'fault = "thread"'), b=(["a"], 'fault = "start"'))
    result = dssp_command("run", write("m.toml", text), "--port", 0)
    assert (result.returncode, result.stdout, journal("stopping")) == (1, "", ["b", "a"])
    assert result.stderr.startswith("Error: b failed to start: OSError: no such device\n")


def test_a_port_in_use_is_one_line_and_starts_nothing():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = dssp_command("run", write("m.toml", steps(a=([], ""))), "--port", port)
    (line,) = result.stderr.splitlines()
    assert result.returncode == 1 and str(port) in line and journal("starting") == []


def test_an_unknown_node_is_wrong_usage():
    result = dssp_command("run", "rover", "--node", "base")
    assert result.returncode == 2 and "Its nodes: main" in result.stderr


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_stops_the_motor_and_then_the_services_in_reverse_order(name):
    with running(write("m.toml", steps(a=([], ""), b=(["a"], "")) + MOTOR)) as node:
        drive(node)
        assert node.stop(getattr(signal, name)) == 0
        assert "Traceback" not in node.log
    assert (Path("output").read_text(), journal("stopping")) == ("0.0", ["b", "a"])


@pytest.mark.parametrize("fault", ["stop hangs", "thread"])
def test_shutdown_ends_even_if_a_service_or_its_thread_hangs(fault):
    with running(write("m.toml", steps(a=([], ""), b=(["a"], f'fault = "{fault}"')))) as node:
        assert node.stop() == 0
    assert journal("stopping") == ["b", "a"]


def test_a_signal_stops_the_motor_and_the_process_while_a_handler_blocks_the_loop():
    with running(write("m.toml", steps(a=([], "")) + MOTOR), *NO_TIME_LIMITS) as node:
        drive(node)
        with blocked(node):
            assert node.stop() == 1
        assert "blocking the event loop" in node.log
    assert Path("output").read_text() == "0.0"


@pytest.mark.parametrize("fault", ["stop hangs", "stop blocks"])
def test_a_second_ctrl_c_ends_it_at_once(fault):
    with running(write("m.toml", steps(a=([], f'fault = "{fault}"'))), *NO_TIME_LIMITS) as node:
        node.process.send_signal(signal.SIGINT)
        eventually(lambda: journal("stopping"))
        assert node.stop(signal.SIGINT) == 1 and "interrupted again" in node.log


def test_ctrl_c_during_a_start_that_hangs_stops_what_has_started():
    path = write("m.toml", steps(a=([], ""), b=(["a"], 'fault = "start hangs"')))
    command = [*DSSP, "run", path, "--port=0"]
    with subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE) as process:
        try:
            eventually(lambda: "b" in journal("starting"))
            process.send_signal(signal.SIGINT)
            assert (process.communicate(timeout=PATIENCE)[0], process.returncode) == (b"", 0)
        finally:
            process.kill()
    assert journal("stopping") == ["b", "a"]


def test_watch_follows_every_file_and_keeps_running_through_wrong_edits():
    code = "import dssp\nclass S(dssp.State):\n n: int = {}\nclass Own(dssp.Service[S]): ..."
    text = """
        services.kept.use = "document"
        services.filed = { use = "document", state = "filed.json" }
        services.own.use = "./own.py:Own"
    """
    write("own.py", code.format(1))
    write("filed.json", '{"data": 1}')

    def edit(name, content, outcome):
        earlier = node.log.count(outcome)
        write(name, content)
        eventually(lambda: node.log.count(outcome) > earlier)

    with running(write("m.toml", text), "--watch") as node:
        assert node.request("kept:Update", {"data": "written"})[0] == 204
        edit("filed.json", '{"data": 2}', "applied the edited manifest")
        edit("own.py", code.format(2), "applied the edited manifest")
        edit("own.py", "import dssp\n(", "keeping the running manifest")
        node.wait_for_log("own.py:2: cannot import")
        assert (node.get("filed"), node.get("own")) == ({"data": 2}, {"n": 2})
        edit("m.toml", 'include = ["later.toml"]', "keeping the running manifest")
        edit("later.toml", 'services.kept.use = "document"', "applied the edited manifest")
        assert node.request("own")[0] == 404 and node.get("kept") == {"data": "written"}
