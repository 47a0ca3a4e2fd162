"""Real nodes whose terminal or pipe takes no output. The motor is watched through its file."""

import contextlib
import json
import os
import pty
import re
import select
import signal
import subprocess
import urllib.request
from pathlib import Path

import pytest

from tests.support.fleet import on_base, wait_for, write_manifest
from tests.support.link import free_port
from tests.support.process import DSSP, PATIENCE, RunningNode, dssp_command, environment, running

pytestmark = pytest.mark.slow

TALKATIVE = "tests.access.talkative:Talkative"
WAYS = ["log", "print", "stderr", "buffer", "echo", "handler", "warning"]
LONG = "x" * 1000


class Pipe:
    """Nothing is read from it until the test says so."""

    def __init__(self):
        self.ours, self.theirs = self.open()
        self.text = ""

    open = staticmethod(os.pipe)

    def stall(self):
        while select.select([], [self.theirs], [], 0)[1]:
            os.write(self.theirs, b"\n" * select.PIPE_BUF)

    def read_until(self, pattern):
        """Reads whole lines, up to the first that matches."""
        start = 0
        while not (found := re.compile(f"{pattern}.*\n").search(self.text, start)):
            assert select.select([self.ours], [], [], PATIENCE)[0], self.text[-2000:]
            start = self.text.rfind("\n") + 1
            self.text += os.read(self.ours, 2**16).decode()
        return found

    def close(self):
        os.close(self.ours)
        os.close(self.theirs)


class ClosedPipe(Pipe):
    def stall(self):
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), self.ours)


class Terminal(Pipe):
    open = staticmethod(pty.openpty)

    def stall(self):
        os.write(self.ours, b"\x13")  # Ctrl-S
        wait_for(lambda: not select.select([], [self.theirs], [], 0)[1])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def pipe():
    with contextlib.closing(Pipe()) as pipe:
        yield pipe


@pytest.fixture(params=[Terminal, Pipe, ClosedPipe])
def output(request):
    with contextlib.closing(request.param()) as output:
        yield output


def robot(**state):
    Path("m.toml").write_text(f"""
        [services.motor]
        use = "tests.manifest.parts:FileMotor"
        state = {{ output = "power", command_timeout = 0 }}
        [services.talker]
        use = "{TALKATIVE}"
    """)
    return ["m.toml", *(f"--set=talker.{field}={value}" for field, value in state.items())]


@contextlib.contextmanager
def started(*arguments, stdout, stderr=None, env=None, port=0):
    command = [*DSSP, *map(str, arguments), f"--port={port}"]
    streams = {"stdout": stdout.theirs, "stderr": (stderr or stdout).theirs}
    with subprocess.Popen(command, env=environment(env), **streams) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def node_on(stdout, *arguments, **options):
    with started("run", *arguments, stdout=stdout, **options) as process:
        yield RunningNode(process, stdout.read_until(r"ready: (\S+)")[1], None)


def talk(node, way, text="line", times=1):
    assert node.request("talker:Talk", {"way": way, "text": text, "times": times})[0] == 204


def drive(node):
    def driven():  # Repeated, since a busy machine can set off the watchdog.
        node.request("motor:SetMotorPower", {"target_power": 0.5})
        return Path("power").read_text() == "0.5"

    wait_for(driven)


def stops():
    wait_for(lambda: Path("power").read_text() == "0.0")


def dropped(node):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(node.url + "metrics", timeout=PATIENCE) as response:
        return int(re.search(rb"^dssp_log_dropped_total (\d+)", response.read(), re.M)[1])


def answer(port, path):
    with contextlib.suppress(OSError):
        status, body = RunningNode(None, f"http://127.0.0.1:{port}/", None).request(path)
        return body if status == 200 else None


def test_motors_stop_and_the_process_ends_whatever_is_written_to_stalled_output(output):
    with node_on(output, *robot(last=10)) as node:
        output.stall()
        for way in WAYS:
            talk(node, way, LONG, 1000)
        drive(node)
        assert node.request("estop:Engage", {})[0] == 204
        stops()
        assert node.request("estop:Release", {})[0] == 204
        drive(node)
        assert node.request("motor:Update", {"command_timeout": 0.1})[0] == 204
        stops()
        assert dropped(node) > 0 and os.get_blocking(output.theirs)
        assert node.stop() == 0


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_ends_the_process_when_output_is_stalled_and_a_thread_hangs(pipe, name):
    with node_on(pipe, *robot(last=10, hang="true")) as node:
        drive(node)
        pipe.stall()
        assert node.stop(getattr(signal, name)) == 0
    stops()


def test_a_failed_start_ends_the_process_when_output_is_stalled(pipe):
    pipe.stall()
    with started("run", *robot(fail="true"), stdout=pipe) as process:
        assert process.wait(PATIENCE) == 1


def test_every_record_is_written_in_order_or_counted_in_a_line_of_the_same_format(pipe):
    secret, options = f"dssp_{'A' * 43}", ["--log-format=json", "--log-level=error"]
    with (
        contextlib.closing(Pipe()) as stdout,
        node_on(stdout, *robot(), *options, stderr=pipe) as node,
    ):
        talk(node, "log", f"{secret} {LONG}", 6000)
        lost = int(pipe.read_until(r"dropped (\d+) lines that standard error")[1])
        *kept, notice = map(json.loads, pipe.text.splitlines())
        assert [entry["message"] for entry in kept] == [
            f"*** {LONG} {number}" for number in range(6000 - lost)
        ]
        assert notice["level"] == "warning" and dropped(node) == lost > 0
        talk(node, "log", "afterwards")
        pipe.read_until("afterwards")


def test_the_ready_line_is_not_dropped_and_the_log_counts_what_was(pipe):
    port = free_port()
    with (
        contextlib.closing(Pipe()) as log,
        started("run", *robot(first=6000), stdout=pipe, stderr=log, port=port),
    ):
        wait_for(lambda: answer(port, "talker"))
        pipe.read_until("ready: ")
        lost = int(log.read_until(r"dropped (\d+) lines that standard output")[1])
        assert pipe.text.count("first") == 6000 - lost


@pytest.mark.parametrize("hang", ["false", "true"])
def test_healthy_output_loses_nothing_of_a_burst_at_the_very_end(hang):
    result = dssp_command("run", *robot(last=20_000, hang=hang, fail="true"), "--port=0")
    numbers = [str(number) for number in range(20_000)]
    assert re.findall(r"last (\d+)", result.stdout) == numbers
    assert re.findall(r"last (\d+)", result.stderr) == numbers
    assert result.returncode == 1 and "Error: talker failed to start" in result.stderr
    assert ("did not end" in result.stderr) == (hang == "true")


def test_the_streams_still_behave_as_streams():
    with (
        contextlib.closing(Terminal()) as terminal,
        node_on(terminal, *robot(), env={"PYTHONIOENCODING": "ascii:replace"}) as node,
    ):
        for way in [*WAYS, "streams"]:
            talk(node, way, f"é by {way}")
        described = terminal.read_until(r"\? by streams 0 (.*)\r")[1]
        assert described == "(1, True, 'ascii', 'replace') (2, True, 'ascii', 'backslashreplace')"
        assert re.findall(r" by (\w+) 0", terminal.text) == [*WAYS, "streams"]
        talk(node, "fork", "forked")
        terminal.read_until("forked")


def test_a_line_without_an_end_is_written_at_exit():
    with running(*robot()) as node:
        talk(node, "at exit", "goodbye")
        assert node.stop() == 0 and node.process.stdout.read() == "goodbye 0"


def test_a_fleet_serves_and_ends_when_a_child_writes_to_stalled_output(pipe):
    path = write_manifest(Path("m.toml").resolve(), services={"talker": on_base(TALKATIVE)})
    with node_on(pipe, path) as main:
        pipe.stall()
        for way in ("print", "log"):
            talk(main, way, LONG, 500)
        assert main.request("estop:Engage", {})[0] == 204
        assert main.stop() == 0


def test_a_parent_passes_on_the_last_lines_of_a_child():
    services = {"talker": on_base(TALKATIVE, state={"last": 3000})}
    with running(write_manifest(Path("m.toml").resolve(), services=services)) as main:
        main.process.terminate()
        assert main.process.stdout.read().splitlines() == [f"last {n}" for n in range(3000)]


def test_a_replay_plays_to_its_end_on_a_stopped_terminal():
    recording = next(Path(__file__).parents[1].glob("recording/**/*.mcap"))
    with contextlib.closing(Terminal()) as terminal:
        terminal.stall()
        with started("replay", recording, "--speed=100", "--exit", stdout=terminal) as process:
            assert process.wait(PATIENCE) == 0
