"""Running a benchmark in a network namespace of its own, with only loopback and a new /dev/shm.

DDS and dora-rs look for peers by multicast, which must not reach a real network.
"""

import os
import pickle
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from benchmarks.harness import Row, Unmeasured

ROOT = Path(__file__).parents[1]
SET_UP = (
    "ip link set lo up multicast on && ip route add 224.0.0.0/4 dev lo"
    ' && mount -t tmpfs tmpfs /dev/shm && exec "$@"'
)
# These would change the other stacks' defaults, or turn on their telemetry.
SETTINGS = ("DORA_", "OTEL_", "ROS_", "RMW_", "FASTRTPS_", "FASTDDS_", "ZENOH_")


def isolated(work: str, function: str, *arguments: Any) -> Iterable[Row]:
    """The rows of `function`, given as "module:name", or one that says why it could not run."""
    if not (shutil.which("unshare") and shutil.which("ip")):
        return [Unmeasured(work, "it needs Linux, with util-linux and iproute2")]
    as_root = ["--map-root-user"] if os.geteuid() else []
    enter = ["unshare", *as_root, "--net", "--mount", "--ipc", "sh", "-c", SET_UP, "sh"]
    if (trial := subprocess.run([*enter, "true"], capture_output=True, text=True)).returncode:
        return [Unmeasured(work, f"run it as root, to make a namespace: {trial.stderr.strip()}")]
    env = {name: value for name, value in os.environ.items() if not name.startswith(SETTINGS)}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "call")
        path.write_bytes(pickle.dumps((function, arguments)))
        command = [*enter, sys.executable, "-m", "benchmarks.isolation", path]
        subprocess.run(command, cwd=ROOT, env=env, check=True)
        return pickle.loads(path.read_bytes())


def require_isolation() -> None:
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise SystemExit("this uses multicast, so it runs only where loopback is the one interface")


if __name__ == "__main__":
    file = Path(sys.argv[1])
    name, given = pickle.loads(file.read_bytes())
    file.write_bytes(pickle.dumps(list(resolve_name(name)(*given))))
