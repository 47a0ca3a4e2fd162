"""The longest that one valid request, just under `body_bytes`, holds a node's event loop.

    python -m benchmarks.large --way put --content points --with sse persist --together

Each option takes several names, or `all`, and every combination of them runs. With no options, each
way, content and attachment runs once, with `put`, `points` and nothing attached for the rest.

Each combination has a new node. Its first round writes to an empty state, and each later one
changes every value. The target applies to the worst round. The gap in CPU time leaves out what
other programs took, so it is the figure to tune by on a busy machine.
"""

import argparse
import asyncio
import contextlib
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any

import aiohttp
from lxml import etree
from msgspec.json import decode

from benchmarks import harness, servers
from benchmarks.harness import Figure, Row, Samples, Unmeasured
from benchmarks.large_clients import SUBSCRIBERS, WAYS, Client, Failed, Way
from benchmarks.large_contents import CONTENTS, Content
from dssp.core.model.limits import Limits

BODY_BYTES = Limits().body_bytes
TARGET_MS = 100
ROUNDS = 2
PATIENCE = 60
AFTERMATH = 0.1  # seconds for work that the node puts off until it has replied
ATTACHMENTS = (*SUBSCRIBERS, "persist")


def _manifest(content: str, persist: bool, fleet: bool) -> str:
    module, stem = "benchmarks.large_services", content.title()
    text = f"""
        services.ticker.use = "{module}:Ticker"
        services.held = {{ use = "{module}:{stem}Holder", persist = {str(persist).lower()} }}
    """
    other = f"""
        services.other_ticker = {{ use = "{module}:Ticker", node = "base" }}
        [services.relay]
        use = "{module}:{stem}Relay"
        node = "base"
        partners.holder = "held"
    """
    return text + other * fleet


def _count(way: Way, content: Content) -> int:
    """As many of the items as fit. XML takes more room than JSON."""
    size = len(way.body(content, content.make(content.count, 0)))
    return content.count if size < BODY_BYTES else int(content.count * 0.995 * BODY_BYTES / size)


async def _longest_engage(node: Client, done: asyncio.Event) -> float:
    longest = 0.0
    while not done.is_set():
        started = time.perf_counter()
        await node.call("estop:Engage")
        longest = max(longest, time.perf_counter() - started)
        await asyncio.sleep(0.01)
    return longest


def _shows(reply: bytes, way: str, content: Content, data: Any) -> bool:
    if way == "get-json":
        return decode(reply) == {"data": data}
    if way == "get-page":
        while isinstance(data, dict | list):  # a page may cut the content short
            data = next(iter(data.values() if isinstance(data, dict) else data))
        return str(data)[:20].encode() in reply
    return _text(reply) == _text(f"<Data>{content.xml(data)}</Data>")


def _text(xml: bytes | str) -> list[str]:
    root = etree.fromstring(xml, etree.XMLParser(huge_tree=True))
    return [text for text in root.itertext() if not text.isspace()]


async def _rounds(
    urls: Sequence[str],
    way_name: str,
    content: Content,
    count: int,
    names: Sequence[str],
    rounds: int,
) -> list[dict[str, float]]:
    way, results = WAYS[way_name], []
    async with contextlib.AsyncExitStack() as stack:
        http = await stack.enter_async_context(aiohttp.ClientSession())
        node, other, fleet = Client(http, urls[-1]), Client(http, urls[0]), len(urls) > 1
        subscribers = {
            name: await stack.enter_async_context(SUBSCRIBERS[name](node, other)) for name in names
        }
        for write in range(rounds):
            data = content.make(count, write)
            body = way.body(content, data)
            if fleet:
                await other.call("relay:Prepare", count=count, write=write)
            arriving = asyncio.gather(*(each.receive() for each in subscribers.values()))
            stack.callback(arriving.cancel)
            if way.reads:
                await node.fetch("PUT", "held", body)
                await arriving
                await asyncio.sleep(AFTERMATH)
            if fleet:
                await other.call("other_ticker:Gaps")
            await node.call("ticker:Gaps")

            done, started = asyncio.Event(), time.perf_counter()
            engaging = asyncio.create_task(_longest_engage(node, done))
            stack.callback(engaging.cancel)
            async with asyncio.timeout(PATIENCE):
                reply = await way.send(node, other, body)
                events = await arriving
            took = time.perf_counter() - started
            await asyncio.sleep(AFTERMATH)
            done.set()
            result = {"took": took, "engage": await engaging, **await node.call("ticker:Gaps")}
            if fleet:
                result["other"] = (await other.call("other_ticker:Gaps"))["seconds"]
            results.append({**result, "bytes": len(reply if way.reads else body)})

            if not way.reads:
                reply = await node.fetch("GET", "held")
            if not _shows(reply, way_name if way.reads else "get-json", content, data):
                raise Failed("GET does not give what was written")
            for (name, subscriber), event in zip(subscribers.items(), events, strict=True):
                if not await subscriber.has(event, write, data):
                    raise Failed(f"the {name} subscriber does not have what was written")
        if not decode(await node.fetch("GET", "estop"))["engaged"]:
            raise Failed("the emergency stop is not engaged")
    return results


def measure(way: str, content_name: str, attached: Sequence[str], rounds: int) -> Row:
    content = CONTENTS[content_name]
    count = _count(WAYS[way], content)
    work = f"{WAYS[way].words}, {count:,} {content.items}"
    if attached:
        work += f", with {', '.join(attached)}"
    persist, fleet = "persist" in attached, "zenoh" in (way, *attached)
    manifest, names = _manifest(content_name, persist, fleet), ["base"] * fleet + ["main"]
    subscribers = [name for name in attached if name in SUBSCRIBERS]
    with servers.fleet(manifest, *names, store=persist) as nodes:
        urls = [node.url for node in nodes]
        try:
            results = harness.on_loop(_rounds(urls, way, content, count, subscribers, rounds))
        except (Failed, TimeoutError) as error:
            return Unmeasured(work, f"FAILED: {str(error) or f'no answer in {PATIENCE} s'}")
    words = {
        "seconds": "the event loop is held",
        "cpu": "the same in CPU time",
        "engage": "the slowest Engage",
        "other": "the other node's loop is held",
        "took": "the whole request",
    }
    held, *details = (
        Samples(name, "ms", [1000 * result[key] for result in results])
        for key, name in words.items()
        if key in results[0]
    )
    work += f" ({results[-1]['bytes'] / 2**20:.1f} MiB)"
    return Figure(work, held, at_most=TARGET_MS, worst=True, details=details)


def run(rounds: int) -> Iterator[Row]:
    combinations = [
        *((way, "points", ()) for way in WAYS),
        *(("put", "points", (attachment,)) for attachment in ATTACHMENTS),
        *(("put", content, ()) for content in CONTENTS if content != "points"),
    ]
    return (measure(*combination, min(rounds, ROUNDS)) for combination in combinations)


def _chosen() -> Iterator[Row]:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--way", nargs="+", choices=[*WAYS, "all"])
    parser.add_argument("--content", nargs="+", choices=[*CONTENTS, "all"])
    parser.add_argument("--with", nargs="+", choices=[*ATTACHMENTS, "all"], dest="attached")
    parser.add_argument("--together", action="store_true", help="attach all of --with at once")
    parser.add_argument("--rounds", type=int, default=ROUNDS)
    given = parser.parse_args()
    if not (given.way or given.content or given.attached):
        return run(given.rounds)
    ways, contents, attached = (
        list(every) if "all" in names else names
        for names, every in (
            (given.way or ["put"], WAYS),
            (given.content or ["points"], CONTENTS),
            (given.attached or [], ATTACHMENTS),
        )
    )
    sets = [attached] if given.together or not attached else [[name] for name in attached]
    return (measure(*each, given.rounds) for each in itertools.product(ways, contents, sets))


if __name__ == "__main__":
    for row in _chosen():
        print(row, end="\n\n", flush=True)
