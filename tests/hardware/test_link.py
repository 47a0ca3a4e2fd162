"""The worker under every adapter, with a device that takes as long as the test likes."""

import queue
import threading

import pytest

from dssp.hardware.link import freezes
from dssp.hardware.link.driver import Channel, Connection, DeviceError, Failure
from dssp.hardware.link.worker import Link

from .devices import LONGEST_WAIT


class SlowOutput(Channel):
    backlog = 8

    def __init__(self, wire):
        super().__init__()
        self.wire, self.may_finish = wire, threading.Event()

    def write(self, connection, output):
        self.wire.put(output)
        self.may_finish.wait(LONGEST_WAIT)
        if output == "break":
            raise DeviceError("broken")

    def write_safe(self, connection):
        self.wire.put("safe")

    def read(self, connection):
        self.report(None)


@pytest.fixture
def served():
    """A link, a channel that is ready, and a function that gives the next things on the wire."""
    wire, reported = queue.Queue(), threading.Event()

    class Port(Connection):
        def close(self):
            wire.put("closed")

    link, channel = Link("test", Port), SlowOutput(wire)
    channel.listen(reported.set, channel.resume)
    link.attach(channel)
    assert reported.wait(LONGEST_WAIT)
    yield link, channel, lambda count: [wire.get(timeout=LONGEST_WAIT) for _ in range(count)]
    channel.may_finish.set()
    link.close().result(LONGEST_WAIT)


def test_a_stop_overtakes_queued_output_and_precedes_later_output(served):
    _, channel, next_on_wire = served
    channel.send("first")
    assert next_on_wire(1) == ["first"]
    channel.send("queued")
    channel.make_safe()
    channel.send("later")
    channel.may_finish.set()
    assert next_on_wire(2) == ["safe", "later"]


def test_the_safe_state_is_on_the_wire_before_the_port_closes(served):
    link, _, next_on_wire = served
    link.close().result(LONGEST_WAIT)
    assert next_on_wire(2) == ["safe", "closed"]


@pytest.mark.slow
def test_output_queued_before_a_failure_is_not_sent_after_it(served):
    _, channel, next_on_wire = served
    channel.take_reports()
    back = threading.Event()
    channel.setup = lambda connection: back.set()
    channel.send("break")
    channel.send("queued")
    channel.may_finish.set()
    assert back.wait(LONGEST_WAIT)
    channel.mark_ready()
    channel.send("new")
    assert next_on_wire(4) == ["break", "safe", "closed", "new"]
    assert channel.take_reports()[0] == Failure("broken")


def test_readings_do_not_pile_up_while_nobody_takes_them_but_no_failure_is_lost():
    channel = Channel()
    for item in (1, 2, 3, Failure("gone"), Failure("gone"), 4, 5):
        channel.report(item)
    assert channel.take_reports() == [Failure("gone"), 5]


def test_output_queued_before_a_freeze_is_not_sent_after_it(served, monkeypatch):
    _, channel, next_on_wire = served
    told = threading.Event()
    channel.listen(lambda: None, told.set)
    channel.send("first")
    assert next_on_wire(1) == ["first"]
    channel.send("queued")
    monkeypatch.setattr(freezes.heartbeat, "_beat_at", -1e9)  # The last beat was long ago.
    channel.may_finish.set()
    assert next_on_wire(1) == ["safe"]
    freezes.heartbeat.stop()
    assert told.wait(LONGEST_WAIT)
    channel.send("by a sender that has not heard of the freeze")
    channel.resume()
    channel.send("fresh")
    assert next_on_wire(1) == ["fresh"]
