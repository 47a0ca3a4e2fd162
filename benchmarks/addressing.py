"""SOAP UPDATE as zeep sends it, with WS-Addressing headers, from 16 connections.

zeep makes one call. Its request is then repeated byte for byte, HTTP headers included, but each
time with a new MessageID, which the node has to remember. Bare aiohttp gets the same requests.
"""

import functools
import re
import uuid
from collections.abc import Iterator
from urllib.parse import urlsplit

import zeep

from benchmarks import harness, load, servers
from benchmarks.harness import Ratio
from benchmarks.rates import COUNTER, SECONDS


class Requests:
    """What zeep sent to `url`, again and again."""

    def __init__(self, url: str) -> None:
        client, sent = zeep.Client(url + "?wsdl", transport=_direct()), []
        client.transport.session.hooks["response"].append(lambda r, **_: sent.append(r.request))
        client.service.Increment(Times=1)
        (self._request,) = sent
        self._before, self._after = re.split(rb"(?<=>urn:uuid:)[-\w]{36}", self._request.body)
        self.made = 0

    def to(self, url: str) -> Iterator[bytes]:
        headers = {"Host": urlsplit(url).netloc, **self._request.headers}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        start = f"POST /counter HTTP/1.1\r\n{lines}\r\n".encode() + self._before
        start += str(uuid.uuid4())[:24].encode()  # the last 12 digits count up, which is quicker
        while True:
            self.made += 1
            yield b"%b%012x%b" % (start, self.made, self._after)


def _direct() -> zeep.Transport:
    transport = zeep.Transport()
    transport.session.trust_env = False  # no proxy
    return transport


def _rate(requests: Requests, url: str, wanted: bytes) -> float:
    return load.rate(url, requests.to(url), lambda s, body: s == 200 and wanted in body, SECONDS)


def run(rounds: int) -> list[Ratio]:
    with servers.node(COUNTER) as node, servers.peer("bare") as bare:
        requests = Requests(node.url + "counter")

        def updates() -> float:
            uncounted = requests.made - node.get("counter")["count"]
            rate = _rate(requests, node.url, b"RelatesTo")
            if requests.made - node.get("counter")["count"] != uncounted:
                raise RuntimeError("the node did not apply every request once")
            return rate

        cases = {
            "dssp": updates,
            "bare aiohttp": functools.partial(_rate, requests, bare, b"Response"),
        }
        ours, theirs = harness.measure(cases, "/s", rounds).values()
    return [Ratio("SOAP UPDATE with WS-Addressing, as zeep sends it", ours, theirs, at_least=0.55)]


if __name__ == "__main__":
    harness.main(run)
