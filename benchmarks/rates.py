"""Requests a second over HTTP from 16 connections: SOAP UPDATE, JSON GET, and INSERT by size."""

import contextlib
import functools
import json

from benchmarks import harness, load, servers
from benchmarks.harness import Ratio
from dssp.core.model.verbs import VERBS

SECONDS = 2.0
COUNTER = '[services.counter]\nuse = "tests.support.probe:Counter"\n'
SOAP = f'application/soap+xml; charset=utf-8; action="{VERBS["UPDATE"].request_action}"'
INCREMENT = (
    b'<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"><s:Body>'
    b'<Increment xmlns="urn:example:counter"><Times>1</Times></Increment>'
    b"</s:Body></s:Envelope>"
)
INSERTS = 500  # a burst, few enough that the smallest collection stays near its size


def update_rate(url: str, seconds: float = SECONDS) -> float:
    request = load.request(url + "counter", INCREMENT, SOAP)
    return load.rate(
        url, request, lambda status, body: status == 200 and b"Response" in body, seconds
    )


def get_rate(url: str) -> float:
    return load.rate(
        url, load.request(url), lambda s, body: s == 200 and b'"step":1' in body, SECONDS
    )


def insert_rate(node: servers.RunningNode, size: int) -> float:
    def post(message: str, bodies: list[dict]) -> float:
        url = f"{node.url}doc{size}:{message}"
        requests = [load.request(url, json.dumps(body).encode()) for body in bodies]
        return load.rate(url, iter(requests), lambda status, _: status == 204, 60)

    paths = [{"path": f"/data/new{number}"} for number in range(INSERTS)]
    seconds = 0.0
    for _ in range(10):
        seconds += INSERTS / post("InsertEntry", [{**p, "value": {"n": 1}} for p in paths])
        post("DeleteEntry", paths)
    status, keys = node.request(f"doc{size}:ListKeys", {"path": "/data", "limit": 0})
    assert (status, keys["total"]) == (200, size)
    return 10 * INSERTS / seconds


def run(rounds: int) -> list[Ratio]:
    sizes = (1000, 10_000, 100_000)
    documents = "".join(f'[services.doc{size}]\nuse = "document"\n' for size in sizes)
    with contextlib.ExitStack() as stack:
        node = stack.enter_context(servers.node(COUNTER + documents))
        bare, spyne, things = (
            stack.enter_context(servers.peer(name)) for name in ("bare", "spyne", "labthings")
        )
        gets = {
            "dssp": node.url + "counter",
            "bare aiohttp": bare + "counter",
            "labthings-fastapi": things + "counter/state",
        }
        posts = {"dssp": node.url, "bare aiohttp": bare, "spyne": spyne}
        get, update = (
            harness.measure({n: functools.partial(rate, u) for n, u in urls.items()}, "/s", rounds)
            for rate, urls in ((get_rate, gets), (update_rate, posts))
        )
        assert node.get("counter")["count"] > 0.9 * SECONDS * sum(update["dssp"].values)
        for size in sizes:
            data = {f"key{number}": {"n": number} for number in range(size)}
            assert node.request(f"doc{size}:Update", {"data": data})[0] == 204
        cases = {f"{size:,} entries": functools.partial(insert_rate, node, size) for size in sizes}
        small, medium, large = harness.measure(cases, "/s", rounds).values()
    return [
        Ratio("SOAP UPDATE", update["dssp"], update["bare aiohttp"], at_least=0.55),
        Ratio("SOAP UPDATE", update["dssp"], update["spyne"], at_least=5),
        Ratio("JSON GET", get["dssp"], get["bare aiohttp"], at_least=0.8),
        Ratio("JSON GET", get["dssp"], get["labthings-fastapi"], at_least=6),
        Ratio("INSERT over HTTP", medium, small, at_least=0.7),
        Ratio("INSERT over HTTP", large, small, at_least=0.4),
    ]


if __name__ == "__main__":
    harness.main(run)
