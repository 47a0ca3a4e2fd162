"""A million operations on one node while subscribers come, stall and go: does its memory grow?

    python -m benchmarks.soak [--operations 1000000]

It fails if the node's resident memory over the last third is more than 5% above that of the
middle third. The first third fills the node's bounded caches.
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from yarl import URL

from benchmarks.harness import on_loop
from tests.support.clients import Http, Soap, Socket, enter
from tests.support.process import running

MANIFEST = """
[services.doc]
use = "document"

[services.stored]
use = "document"
persist = true
"""
BURST = 100
SUBSCRIBERS = 8
SAMPLES = 30
MOST_GROWTH = 0.05


def resident_mib(pid):
    return int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)])) / 1024


def upsert(number):
    entry = {"path": f"/data/{number % 199}", "value": f"{number:0200}"}
    return "stored" if number % 5 == 0 else "doc", "UpsertEntry", entry


async def operate(client, number):
    """Mostly writes; also reads, faults, repeatable requests, and services that come and go."""
    if number % 199 == 0 and type(client) is not Soap:
        name = f"brief-{number}"
        create = {"contract": "document", "service": name, "persist": True}
        return await client.call("constructor", "Create", create) or await client.call(name, "Drop")
    if number % 101 == 0:
        return (
            None if await client.call(f"absent-{number}", "Get") else "a missing service answered"
        )
    if number % 53 == 0:
        return await client.call("doc", "Get")
    return await client.call(*upsert(number), f"urn:{number}" if number % 2 else None)


async def send_requests(node, kind, numbers):
    async with enter(kind, node) as client:
        for number in numbers:
            if refusal := await operate(client, number):
                raise AssertionError(f"operation {number}: {refusal}")


async def streaming_client(node, numbers):
    """Writes without waiting for each reply, as a sensor's bridge would."""
    async with enter(Http, node) as client, client.session.ws_connect("/:socket") as socket:
        while burst := list(itertools.islice(numbers, BURST)):
            for number in burst:
                call = dict(zip(("service", "message", "body"), upsert(number), strict=True))
                await socket.send_json({"id": number, "op": "call", **call})
            for _ in burst:
                if "result" not in (answer := await socket.receive_json()):
                    raise AssertionError(answer)


def counted(node, operations, samples):
    """The operations' numbers, with the node's memory sampled along the way."""
    for number in range(1, operations + 1):
        if number % (operations // SAMPLES) == 0:
            samples.append(resident_mib(node.process.pid))
            print(f"{number:>10,} operations {samples[-1]:7.1f} MiB", flush=True)
        yield number


async def by_events(client, service, seconds, reads):
    async with client.session.get(f"/{service}:events") as response:
        response.raise_for_status()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while reads and await response.content.readany():
                    pass
                await asyncio.sleep(seconds)


async def by_socket(client, service, seconds, reads):
    socket = await client.session.ws_connect("/:socket")
    await socket.send_json({"id": 1, "op": "subscribe", "service": service})
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while reads and not socket.closed:
                await socket.receive()
            await asyncio.sleep(seconds)


async def by_manager(client, service, seconds, reads):
    async with client.session.post(f"/{service}:Subscribe", json={"duration": 10}) as response:
        manager = URL((await response.json())["subscription_manager"]).path[1:]
    await asyncio.sleep(seconds)
    if reads:
        await client.call(manager, "Collect", {"wait": 0})
    await client.call(manager, "Drop")


async def subscriber(node, dice, visits):
    for way in itertools.cycle(dice.sample([by_events, by_socket, by_manager], 3)):
        reads = dice.random() < 0.5
        async with enter(Http, node) as client:
            await way(client, dice.choice(["doc", "stored"]), dice.uniform(0.1, 3), reads)
        visits["read" if reads else "stalled"] += 1


async def soak(node, operations):
    samples, visits = [], Counter()
    numbers = counted(node, operations, samples)
    async with asyncio.TaskGroup() as group:
        visitors = [
            group.create_task(subscriber(node, random.Random(seed), visits))
            for seed in range(SUBSCRIBERS)
        ]
        clients = [send_requests(node, kind, numbers) for kind in [Http, Soap, Socket] * 2]
        await asyncio.gather(*clients, streaming_client(node, numbers))
        for visitor in visitors:
            visitor.cancel()
    print(f"{visits['read']} subscribers read and {visits['stalled']} stalled")
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--operations", type=int, default=1_000_000)
    operations = max(parser.parse_args().operations, SAMPLES)
    with tempfile.TemporaryDirectory() as name:
        manifest, store, audit = (Path(name, each) for each in ("node.toml", "store", "audit"))
        manifest.write_text(MANIFEST)
        with running(manifest, "--store", store, "--audit", audit) as node:
            samples = on_loop(soak(node, operations))
    third = SAMPLES // 3
    middle, last = (statistics.median(part) for part in (samples[third:-third], samples[-third:]))
    growth = last / middle - 1
    print(f"{middle:.1f} MiB in the middle third, {last:.1f} MiB in the last: {growth:+.1%}")
    sys.exit(growth > MOST_GROWTH)


if __name__ == "__main__":
    main()
