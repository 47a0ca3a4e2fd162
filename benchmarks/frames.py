"""The CPU time to move a 1080p RGB frame between two processes, at 30 frames a second.

In each stack the frame starts as a numpy array and ends as one. dssp's reader loops on
`QueryImage`. dora-rs writes straight into its shared memory, and its daemon's CPU time counts too.
"""

import json
from collections.abc import Iterable, Iterator

from benchmarks import harness, rivals
from benchmarks.harness import Row
from benchmarks.isolation import isolated
from benchmarks.readings import POOL_BYTES
from benchmarks.readings_stacks import Stack, compare, measure, nodes, programs, raw_zenoh

WORK = "A 1080p raw frame between nodes on one machine"
TARGETS = {"Zenoh's shared memory": 2, "dora-rs": 0.5}


def dora() -> Stack:
    def node(side: str, **keys: object) -> dict:
        path, arguments = str(rivals.program("dora")), f"-B -m benchmarks.frames_dora {side}"
        return {"id": side, "path": path, "args": arguments, **keys}

    # Its default pool holds one frame, and the next then takes a slower path, through the daemon.
    flow = [
        node("send", outputs=["frame"], shared_memory_pool_size=POOL_BYTES),
        node("receive", inputs={"frame": "send/frame"}),
    ]
    command = [str(rivals.program("dora", "dora")), "run", "flow.yml"]
    return programs(command, files={"flow.yml": json.dumps({"nodes": flow})})


def frames(rounds: int) -> Iterator[Row]:
    stacks = {"dssp": nodes("Frame"), "Zenoh's shared memory": raw_zenoh("shm")}
    if not (absent := rivals.missing("dora")):
        stacks["dora-rs"] = dora()
    costs = {"dora-rs": absent, **measure("frame", stacks, rounds)}
    for name, target in TARGETS.items():
        yield compare(WORK, costs["dssp"], costs[name], target)


def run(rounds: int) -> Iterable[Row]:
    return isolated(WORK, "benchmarks.frames:frames", rounds)


if __name__ == "__main__":
    harness.main(run)
