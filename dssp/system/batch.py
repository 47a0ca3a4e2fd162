"""Batches: several requests in one, all or nothing."""

import asyncio
import time
from typing import Annotated, Any

from ..core.changes.edits import undo_all
from ..core.host.host import Host
from ..core.host.requests import (
    execute,
    finish,
    identify,
    read,
    serve,
    take_back,
    validate,
    wait_for_turn,
)
from ..core.host.transaction import READING, WRITING, Transaction, current
from ..core.model.call import Call
from ..core.model.faults import Fault, InvalidValue, Refused, TooLarge, standard_class
from ..core.model.generic import Named, Patch
from ..core.model.messages import Command, Stop, Submit
from ..core.model.plain import plain, weight
from ..core.model.state import Field, State
from ..core.safety.stamping import passed_on
from ..core.service.contract import Operation, operation_of
from ..core.service.device import Device
from ..core.service.service import Service, on

MOST_REQUESTS = 50
_LONGEST_STRETCH = 0.05  # seconds, before the loop gets a turn


_Step = tuple[Host, Operation, Any]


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


def _blame(fault: Fault, index: int, request: BatchRequest) -> Fault:
    detail = (
        f"request {index} ({request.message} to {request.service}) failed, so nothing was applied"
    )
    return standard_class(fault)(f"{detail}: {fault}", path=f"/requests/{index}", operation=index)


def _why_irreversible(host: Host, operation: Operation) -> str | None:
    cls = host.type.cls
    if operation.verb.safe:
        return None
    if not operation.verb.generates_event:
        return f"a {operation.verb.name} cannot be undone"
    acts = not operation.generic or host.type.has_write_hook
    if issubclass(operation.cls, Command | Stop) or (acts and issubclass(cls, Device)):
        return "it has a physical effect, which cannot be undone"
    if host.name in host.node.permanent or (cls.delegates and not operation.generic):
        return "its effects reach beyond the service's state, and cannot be undone"
    return None


class _Pace:
    """Keeps fifty requests from taking fifty times the memory of one, or the loop's time."""

    def __init__(self, most_bytes: int) -> None:
        self._most, self._bytes, self._since = most_bytes, 0, time.monotonic()

    async def result(self, reply: Any) -> BatchResult:
        if time.monotonic() - self._since > _LONGEST_STRETCH:
            for _ in range(10):  # enough passes of the loop for a stop to come in and act
                await asyncio.sleep(0)
            self._since = time.monotonic()
        self._bytes += (size := 0 if reply is None else weight(reply))
        if size and self._bytes > self._most:
            problem = f"the replies would pass {self._most} bytes (limit state_bytes)"
            raise TooLarge(problem)
        return BatchResult(ok=True, reply=plain(reply))


class Batch(Service[BatchState]):
    """Applies several requests as one change."""

    contract = "urn:dssp:batch"

    @on
    async def _apply(self, request: Apply) -> BatchResults:
        if len(request.requests) > MOST_REQUESTS:
            problem = f"a batch holds up to {MOST_REQUESTS} requests, not {len(request.requests)}"
            raise InvalidValue(problem, path="/requests")
        turn = current.get()
        assert turn is not None
        call = Call(turn.call.caller, turn.call.lease, stamp=passed_on(turn))
        pace = _Pace(self._dssp_host.node.limits.state_bytes)
        if request.allow_partial and not any(each.required for each in request.requests):
            results = [await self._send(each, call, pace) for each in request.requests]
            return BatchResults(results=tuple(results))
        return BatchResults(results=await _Transaction(turn, call, request, pace).run())

    async def _send(self, request: BatchRequest, call: Call, pace: _Pace) -> BatchResult:
        try:
            if (
                "://" in request.service
                or self._dssp_host.node.names.get(request.service) is self._dssp_host
            ):
                raise InvalidValue("a batch names other services of this node")
            message = Named(request.message, request.body)
            return await pace.result(
                await self._dssp_host.node.request(request.service, message, call)
            )
        except Fault as fault:
            return _failure(fault)


class _Transaction:
    """Holds every service involved, stages each request, and publishes them in one step."""

    def __init__(self, parent: Transaction, call: Call, batch: Apply, pace: _Pace) -> None:
        self._pace = pace
        self._parent = parent
        self._node = parent.host.node
        self._call = call
        self._batch = batch
        self._turns: dict[Host, Transaction] = {}
        self._written: dict[Host, list[tuple[Operation, Any]]] = {}
        self._results: dict[int, BatchResult] = {}

    async def run(self) -> tuple[BatchResult, ...]:
        steps = self._prepare()
        try:
            stored = await self._stage(steps)
            for turn in self._turns.values():
                finish(turn)
        except BaseException:
            await self._take_back()
            raise
        if stored is not None and (lost := await asyncio.shield(stored)):
            await self._take_back()
            raise lost
        self._audit(steps)
        return tuple(self._results[index] for index in range(len(self._batch.requests)))

    async def _stage(self, steps: dict[int, _Step]) -> "asyncio.Future[Fault | None] | None":
        # A built-in service is only ever read, and the emergency stop must wait for nobody.
        hosts = {host for host, _, _ in steps.values() if host.name not in self._node.permanent}
        try:
            # In name order, so that two batches cannot wait for each other.
            for host in sorted(hosts, key=lambda host: host.name):
                await self._hold(host)
            for index, step in steps.items():
                try:
                    self._results[index] = await self._step(*step)
                except Fault as fault:
                    self._fail(index, fault)
            return self._commit()
        finally:
            for host, turn in self._turns.items():
                turn.open = False
                host.lock.release(turn)

    def _fail(self, index: int, fault: Fault) -> None:
        request = self._batch.requests[index]
        if request.required or not self._batch.allow_partial:
            raise _blame(fault, index, request) from None
        self._results[index] = _failure(fault)

    def _prepare(self) -> dict[int, _Step]:
        steps = {}
        for index, request in enumerate(self._batch.requests):
            try:
                host, message = (
                    self._node.host(request.service),
                    Named(request.message, request.body),
                )
                operation = identify(host, message)
                if self._call.caller is not None:
                    verb = operation.verb.name
                    self._node.authorize(self._call.caller, host.name, verb, operation.name)
                if why := _why_irreversible(host, operation):
                    raise Refused(f"{why}; send it alone, or in a partial batch with none required")
                steps[index] = host, operation, validate(operation, message)
            except Fault as fault:
                self._fail(index, fault)
        return steps

    async def _hold(self, host: Host) -> None:
        # Each turn is the parent of the next, so a cycle through any of them is seen.
        turn = Transaction(
            host, self._call, WRITING, next(reversed(self._turns.values()), self._parent)
        )
        turn.atomic = True
        await wait_for_turn(turn)
        self._turns[host] = turn

    async def _step(self, host: Host, operation: Operation, request: Any) -> BatchResult:
        turn = self._turns.get(host)
        if turn is None:
            return await self._pace.result(await serve(host, request, self._call))
        if turn.interruption is not None:
            raise turn.interruption
        draft = turn.latest()
        if operation.generic and operation.verb.safe:
            return await self._pace.result(read(host, draft.state, request))
        kept, notices = len(draft.ops), turn.notices
        turn.mode = READING if operation.verb.safe else WRITING
        try:
            result = await self._pace.result(await execute(turn, operation, request))
        except Fault:
            draft, turn.notices = turn.latest(), notices
            draft.state = undo_all(draft.state, draft.ops[kept:])
            del draft.ops[kept:]
            raise
        finally:
            turn.mode = WRITING
        if not operation.verb.safe:
            self._written.setdefault(host, []).append((operation, request))
        return result

    def _commit(self) -> "asyncio.Future[Fault | None] | None":
        for host in self._written:
            if (interruption := self._turns[host].interruption) is not None:
                raise interruption
        drafts = {host: self._turns[host].latest() for host in self._written}
        limit = self._call.caller is not None
        for host, draft in drafts.items():  # all before any, since `advance` cannot be undone
            host.measure(draft, limit)
        events = []
        for host, draft in drafts.items():
            operation, body = self._written[host][0]
            if len(self._written[host]) > 1:  # one revision, so that nobody sees half
                operation = operation_of(Patch)
                body = Patch(operations=[plain(op.document()) for op in draft.ops])
            events.append((host, host.advance(draft, operation, body, limit)))
            if host.guard is not None:  # command_timeout may have been written
                host.guard.retime()
        return self._node.commits.commit(events, read=self._turns)

    async def _take_back(self) -> None:
        """Tell each `on_write` that saw a write of this batch that it is taken back."""
        for host, writes in self._written.items():
            draft = self._turns[host].draft
            if draft and any(operation.generic for operation, _ in writes):
                await take_back(host, draft)

    def _audit(self, steps: dict[int, _Step]) -> None:
        for index, (host, operation, _) in steps.items():
            draft = self._turns[host].draft if host in self._turns else None
            if self._call.caller is not None and self._results[index].ok and draft:
                paths = [op.path for op in draft.ops]
                self._call.caller.record(
                    host.name, operation.verb.name, operation.name, None, 0, paths
                )
