"""Every combination of options, on every transport, through writes of every kind."""

import asyncio
import itertools
from random import Random

import pytest

from dssp.testing import start
from tests.options import promises
from tests.options.readers import PARTNERS, WIRES, subscriber_over
from tests.options.room import MESSAGES, PATHS, Room, Writer

PATIENCE = 120


def combinations(random, *, resumes):
    """Each subset of the options once, with values drawn at random."""
    draws = {
        "path": lambda: random.choice(PATHS),
        "xpath": lambda: promises.XPATH,
        "messages": lambda: random.sample(MESSAGES, random.choice((1, 4, 9))),
        "kinds": lambda: random.sample(("changed", "created", "deleted"), random.randint(1, 3)),
        "deadband": lambda: 0.6,
        "min_interval": lambda: random.choice((0.001, 60)),
        "latest": lambda: True,
        "count": lambda: random.randint(2, 12),
    }
    if resumes:
        draws["since"] = lambda: None
    for chosen in itertools.product((False, True), repeat=len(draws)):
        yield {name: draws[name]() for name in itertools.compress(draws, chosen)}


async def run_scenario(transport, seed, folder, *, share=1.0):
    random = Random(f"{transport} {seed}")
    async with (
        start(services={"room": Room}, real_time=True, serve=transport != "local") as bench,
        subscriber_over(transport, bench, "room", Room, folder) as subscribe,
        asyncio.timeout(PATIENCE),
    ):
        writer, released = Writer(bench._node, "room", random), asyncio.Event()
        await writer.note()
        async for _ in writer.write_each_kind():
            pass
        del writer.history[:-1]
        since = bench._node.hosts["room"].feed.id

        async def read(events, received, *, stalls):
            if stalls:
                await released.wait()
            received += [event async for event in events]

        async def begin(options):
            events, stalls = subscribe(options), random.random() < 0.3
            await anext(events)
            received = [] if "since" in options else [await anext(events)]
            return options, received, asyncio.create_task(read(events, received, stalls=stalls))

        # A client resumes only when it reconnects, which it does over one of the wires.
        every = combinations(random, resumes=transport in ("local", *WIRES))
        chosen = [options for options in every if random.random() < share]
        readers = await asyncio.gather(*(begin(each) for each in chosen if "since" not in each))
        async for _ in writer.write_each_kind():
            await asyncio.sleep(random.choice((0, 0.002)))
        late = [each | {"since": since} for each in chosen if "since" in each]
        readers += await asyncio.gather(*map(begin, late))
        async for _ in writer.write_each_kind():
            if random.random() < 0.5:
                await asyncio.sleep(0.002)
        await bench["room"].call("Drop")
        released.set()
        for options, received, reading in readers:
            await reading
            try:
                promises.check(options, writer.history, received)
            except Exception as error:
                error.add_note(f"with {options}")
                raise


async def test_a_sample_of_the_combinations_keeps_its_promises(tmp_path):
    await run_scenario("local", "sample", tmp_path, share=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transport", "seed"),
    [*(("local", seed) for seed in (1, 2, 6)), *((each, 0) for each in PARTNERS + WIRES)],
)
async def test_every_combination_of_options_keeps_its_promises(transport, seed, tmp_path):
    await run_scenario(transport, seed, tmp_path)
