"""What a node tells its monitoring: Prometheus metrics, and a summary of its health."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Any

from dssp.access import stdio
from dssp.core.host.host import Host
from dssp.core.node.node import Node
from dssp.core.service.device import Device

_BOUNDS = (0.0001, 0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1.0, 5.0)

_PER_SERVICE: tuple[tuple[str, str, str, Callable[[Host], int]], ...] = (
    ("queue_depth", "gauge", "Requests that wait.", lambda h: len(h.lock.waiters or ())),
    ("subscribers", "gauge", "Subscriptions.", lambda h: len(h.feed.subscriptions)),
    ("resyncs_total", "counter", "Whole states sent after a gap.", lambda h: h.feed.resyncs),
    ("revisions_total", "counter", "Changes published.", lambda h: h.feed.revision),
    ("restarts_total", "counter", "Restarts after a failure.", lambda h: h.restarts),
)


def health(node: Node) -> tuple[bool, dict[str, Any]]:
    """Whether every service runs and has its device, and every trigger has reported.

    The summary names no service, because anyone may ask for `/health`.
    """
    ok, notes = True, dict[str, Any]()
    if awaited := node.safety.awaited:
        ok, notes = False, {"waiting_for_triggers": len(awaited)}
    for host in node.hosts.values():
        if host.spec.listed:
            ok &= host.status == "running" and host.problem is None
        if isinstance(host.service, Device):
            healthy, details = host.service._dssp_health()
            ok &= healthy
            notes |= details
    return ok, {"status": "ok" if ok else "degraded", **notes}


class _Latencies:
    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts = [0] * (len(_BOUNDS) + 1)
        self.total = 0.0


class Metrics:
    """Counts of requests. No label holds a caller's text, so callers cannot make it grow."""

    def __init__(self) -> None:
        self._latencies: dict[tuple[str, str], _Latencies] = defaultdict(_Latencies)
        self._refusals: Counter[str] = Counter()

    def observe(self, verb: str, outcome: str, seconds: float) -> None:
        latencies = self._latencies[verb, outcome]
        latencies.counts[bisect_left(_BOUNDS, seconds)] += 1
        latencies.total += seconds

    def count_refusal(self, fault: str) -> None:
        self._refusals[fault] += 1

    def render(self, node: Node) -> str:
        """Everything, in Prometheus's text format."""
        return "\n".join([*self._requests(), *_services(node), *_process(node), ""])

    def _requests(self) -> Iterator[str]:
        yield from _heading("requests_total", "counter", "Requests from outside the node.")
        for (verb, outcome), latencies in self._latencies.items():
            yield _sample("requests_total", sum(latencies.counts), verb=verb, outcome=outcome)
        yield from _heading("request_seconds", "histogram", "Time from a request to its reply.")
        for (verb, outcome), latencies in self._latencies.items():
            labels = {"verb": verb, "outcome": outcome}
            for bound, count in zip((*_BOUNDS, "+Inf"), accumulate(latencies.counts), strict=True):
                yield _sample("request_seconds_bucket", count, **labels, le=str(bound))
            yield _sample("request_seconds_sum", latencies.total, **labels)
            yield _sample("request_seconds_count", sum(latencies.counts), **labels)
        yield from _heading("refusals_total", "counter", "Requests refused by the access rules.")
        for fault, count in self._refusals.items():
            yield _sample("refusals_total", count, fault=fault)


def _services(node: Node) -> Iterator[str]:
    hosts = [host for host in node.hosts.values() if host.spec.listed]
    yield from _heading("services", "gauge", "Services, by status.")
    for status, count in Counter(host.status for host in hosts).items():
        yield _sample("services", count, status=status)
    for name, kind, text, read in _PER_SERVICE:
        yield from _heading(name, kind, text)
        for host in hosts:
            yield _sample(name, read(host), service=host.name)


def _process(node: Node) -> Iterator[str]:
    if watchdog := node.watchdog:
        yield from _heading("loop_lag_seconds", "gauge", "How late the event loop last woke.")
        yield _sample("loop_lag_seconds", watchdog.lag)
        yield from _heading("loop_blocks_total", "counter", "Times that the loop was blocked.")
        yield _sample("loop_blocks_total", watchdog.blocks)
    yield from _heading("log_dropped_total", "counter", "Lines of output that were not written.")
    yield _sample("log_dropped_total", stdio.dropped())


def _heading(name: str, kind: str, text: str) -> Iterator[str]:
    yield f"# HELP dssp_{name} {text}"
    yield f"# TYPE dssp_{name} {kind}"


def _sample(name: str, value: float, **labels: str) -> str:
    pairs = ",".join(f'{key}="{_escape(text)}"' for key, text in labels.items())
    return f"dssp_{name}{{{pairs}}} {value}" if pairs else f"dssp_{name} {value}"


def _escape(text: str) -> str:
    return text.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")
