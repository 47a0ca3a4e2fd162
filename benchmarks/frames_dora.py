"""The two nodes of a dora-rs dataflow, for the Python that has dora-rs: send or receive."""

import sys
import time

import numpy as np
from dora import Node

from benchmarks.isolation import require_isolation
from benchmarks.readings_control import Control


def send(node):
    for job in Control("send").jobs():
        for number in job.numbers:
            time.sleep(job.period)
            frame = job.reading(number)
            with node.send_output_raw("frame", frame.nbytes, {"number": number}) as shared:
                np.frombuffer(shared, np.uint8)[:] = frame.ravel()


def receive(node):
    for job, meter in Control("receive").meters(may_skip=True):
        while not meter.done:
            event = node.next()
            if event["type"] == "STOP":
                return
            if event["type"] == "INPUT":
                pixels = job.from_bytes(event["value"].to_numpy())
                meter.take(event["metadata"]["number"], pixels)


if __name__ == "__main__":
    require_isolation()
    {"send": send, "receive": receive}[sys.argv[1]](Node())
