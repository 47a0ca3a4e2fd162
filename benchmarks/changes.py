"""What a small change to a large state costs: in bytes, in CPU time and in memory.

The reader is on the WebSocket, with `content: "patch"`, and must end with the state that GET gives.
To run one part: `python -m benchmarks.changes events`. It reads /proc, so it needs Linux.
"""

import contextlib
import functools
from collections.abc import AsyncIterator, Iterator, Sequence
from pathlib import Path
from typing import Any

import aiohttp
import jsonpatch
from msgspec.json import decode, encode

from benchmarks import harness, servers
from benchmarks.harness import Figure, Ratio, Row, Samples
from benchmarks.readings import cpu_seconds
from tests.support.process import PATIENCE, RunningNode

CHANGES = {  # by service: the work, the size of the state, and the part that changes
    "Append": ("One append to 10,000 entries", 10_000, slice(-1, None)),
    "Window": ("One step of a sliding window of 10,000 entries", 10_000, slice(-1, None)),
    "PlainRows": ("Nine rows of a 1000x1000 grid of tuples", 1000, slice(9)),
    "ArrayRows": ("Nine rows of a 1000x1000 array", 1000, slice(9)),
}
STALLS = {
    "PlainCell": ("a list of 100,000", 100_000),
    "ArrayCell": ("a 1000x1000 array", 1000),
}
STEPS = 20
STALLED_STEPS = 1000
SPARE_BYTES = 1000  # for an event's own fields, and the patch's paths
STALLED_MIB = 48  # a subscriber's queue may hold 32, and the log of past events 4


def _node(service: str) -> contextlib.AbstractContextManager[RunningNode]:
    return servers.node(f'services.held.use = "benchmarks.changes_services:{service}"')


def _send(node: RunningNode, message: str, **fields: Any) -> Any:
    status, reply = node.request(f"held:{message}", fields)
    assert status < 300, reply
    return reply


class Reader:
    """Keeps a copy of the state by applying each event's patch."""

    def __init__(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        self.socket, self.state = socket, {}

    async def take(self) -> int:
        """Apply the next event, and give its size in bytes."""
        text = await self.socket.receive_str(timeout=PATIENCE)
        self.state = jsonpatch.apply_patch(self.state, decode(text)["event"]["patch"], True)
        return len(text.encode())


@contextlib.asynccontextmanager
async def _reading(node: RunningNode, **keys: Any) -> AsyncIterator[Reader]:
    async with (
        aiohttp.ClientSession() as http,
        http.ws_connect(node.url + ":socket", max_msg_size=0) as socket,
    ):
        request = {"id": 1, "op": "subscribe", "service": "held", "options": {"content": "patch"}}
        await socket.send_json({**request, **keys})
        assert "result" in (answer := await socket.receive_json()), answer
        await (reader := Reader(socket)).take()
        yield reader


async def _cost(node: RunningNode, size: int, part: slice) -> tuple[float, float, int]:
    """For each change: the node's ms of CPU, the event's bytes, and the bytes of what changed."""
    _send(node, "Fill", size=size)
    async with _reading(node) as reader:
        before = cpu_seconds([node.process.pid])
        _send(node, "Step", times=STEPS)
        sizes = [await reader.take() for _ in range(STEPS)]
        cpu = cpu_seconds([node.process.pid]) - before
    assert reader.state == node.get("held")
    return 1000 * cpu / STEPS, sum(sizes) / STEPS, len(encode(reader.state["data"][part]))


def events(rounds: int) -> Iterator[Row]:
    for service, (work, size, part) in CHANGES.items():
        with _node(service) as node:

            def cost(size: int, node: RunningNode = node, part: slice = part) -> tuple:
                return harness.on_loop(_cost(node, size, part))

            sizes = {"dssp": size, "at a tenth of the size": size // 10}
            cases = {name: functools.partial(cost, size) for name, size in sizes.items()}
            results = harness.interleave(cases, rounds)
        _, sent, changed = zip(*results["dssp"], strict=True)
        sent, changed = Samples("the event", "B", sent), Samples("what changed", "B", changed)
        yield Ratio(f"{work}, on the wire", sent, changed, at_most=SPARE_BYTES, difference=True)
        cpu = (Samples(name, "ms of CPU", [r[0] for r in each]) for name, each in results.items())
        yield Ratio(f"{work}, in the node", *cpu, at_most=12)


def _growth(node: RunningNode) -> float:
    def resident() -> float:
        status = Path(f"/proc/{node.process.pid}/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) / 1024

    before = resident()
    _send(node, "Step", times=STALLED_STEPS)
    return resident() - before


async def _stalled_watch(node: RunningNode) -> float:
    _send(node, "Stall")
    growth = _growth(node)
    assert _send(node, "CatchUp")
    return growth


async def _stalled_socket(node: RunningNode) -> float:
    async with _reading(node, window=1) as reader:
        growth, present = _growth(node), node.get("held")
        while reader.state != present:
            await reader.socket.send_json({"id": 1, "op": "ack", "count": 1})
            await reader.take()
    return growth


def memory(rounds: int) -> Iterator[Row]:
    """One round, on a new node, since a process keeps memory that it has once used."""
    for service, (words, size) in STALLS.items():
        for reader, stall in {"watch()": _stalled_watch, "WebSocket": _stalled_socket}.items():
            with _node(service) as node:
                _send(node, "Fill", size=size)
                growth = Samples("the node grows by", "MiB", [harness.on_loop(stall(node))])
            work = f"A stalled {reader}, and {STALLED_STEPS:,} changes of one cell of {words}"
            yield Figure(work, growth, at_most=STALLED_MIB)


PARTS = {"events": events, "memory": memory}


def run(rounds: int, parts: Sequence[str] = tuple(PARTS)) -> Iterator[Row]:
    for part in parts:
        yield from PARTS[part](rounds)


if __name__ == "__main__":
    harness.main(run, parts=PARTS)
