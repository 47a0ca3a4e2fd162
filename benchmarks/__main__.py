"""`python -m benchmarks [NAME...]` runs dssp and each peer in turn on the same work."""

import argparse
import importlib
import os
import platform

NAMES = (
    "rates",
    "addressing",
    "send",
    "nodes",
    "sensors",
    "scaling",
    "ros2",
    "frames",
    "changes",
    "large",
    "simulator",
    "streams",
    "control",
    "estop",
    "stopping",
    "idle",
    "startup",
    "launch",
    "durable",
    "console_memory",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
parser.add_argument("--rounds", type=int, default=5)
arguments = parser.parse_args()
if unknown := set(arguments.names) - set(NAMES):
    parser.error(f"no benchmark {', '.join(sorted(unknown))}; choose from {', '.join(NAMES)}")
print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores")
print(f"Medians of {arguments.rounds} interleaved rounds, with the lowest and highest\n")
for name in arguments.names or NAMES:
    for row in importlib.import_module(f"benchmarks.{name}").run(arguments.rounds):
        print(row, end="\n\n", flush=True)
