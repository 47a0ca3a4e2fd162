"""`send()` to a partner in the process, with one subscriber, beside a hand-made mailbox."""

import asyncio
import time

from benchmarks import harness
from benchmarks.harness import Ratio
from dssp.core.service.spec import Spec
from dssp.system import start_node
from tests.support.probe import Counter, Increment

SENDS = 50_000


async def ours() -> float:
    node = await start_node()
    await node.start([Spec("counter", Counter)])
    counter = node.partner("counter")

    async def follow(events) -> None:
        count = 0
        async for event in events:
            assert event.state.count == count
            count += 1
        assert count == SENDS + 1

    subscriber = asyncio.create_task(follow(counter.watch(count=SENDS + 1)))
    started = time.perf_counter()
    for _ in range(SENDS):
        await counter.send(Increment(times=1))
    await subscriber
    elapsed = time.perf_counter() - started
    await node.stop()
    return elapsed / SENDS * 1e6


async def mailbox() -> float:
    """A task that takes requests from a queue, answers a future and feeds a subscriber's queue."""
    requests, events = asyncio.Queue(), asyncio.Queue()
    loop = asyncio.get_running_loop()

    async def serve() -> None:
        count = 0
        while True:
            times, reply = await requests.get()
            count += times
            events.put_nowait(count)
            reply.set_result(None)

    async def follow() -> None:
        for count in range(1, SENDS + 1):
            assert await events.get() == count

    server, subscriber = asyncio.create_task(serve()), asyncio.create_task(follow())
    started = time.perf_counter()
    for _ in range(SENDS):
        reply = loop.create_future()
        requests.put_nowait((1, reply))
        await reply
    await subscriber
    server.cancel()
    return (time.perf_counter() - started) / SENDS * 1e6


def run(rounds: int) -> list[Ratio]:
    cases = {"dssp": lambda: harness.on_loop(ours()), "mailbox": lambda: harness.on_loop(mailbox())}
    return [
        Ratio("send() in the process", *harness.measure(cases, "us", rounds).values(), at_most=1.5)
    ]


if __name__ == "__main__":
    harness.main(run)
