"""How the two processes of another stack get their jobs: lines of JSON on a Unix socket."""

import json
import os
import socket
from collections.abc import Iterator

from benchmarks.readings import Job, Meter

FOLDER = "BENCHMARK_CONTROL"  # the variable that names the folder of the sockets


class Control:
    """Make it once this side, "send" or "receive", is ready to work."""

    def __init__(self, side: str) -> None:
        link = socket.socket(socket.AF_UNIX)
        link.connect(os.path.join(os.environ[FOLDER], side))
        self._lines = link.makefile("rw")
        self.say(os.getpid())

    def say(self, value: float) -> None:
        print(json.dumps(value), file=self._lines, flush=True)

    def jobs(self) -> Iterator[Job]:
        return (Job(**json.loads(line)) for line in self._lines)

    def meters(self, **options) -> Iterator[tuple[Job, Meter]]:
        """For the receiver, which feeds each meter until it is done."""
        for job in self.jobs():
            meter = Meter(job, **options)
            self.say(0)
            yield job, meter
            self.say(meter.milliseconds)
