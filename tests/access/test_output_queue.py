"""The queue in front of a stream, and the tracebacks that go through it."""

import fcntl
import linecache
import os
import threading
import time
import traceback

import pytest

from dssp.access import tracebacks
from dssp.access.output_queue import OutputQueue
from tests.support.process import PATIENCE


@pytest.fixture
def file(tmp_path):
    with (tmp_path / "out").open("w+b", buffering=0) as file:
        yield file


def queue_to(descriptor, **options):
    queue = OutputQueue(descriptor, **options)
    queue.report_drops(lambda lines: b"lost %d\n" % lines)
    return queue


def stall(queue):
    """Holds the writing thread until the result is set."""
    go = threading.Event()
    queue.put(lambda: go.wait() and b"")
    return go


def drain(queue):
    assert queue.drain(PATIENCE, time.monotonic() + PATIENCE)


def written(queue, file):
    drain(queue)
    file.seek(0)
    return file.read().splitlines()


def test_the_bound_is_in_bytes_and_the_notice_stands_where_the_lines_were(file):
    queue = queue_to(file.fileno(), most_bytes=10_000)
    go = stall(queue)
    queue.put(b"x" * 10_000)
    queue.put(b"one\ntwo\n")
    queue.put(b"three\n")
    queue.put(b"kept\n", keep=True)
    queue.put(b"four\n")
    assert queue.dropped == 4 and not queue.drain(0.01, time.monotonic() + PATIENCE)
    go.set()
    assert written(queue, file) == [b"x" * 10_000, b"lost 3", b"kept", b"lost 1"]


def test_lines_from_many_threads_stay_whole_and_in_order(file):
    queue = queue_to(file.fileno())

    def count(name):
        for number in range(2000):
            queue.put(b"%d %d\n" % (name, number))

    threads = [threading.Thread(target=count, args=[name]) for name in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    lines = [tuple(map(int, line.split())) for line in written(queue, file)]
    assert sorted(lines, key=lambda line: line[0]) == sorted(lines) and len(set(lines)) == 8000


def test_what_a_failing_disk_refused_is_told_once_it_works_again(file):
    with open(os.devnull, "rb") as unwritable:
        queue = queue_to(unwritable.fileno())
        queue.put(b"one\ntwo\n")
        drain(queue)
        os.dup2(file.fileno(), unwritable.fileno())
        queue.put(b"three\n")
        assert written(queue, file) == [b"three", b"lost 2"] and queue.dropped == 2


def test_a_pipe_that_someone_made_non_blocking_loses_nothing():
    reading, writing = os.pipe()
    fcntl.fcntl(writing, fcntl.F_SETFL, os.O_NONBLOCK)
    with open(reading, "rb") as reader, open(writing, "wb"):
        queue = queue_to(writing)
        queue.put(data := os.urandom(2**20))
        assert reader.read(len(data)) == data
        drain(queue)


def tangled_error():
    def fail(text):
        try:
            return {"a": 1}["a"] + {}[text]
        except KeyError as error:
            raise ValueError(text) from error

    try:
        try:
            fail("inner")
        except ValueError as error:
            error.add_note("a note")
            raise ExceptionGroup("several", [error, OSError("never raised")])  # noqa: B904
    except ExceptionGroup as group:
        return group


def test_a_traceback_is_captured_without_the_disk_and_reads_as_usual(monkeypatch):
    error = tangled_error()
    with monkeypatch.context() as patch:
        for name in ("checkcache", "getline", "updatecache"):
            patch.setattr(linecache, name, None)
        captured, _ = tracebacks.capture(error, error.__traceback__)
    assert list(captured.format()) == traceback.format_exception(error)
