"""From each kind of failure to a motor's register reading 0, at a Modbus TCP device.

To add a failure, add a row to SCENARIOS. Every measurement gets a new node and a new device.
"""

import contextlib
import dataclasses
import os
import random
import re
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import harness, servers
from tests.hardware.counterparts.plc import Plc
from tests.hardware.robots import sentinel_of

REGISTER = 10
MANIFEST = """
[services.bus]
use = "modbus.tcp"
state = {{ host = "127.0.0.1", port = {port} }}

[services.motor]
use = "modbus.motor"
partners = {{ bus = "bus" }}
state.register = {{ address = {register}, type = "int16", scale = 0.001 }}
state.command_timeout = {command_timeout}

[services.buggy]
use = "tests.hardware.counterparts.buggy:BuggyService"
partners = {{ motor = "motor" }}
"""
BUTTON = """
[services.estop]
partners = { triggers = ["button"] }

[services.button]
use = "tests.stopping.parts:SoftButton"
"""
PENDANT = BUTTON + 'node = "pendant"\n'
QUEUE = '[services.jobs]\nuse = "queue"\n'


@dataclasses.dataclass
class Rig:
    node: servers.RunningNode
    plc: Plc
    folder: Path
    afterwards: contextlib.ExitStack
    """What undoes the failure, so that the node can end."""

    def post(self, path: str, **body: object) -> None:
        status, reply = self.node.request(path, body)
        assert status < 300, reply

    def post_and_go_on(self, path: str, **body: object) -> None:
        request = threading.Thread(target=self.post, args=(path,), kwargs=body)
        request.start()
        self.afterwards.callback(request.join)

    def drive(self) -> None:
        self.post("motor:SetMotorPower", target_power=0.5)


@dataclasses.dataclass(frozen=True)
class Scenario:
    name: str
    fail: Callable[[Rig], object]
    """The clock starts just before this is called."""
    prepare: Callable[[Rig], object] = lambda rig: None
    """Called before the motor is started."""
    services: str = ""
    """Added to the manifest."""
    command_timeout: float = 0  # Never, so that a lapse is not what stops the motor.
    at_most: float | None = None  # In milliseconds.
    start: Callable[[Rig], object] = Rig.drive


@dataclasses.dataclass(frozen=True)
class Result:
    times: harness.Samples
    at_most: float | None

    def __str__(self) -> str:
        median, worst = self.times.median, max(self.times.values)
        text = (
            f"{self.times.name}: median {harness.show(median)} ms, worst {harness.show(worst)} ms"
        )
        if self.at_most is None:
            return text
        verdict = "met" if worst <= self.at_most else "MISSED"
        return f"{text}   target at most {self.at_most:g}: {verdict}"


def send(number: int, rig: Rig) -> None:
    rig.node.process.send_signal(number)
    rig.afterwards.callback(rig.node.process.send_signal, signal.SIGCONT)


def block_loop(rig: Rig) -> None:
    latch = rig.folder / "latch"
    latch.touch()
    rig.post_and_go_on("buggy:Block", while_exists=str(latch))
    rig.afterwards.callback(latch.unlink)


def hold_gil(rig: Rig) -> None:
    fifo = rig.folder / "fifo"
    os.mkfifo(fifo)
    rig.post_and_go_on("buggy:HoldGil", fifo=str(fifo))
    rig.afterwards.callback(lambda: os.close(os.open(fifo, os.O_WRONLY)))


def replace_sentinel(rig: Rig) -> None:
    os.kill(sentinel_of(rig.node), signal.SIGKILL)
    until(lambda: rig.node.request("health")[1].get("sentinel", {}).get("replaced"))


def lead_group(rig: Rig) -> None:
    rig.post("buggy:LeadGroup")


def press(rig: Rig) -> None:
    rig.post_and_go_on("button:ContactSensor", pressed=True)


def hear_trigger(rig: Rig) -> None:
    until(lambda: not rig.node.get("estop")["waiting_for"])


def send_to_pendant(number: int, rig: Rig) -> None:
    """Frozen, it falls silent as it does when its link is cut."""
    pendant = int(re.findall(r"is ready at \S+ \(process (\d+)", rig.node.log)[0])
    os.kill(pendant, number)
    if number == signal.SIGSTOP:
        rig.afterwards.callback(os.kill, pendant, signal.SIGCONT)


def start_job(rig: Rig) -> None:
    job = {"service": "motor", "message": "SetMotorPower", "body": {"target_power": 0.5}}
    rig.post("jobs:Enqueue", repeat_for=60, **job)


SCENARIOS = (
    Scenario("The last command, which lapses after 0.5 s", Rig.drive, command_timeout=0.5),
    Scenario("Engage", lambda rig: rig.post_and_go_on("estop:Engage")),
    Scenario("Halt", lambda rig: rig.post_and_go_on("motor:Halt")),
    Scenario(
        "Cancel",
        lambda rig: rig.post_and_go_on("jobs:Cancel", job="1"),
        services=QUEUE,
        start=start_job,
    ),
    Scenario("A trigger pressed", press, services=BUTTON),
    Scenario("A trigger pressed on another node", press, hear_trigger, PENDANT),
    Scenario("Its node killed", partial(send_to_pendant, signal.SIGKILL), hear_trigger, PENDANT),
    Scenario("Its node silent", partial(send_to_pendant, signal.SIGSTOP), hear_trigger, PENDANT),
    Scenario("SIGTERM", partial(send, signal.SIGTERM)),
    Scenario("A blocked event loop", block_loop),
    Scenario("kill -9", partial(send, signal.SIGKILL)),
    Scenario("SIGTSTP", partial(send, signal.SIGTSTP), lead_group, at_most=1000),
    Scenario("SIGSTOP", partial(send, signal.SIGSTOP), at_most=1000),
    Scenario("A held GIL", hold_gil, at_most=1000),
    Scenario("kill -9, with a new sentinel", partial(send, signal.SIGKILL), replace_sentinel),
)


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.0005)


@contextlib.contextmanager
def rigged(scenario: Scenario) -> Iterator[Rig]:
    with contextlib.ExitStack() as stack:
        plc = stack.enter_context(contextlib.closing(Plc()))
        plc.serve_tcp()
        manifest = MANIFEST.format(
            port=plc.port, register=REGISTER, command_timeout=scenario.command_timeout
        )
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield Rig(
            stack.enter_context(servers.node(manifest + scenario.services)), plc, folder, stack
        )


def time_to_stop(scenario: Scenario) -> float:
    with rigged(scenario) as rig:
        scenario.prepare(rig)
        scenario.start(rig)
        until(lambda: rig.plc.holding[REGISTER])
        # Or every round would fail at the same point between two heartbeats, and two polls.
        time.sleep(random.uniform(0, 0.1))
        assert rig.plc.holding[REGISTER], "it stopped too soon"
        began = time.monotonic()
        scenario.fail(rig)
        until(lambda: not rig.plc.holding[REGISTER])
        return 1000 * (time.monotonic() - began)


def run(rounds: int) -> list[Result]:
    cases = {scenario.name: partial(time_to_stop, scenario) for scenario in SCENARIOS}
    times = harness.measure(cases, "ms", rounds)
    return [Result(times[scenario.name], scenario.at_most) for scenario in SCENARIOS]


if __name__ == "__main__":
    harness.main(run)
