"""Starting a node or a peer's server, each in a process of its own."""

import concurrent.futures
import contextlib
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from tests.support.link import free_port
from tests.support.process import RunningNode, environment, running


@contextlib.contextmanager
def node(manifest: str) -> Iterator[RunningNode]:
    """`dssp run` on a manifest's text, with default settings."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "benchmark.toml")
        path.write_text(manifest)
        with running(path) as started:
            yield started


@contextlib.contextmanager
def fleet(manifest: str, *names: str, store: bool = False) -> Iterator[list[RunningNode]]:
    """`dssp run --node` for each name. The node `base` listens on loopback.

    A store lies under the current directory, since the temporary one may be in memory.
    """
    with contextlib.ExitStack() as stack:
        place = {"prefix": ".store-", "dir": "."} if store else {}
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(**place)))
        path = folder / "benchmark.toml"
        link = f'nodes.base.listen = ["tcp/127.0.0.1:{free_port()}"]\n'
        path.write_text(link * ("base" in names) + manifest)

        def start(name: str) -> RunningNode:
            stored = ["--store", folder / name] * store
            return stack.enter_context(running(path, "--node", name, *stored))

        with concurrent.futures.ThreadPoolExecutor() as pool:  # a node waits for its partners
            nodes = list(pool.map(start, names))
        yield nodes


@contextlib.contextmanager
def peer(name: str) -> Iterator[str]:
    """The URL of one of the servers in `benchmarks.peers`."""
    port = free_port()
    command = [sys.executable, "-m", "benchmarks.peers", name, str(port)]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, env=environment(), cwd=folder) as process,
    ):
        try:
            while not _listening(port):
                if process.poll() is not None:
                    raise RuntimeError(f'{name} did not start: pip install ".[benchmarks]"')
                time.sleep(0.05)
            yield f"http://127.0.0.1:{port}/"
        finally:
            process.terminate()


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
