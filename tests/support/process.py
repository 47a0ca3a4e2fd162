"""A real `dssp` process."""

import contextlib
import dataclasses
import json
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

from tests.support.needs import ROOT

DSSP = [sys.executable, "-m", "dssp"]
PATIENCE = 60


def environment(extra=None):
    """Lets a manifest say `use = "tests.support.probe:Counter"`."""
    return {**os.environ, "PYTHONPATH": str(ROOT), **(extra or {})}


def dssp_command(*arguments, env=None, cwd=None):
    """Run a command to its end."""
    return subprocess.run(
        [*DSSP, *map(str, arguments)],
        env=environment(env),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )


def is_alive(pid):
    with contextlib.suppress(OSError):  # an orphan may stay a zombie until init gets to it
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@dataclasses.dataclass
class RunningNode:
    process: subprocess.Popen
    url: str  # with a final slash
    log_path: Path

    @property
    def log(self):
        return self.log_path.read_text()

    def wait_for_log(self, text):
        """A thread writes the log, so a line may come just after the event that it tells of."""
        deadline = time.monotonic() + PATIENCE
        while text not in self.log:
            assert time.monotonic() < deadline, f"{text!r} is not in the log:\n{self.log}"
            time.sleep(0.02)

    def request(self, path, body=None, *, method=None, headers=None):
        """The status and the JSON of one plain HTTP request: a POST if there is a body."""
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json", **(headers or {})}
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(request, timeout=PATIENCE) as response:
                return response.status, json.loads(response.read() or "null")
        except urllib.error.HTTPError as error:
            with error:
                return error.code, json.loads(error.read() or "null")

    def get(self, path):
        status, body = self.request(path)
        assert status == 200, body
        return body

    def stop(self, number=signal.SIGTERM):
        """Send a signal, and return the exit status."""
        self.process.send_signal(number)
        return self.process.wait(PATIENCE)


@contextlib.contextmanager
def running(*arguments, env=None, cwd=None, port=0):
    """`dssp run ARGUMENTS`, from its ready line to the end of the block."""
    command = [*DSSP, "run", *map(str, arguments), "--port", str(port)]
    with tempfile.TemporaryDirectory() as folder:
        log_path = Path(folder, "log")
        with log_path.open("w") as log:
            process = subprocess.Popen(
                command,
                env=environment(env),
                cwd=cwd,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
            )
        try:
            spoke = select.select([process.stdout], [], [], PATIENCE)[0]
            line = process.stdout.readline() if spoke else ""
            assert line.startswith("ready: "), f"{line}\n{log_path.read_text()}"
            yield RunningNode(process, line.split()[1], log_path)
        finally:
            process.terminate()
            try:
                process.wait(PATIENCE)
            finally:
                process.kill()
                process.stdout.close()
