"""Long operations as jobs (DSSP 4.1).

A job is queued, then running, then finished in one of four ways. Its task, `_perform`, may be
canceled at any point, so a second task, `_conclude`, records how it ended.
"""

import asyncio
import contextlib
import weakref
from collections import deque
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

import dssp
from dssp import Field

from .job_request import JobRequest, Preempted

Status = Literal["queued", "running", "completed", "failed", "canceled", "timed out"]

_LOOKUP_SECONDS = 0.5


class Job(dssp.State):
    service: str
    message: str
    submitted: datetime
    status: Status = "queued"
    progress: Annotated[float, Field(ge=0, le=1)] = 0.0
    finished: datetime | None = None


class QueueState(dssp.State):
    capacity: Annotated[int, Field(ge=1, doc="The most jobs that are queued or running")] = 1000
    keep: Annotated[int, Field(ge=1, doc="How many finished jobs to remember")] = 100
    submitted: Annotated[int, Field(ge=0, doc="How many jobs there have been")] = 0
    jobs: Annotated[Mapping[str, Job], Field(live=True)] = {}


class Ticket(dssp.State):
    job: str


class Enqueue(dssp.Insert[Ticket]):
    """Run a request as a job. The jobs for one service run in order, one at a time."""

    service: str
    message: Annotated[str, Field(doc="Its name, such as DriveDistance")]
    body: Annotated[Any, Field(doc="Its fields")] = None
    timeout: Annotated[float, Field(unit="s", gt=0, doc="From when it starts to run")] = 600.0
    repeat_for: Annotated[
        float, Field(unit="s", ge=0, doc="Keep an open-ended command in force this long")
    ] = 0.0


class Cancel(dssp.Update):
    """End a job, and stop what it set moving. A finished job stays as it is."""

    job: str


class Outcome(dssp.State):
    status: Status
    reply: Any = None
    fault: Annotated[str | None, Field(doc="The DSSP subcode")] = None
    detail: str | None = None


class Result(dssp.Query[Outcome]):
    """A job's reply or fault. It takes the right to read the job's service."""

    job: str


class JobFinished(dssp.Notice):
    job: str
    status: Status


class _Lane:
    """The jobs for one service. The one that is running holds the lock."""

    def __init__(self) -> None:
        self.lock = asyncio.Lock()
        self.canceled_through, self.reason = 0, ""

    def cancel_through(self, job: int, reason: str) -> None:
        self.canceled_through, self.reason = job, reason


class Queue(dssp.Service[QueueState]):
    """Runs any request in the background, with the rights of whoever submitted it.

    [services.jobs]
    use = "queue"
    """

    delegates = True

    def __init__(self) -> None:
        self._tasks: dict[str, asyncio.Task[Outcome]] = {}
        # Replies stay out of the state, which is open to people who may not read the target.
        self._outcomes: dict[str, Outcome] = {}
        self._finished: deque[str] = deque()
        self._lanes: weakref.WeakValueDictionary[str, _Lane] = weakref.WeakValueDictionary()

    @dssp.on
    async def enqueue(self, request: Enqueue) -> Ticket:
        if request.repeat_for >= request.timeout:
            raise dssp.InvalidValue("it must be longer than repeat_for", path="/timeout")
        if len(self._tasks) >= self.state.capacity:
            problem = f"{self.name} has {len(self._tasks)} unfinished jobs, its capacity"
            raise dssp.InsufficientResources(problem, retry_after=1)
        target = self.find(request.service)
        if "://" not in request.service:
            with contextlib.suppress(TimeoutError):  # a Cancel may be waiting behind this
                async with self.clock.timeout(_LOOKUP_SECONDS):
                    await target.lookup()
        number = self.state.submitted + 1
        key = str(number)
        self.change(submitted=number)
        job = Job(service=request.service, message=request.message, submitted=self._now())
        self.put_entry(("jobs", key), job)
        intent = dssp.Intent(target, sequence=f"{self.name} {request.service}")
        self._tasks[key] = self.spawn(self._perform(key, intent, request))
        self.spawn(self._conclude(key))
        return Ticket(job=key)

    @dssp.on
    async def cancel(self, request: Cancel) -> None:
        await self._check_access(request.job)
        if task := self._tasks.get(request.job):
            task.cancel()
            await asyncio.wait([task])

    @dssp.on
    async def result(self, request: Result) -> Outcome:
        job = await self._check_access(request.job)
        return self._outcomes.get(request.job) or Outcome(status=job.status)

    async def _check_access(self, key: str) -> Job:
        job = self.state.jobs.get(key)
        if job is None:
            raise dssp.UnknownEntry(f"{self.name} has no such job", path="/job")
        with contextlib.suppress(dssp.UnknownService, dssp.Unreachable):
            await self.find(job.service).get(timeout=1)
        return job

    async def _perform(self, key: str, intent: dssp.Intent[Any], request: Enqueue) -> Outcome:
        lane = self._lanes.setdefault(request.service, _Lane())
        async with lane.lock:
            if int(key) <= lane.canceled_through:
                return Outcome(status="canceled", detail=lane.reason)
            self.put_entry(("jobs", key, "status"), "running")
            try:
                return await self._attempt(key, intent, request)
            except Preempted as reason:
                # Someone has stepped in, perhaps with the emergency stop: the rest must not follow.
                why = f"it waited behind job {key}, which was canceled: {reason}"
                lane.cancel_through(self.state.submitted, why)
                return Outcome(status="canceled", detail=str(reason))

    async def _attempt(self, key: str, intent: dssp.Intent[Any], request: Enqueue) -> Outcome:
        def show(progress: float) -> None:
            self.put_entry(("jobs", key, "progress"), round(progress, 2))

        work = JobRequest(intent, request.message, request.body, show, self.clock)
        try:
            async with self.clock.timeout(request.timeout):
                if request.repeat_for:
                    await work.repeat(request.repeat_for)
                    return Outcome(status="completed")
                # Longer than the job's own time, so that running out is never a fault.
                return Outcome(status="completed", reply=await work.send(request.timeout + 1))
        except TimeoutError:
            return Outcome(status="timed out", detail=f"not done in {request.timeout:g} s")
        except dssp.Fault as fault:
            detail = "".join(filter(str.isprintable, str(fault)))
            if fault.cause == "stop":
                raise Preempted(detail) from None
            return Outcome(status="failed", fault=fault.subcode, detail=detail)
        finally:
            await work.stop()

    async def _conclude(self, key: str) -> None:
        task = self._tasks[key]
        await asyncio.wait([task])
        del self._tasks[key]
        job = self.state.jobs.get(key)
        if job is None:
            return  # its Enqueue did not commit
        outcome = Outcome(status="canceled") if task.cancelled() else task.result()
        self._outcomes[key] = outcome
        progress = 1.0 if outcome.status == "completed" else job.progress
        job = dssp.replace(job, status=outcome.status, progress=progress, finished=self._now())
        self.put_entry(("jobs", key), job)
        self.announce(JobFinished(job=key, status=outcome.status))
        self._finished.append(key)
        if len(self._finished) > self.state.keep:
            oldest = self._finished.popleft()
            del self._outcomes[oldest]
            self.remove_entry(("jobs", oldest))

    def _now(self) -> datetime:
        return datetime.fromtimestamp(self.clock.time(), UTC)
