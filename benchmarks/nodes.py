"""A round trip between two nodes on loopback, beside raw Zenoh, grpc.aio and a ROS 1 service.

The wake-ups are the calling process's voluntary context switches, and say where the time goes. A
persistent ROS 1 service writes and reads its socket in the caller's own thread, as the bare socket
does. Zenoh hands each message to a sending thread and takes it in on a receiving thread, which then
has to wake the event loop. A query also sets a timer on a third thread; dssp's small calls do not.
"""

import contextlib
import functools
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

from benchmarks import harness
from benchmarks.harness import Ratio, Samples
from tests.support.link import free_port

CALLS = 3000
ROOT = Path(__file__).parents[1]
SYSTEM_PYTHON = "/usr/bin/python3"
PEERS = [sys.executable, "-m", "benchmarks.nodes_peers"]
ROS = [SYSTEM_PYTHON, "-B", "-m", "benchmarks.nodes_ros"]
TARGETS = {"raw Zenoh": 1.3, "grpc.aio": 1.0}


@contextlib.contextmanager
def process(command, **options):
    """A process, from its first line of output to the end of the block."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, **pipes, **options) as started:
        try:
            line = started.stdout.readline()
            if not line:
                raise SystemExit(f"{' '.join(command)} failed")
            yield line
        finally:
            started.terminate()


def time_peer(command):
    arguments = [str(free_port()), str(CALLS)]
    with tempfile.TemporaryDirectory() as folder:
        env = {**os.environ, "ROS_HOME": folder}
        with (
            process([*command, "serve", *arguments], env=env),
            process([*command, "call", *arguments], env=env) as line,
        ):
            return json.loads(line)


def time_dssp():
    """Two `dssp run` processes with default settings. The caller is a service."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pair.toml")
        path.write_text(f"""
            nodes.base.listen = ["tcp/127.0.0.1:{free_port()}"]
            services.counter = {{ use = "benchmarks.nodes_services:Counter", node = "base" }}
            [services.caller]
            use = "benchmarks.nodes_services:Caller"
            partners.counters = ["counter"]
            state.calls = {CALLS}
        """)
        command = [sys.executable, "-m", "dssp", "run", str(path), "--port=0", "--log-level=error"]
        with process([*command, "--node=base"]), process([*command, "--node=main"]) as ready:
            return json.loads(call(ready.split()[1] + "caller:Measure"))


def call(url, body=b"{}"):
    request = urllib.request.Request(url, body, {"Content-Type": "application/json"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        return response.read()


def has_ros():
    check = [SYSTEM_PYTHON, "-c", "import rospy, rosmaster, std_srvs.srv"]
    return (
        Path(SYSTEM_PYTHON).exists() and not subprocess.run(check, capture_output=True).returncode
    )


def run(rounds):
    if importlib.util.find_spec("zenoh") is None:
        print('between nodes: pip install ".[zenoh]"')
        return []
    peers = {"raw Zenoh": [*PEERS, "zenoh"], "a blocking socket": [*PEERS, "socket"]}
    if importlib.util.find_spec("grpc"):
        peers["grpc.aio"] = [*PEERS, "grpc"]
    else:
        print("grpc.aio: pip install grpcio")
    if has_ros():
        peers["rospy"] = ROS
    else:
        print("rospy: apt install python3-rospy python3-rosmaster python3-std-srvs")
    cases = {name: functools.partial(time_peer, command) for name, command in peers.items()}
    results = harness.interleave({"dssp": time_dssp, **cases}, rounds)

    def ratio(work, figure, peer, unit, scale, target=None):
        ours, theirs = (
            Samples(name, unit, [result[figure] * scale for result in results[name]])
            for name in ("dssp", peer)
        )
        return Ratio(work, ours, theirs, at_most=target)

    return [
        *(
            ratio(f"Round trip between nodes, {figure}", figure, peer, "us", 1e6, TARGETS.get(peer))
            for peer in peers
            for figure in ("p50", "p99")
        ),
        *(ratio("Wake-ups of the caller", "wake_ups", peer, "a call", 1) for peer in peers),
    ]


if __name__ == "__main__":
    harness.main(run)
