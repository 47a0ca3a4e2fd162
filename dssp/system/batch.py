"""Batches: several requests in one, all or nothing."""

import asyncio
import contextlib
import time
from collections.abc import Iterator
from typing import Annotated, Any

from ..core.host.stamping import passed_on
from ..core.model.aside import aside_if
from ..core.model.call import Call
from ..core.model.faults import Fault, InvalidValue, TooLarge, standard_class
from ..core.model.generic import Named
from ..core.model.messages import Submit
from ..core.model.plain import plain, weight
from ..core.model.sizes import is_large
from ..core.model.state import Field, State
from ..core.node.atomic_batch import AtomicBatch
from ..core.node.node import NodeService
from ..core.service.service import on

MOST_REQUESTS = 50
_LONGEST_STRETCH = 0.02  # seconds, before it yields to the loop


class BatchRequest(State):
    service: str
    message: str
    body: Any = None
    required: Annotated[bool, Field(doc="With allow_partial: if this fails, all fail")] = False


class BatchResult(State):
    ok: bool
    fault: Annotated[str | None, Field(doc="The DSSP subcode")] = None
    detail: str | None = None
    reply: Any = None


class BatchResults(State):
    results: tuple[BatchResult, ...]


class Apply(Submit[BatchResults]):
    """Applies up to 50 requests to the services of this node: all or none, or each on its own."""

    allow_partial: bool = False
    requests: tuple[BatchRequest, ...]


class BatchState(State):
    most_requests: int = MOST_REQUESTS


def _failure(fault: Fault) -> BatchResult:
    return BatchResult(ok=False, fault=fault.subcode, detail=str(fault))


class _Pace:
    """Keeps fifty requests from taking fifty times the memory of one, or the loop's time."""

    def __init__(self, most_bytes: int) -> None:
        self._most, self._bytes, self._since = most_bytes, 0, time.monotonic()

    async def result(self, reply: Any) -> BatchResult:
        if time.monotonic() - self._since > _LONGEST_STRETCH:
            for _ in range(10):  # enough passes of the loop for a stop to come in and act
                await asyncio.sleep(0)
            self._since = time.monotonic()
        return await aside_if(is_large(reply), self._counted, reply)

    def _counted(self, reply: Any) -> BatchResult:
        self._bytes += (size := 0 if reply is None else weight(reply))
        if size and self._bytes > self._most:
            problem = f"the replies would pass {self._most} bytes (limit state_bytes)"
            raise TooLarge(problem)
        return BatchResult(ok=True, reply=plain(reply))


class Batch(NodeService[BatchState]):
    """Applies several requests as one change."""

    contract = "urn:dssp:batch"

    @on
    async def _apply(self, batch: Apply) -> BatchResults:
        if len(batch.requests) > MOST_REQUESTS:
            problem = f"a batch holds up to {MOST_REQUESTS} requests, not {len(batch.requests)}"
            raise InvalidValue(problem, path="/requests")
        asked = self._transaction
        call = Call(asked.call.caller, asked.call.lease, stamp=passed_on(asked))
        pace = _Pace(self._node.limits.state_bytes)
        if batch.allow_partial and not any(each.required for each in batch.requests):
            results = [await self._send(each, call, pace) for each in batch.requests]
        else:
            results = await _send_atomically(AtomicBatch(self._node, call), batch, pace)
        return BatchResults(results=tuple(results))

    async def _send(self, request: BatchRequest, call: Call, pace: _Pace) -> BatchResult:
        try:
            if "://" in request.service or self._node.names.get(request.service) is self._host:
                raise InvalidValue("a batch names other services of this node")
            message = Named(request.message, request.body)
            return await pace.result(await self._node.request(request.service, message, call))
        except Fault as fault:
            return _failure(fault)


async def _send_atomically(atomic: AtomicBatch, batch: Apply, pace: _Pace) -> list[BatchResult]:
    steps, results = {}, {}

    @contextlib.contextmanager
    def attempt(index: int) -> Iterator[None]:
        """A request that fails gets that as its result, or fails the batch if it is required."""
        try:
            yield
        except Fault as fault:
            request, results[index] = batch.requests[index], _failure(fault)
            if request.required or not batch.allow_partial:
                which = f"request {index} ({request.message} to {request.service})"
                detail = f"{which} failed, so nothing was applied: {fault}"
                kind = standard_class(fault)
                raise kind(detail, path=f"/requests/{index}", operation=index) from None

    for index, request in enumerate(batch.requests):
        with attempt(index):
            steps[index] = await atomic.check(request.service, Named(request.message, request.body))
    async with atomic.open():
        for index, step in steps.items():
            with attempt(index):
                results[index] = await atomic.send(step, pace.result)
    return [results[index] for index in range(len(batch.requests))]
