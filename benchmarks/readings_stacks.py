"""A sender and a receiver of readings in two processes, on dssp or on another stack."""

import contextlib
import dataclasses
import itertools
import json
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from benchmarks import harness, servers
from benchmarks.harness import Ratio, Row, Samples, Unmeasured
from benchmarks.readings import RATES, Job
from benchmarks.readings_control import FOLDER
from tests.support.link import free_port
from tests.support.process import PATIENCE, environment

SECONDS = 0.6  # of a round


class Failed(Exception):
    """A stack did not start, or did not deliver what was sent."""


@dataclasses.dataclass(frozen=True)
class Running:
    pids: Sequence[int]
    play: Callable[[Job], float]  # gives the ms of CPU for each reading


Stack = contextlib.AbstractContextManager[Running]


@contextlib.contextmanager
def nodes(stem: str) -> Iterator[Running]:
    """The services STEMSensor and STEMReader, each in a `dssp run` of its own."""
    module = "benchmarks.readings_services"
    manifest = f"""
        services.sensor = {{ use = "{module}:{stem}Sensor", node = "base" }}
        services.reader = {{ use = "{module}:{stem}Reader", partners.sensor = "sensor" }}
    """
    with contextlib.ExitStack() as stack:
        try:
            base, main = stack.enter_context(servers.fleet(manifest, "base", "main"))
        except AssertionError as error:
            raise Failed(str(error).strip()) from None

        def play(job: Job) -> float:
            status, reply = main.request("reader:Play", dataclasses.asdict(job))
            if status != 200:
                raise Failed(f"{reply['detail']}\n{base.log[-600:]}{main.log[-600:]}")
            return reply

        yield Running([base.process.pid, main.process.pid], play)


@contextlib.contextmanager
def programs(*commands: Sequence[str], files: Mapping[str, str] | None = None) -> Iterator[Running]:
    """Commands that are, or start, a sender and a receiver. They run in a folder with `files`."""
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name, text in (files or {}).items():
            (folder / name).write_text(text)
        listeners = [
            stack.enter_context(socket.create_server(str(folder / side), family=socket.AF_UNIX))
            for side in ("send", "receive")
        ]
        log = stack.enter_context((folder / "output").open("w"))
        env = environment({FOLDER: str(folder), "ROS_HOME": str(folder)})
        started = []
        for command in commands:
            process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
            started.append(stack.enter_context(process))
            stack.callback(process.terminate)

        def failure() -> Failed:
            return Failed((folder / "output").read_text()[-1000:].strip() or "it gave no answer")

        def connect(listener: socket.socket):
            listener.settimeout(0.1)
            deadline = time.monotonic() + PATIENCE
            while time.monotonic() < deadline and all(p.poll() is None for p in started):
                with contextlib.suppress(TimeoutError), listener.accept()[0] as link:
                    link.settimeout(PATIENCE)
                    return stack.enter_context(link.makefile("rw"))
            raise failure()

        def hear(lines) -> float:
            if not (line := lines.readline()):
                raise failure()
            return json.loads(line)

        def play(job: Job) -> float:
            for lines in (receiver, sender):
                print(json.dumps(dataclasses.asdict(job)), file=lines, flush=True)
                if lines is receiver:
                    hear(receiver)
            return hear(receiver)

        sender, receiver = map(connect, listeners)
        yield Running(list({hear(sender), hear(receiver), *(p.pid for p in started)}), play)


def raw_zenoh(link: str) -> Stack:
    command, port = [sys.executable, "-m", "benchmarks.readings_zenoh"], str(free_port())
    return programs(*([*command, side, port, link] for side in ("send", "receive")))


def measure(
    kind: str, stacks: Mapping[str, Stack], rounds: int, scales: Mapping[str, int] | None = None
) -> dict[str, Samples | str]:
    """Each stack's CPU time for one reading, after a round of warm-up, or else why it failed."""
    count, failures = round(SECONDS * RATES[kind]), {}

    def case(name: str, running: Running) -> Callable[[], float]:
        firsts, scale = itertools.count(1, count), (scales or {}).get(name, 1)

        def play() -> float:
            try:
                if name not in failures:
                    return running.play(Job(kind, scale, next(firsts), count, running.pids))
            except (Failed, TimeoutError) as error:
                failures[name] = f"{name} FAILED: {error}"
            return 0.0

        return play

    with contextlib.ExitStack() as exits:
        cases = {}
        for name, stack in stacks.items():
            try:
                cases[name] = case(name, exits.enter_context(stack))
            except Failed as error:
                failures[name] = f"{name} FAILED to start: {error}"
        for warm_up in cases.values():
            warm_up()
        return {**(harness.measure(cases, "ms of CPU", rounds) if cases else {}), **failures}


def compare(work: str, ours: Samples | str, theirs: Samples | str, at_most: float | None) -> Row:
    if reasons := [side for side in (ours, theirs) if isinstance(side, str)]:
        return Unmeasured(work, "; ".join(reasons))
    return Ratio(work, ours, theirs, at_most=at_most)
