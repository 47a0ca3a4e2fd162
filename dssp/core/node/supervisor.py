"""Starting, restarting and stopping one service."""

import asyncio
import math
from collections.abc import Coroutine, Iterable
from typing import Any

from ..host.host import Host
from ..host.stamping import Sender, sender
from ..host.status import GOING_AWAY
from ..host.transaction import Transaction, current, detach, is_stray
from ..model.clock import instant
from ..model.faults import (
    Fault,
    Refused,
    ServiceFailed,
    Unreachable,
    describe,
    faults_behind,
    is_due_to_stop,
    standard_class,
)
from ..safety.guard import Guard
from ..service.spec import Spec
from .initial_state import before_start, load_state
from .instance import Instance
from .router import Router
from .time_limit import TimeLimit

_SETTLED_AFTER = 60.0
_LONGEST_BACKOFF = 30.0
_ASK_AGAIN_SECONDS = 0.5


def dependencies(router: Router, hosts: Iterable[Host]) -> dict[Host, list[Host]]:
    """Each host's partners among these hosts."""
    needs: dict[Host, list[Host]] = {host: [] for host in hosts}
    for host, needed in needs.items():
        found = map(router.names.get, host.spec.targets())
        needed += [other for other in found if isinstance(other, Host) and other in needs]
    return needs


def _was_too_early(error: BaseException) -> bool:
    """Whether it failed by commanding before the emergency stop's triggers had reported."""
    return not is_due_to_stop(error) and any(f.cause == "triggers" for f in faults_behind(error))


class Supervisor:
    """Moves one host through the statuses of `host.status`.

    It has at most one `_job`: a task that is starting the service, or recovering it from a failure.
    Stopping or replacing the service first reserves its write lock and cancels that task.
    """

    def __init__(self, router: Router, host: Host, limit: TimeLimit) -> None:
        self._router, self._host, self._limit = router, host, limit
        self._sender = Sender(host)
        self._instance: Instance | None = None
        self._job: asyncio.Task[None] | None = None
        self._stopping: asyncio.Task[None] | None = None
        self._early_error: BaseException | None = None  # of a task that failed during on_start
        self._restarts_in_a_row = 0
        self._started_at = self._refused_at = -math.inf
        self._set_guard()

    def _set_guard(self) -> None:
        """Put the host under the safety rules if its class needs them."""
        host, safety = self._host, self._router.safety
        if not host.type.is_actuator:
            safety.remove(host)
        elif host not in safety.guards:
            safety.add(Guard(host, safety, self._router.intents))
        host.set_hooks(safety.guards.get(host))

    def _halt(self, reason: str) -> None:
        if guard := self._router.safety.guards.get(self._host):
            guard.halt(reason, failure=True)

    def _begin_job(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._job = detach(work)
        self._job.add_done_callback(self._job_ended)
        return self._job

    def _job_ended(self, job: asyncio.Task[None]) -> None:
        if self._job is job:
            self._job = None

    def _check_not_cancelled(self) -> None:
        """The service's `on_start` may have swallowed the job's cancellation."""
        if self._job is not asyncio.current_task():
            raise asyncio.CancelledError

    async def _end_instance(self, reason: str) -> None:
        if self._instance is not None:
            await self._instance.end(reason, self._limit)

    # Starting.

    async def launch(self, faults: list[Fault] | None = None) -> None:
        """Start it, unless it is dropped or replaced first.

        If that fails the fault is raised or, given `faults`, added to them, and it is left failed.
        """
        if self._host.status == "starting" and self._job is None:
            job = self._begin_job(self._launch(faults))
            # Of several that fail together only the first is raised; asyncio would log the rest.
            job.add_done_callback(lambda _: job.cancelled() or job.exception())
            await asyncio.wait([job])
            if not job.cancelled():
                job.result()

    async def _launch(self, faults: list[Fault] | None) -> None:
        try:
            await self._start()
        except Fault as fault:
            # If a stored emergency stop is the cause, the node must stay up so it can be released.
            if faults is None and (self._host.spec.created or not is_due_to_stop(fault)):
                raise
            await self._clean_up(fault)
            self._give_up()
            if faults is None:
                self._host.log.error("%s. It stays failed until the node is started again", fault)
            else:
                faults.append(fault)

    async def _start(self) -> None:
        host, self._early_error = self._host, None
        reservation = host.lock.reserve(host)
        while (instance := await self._try_to_start(reservation)) is None:
            await self._wait_for_triggers()
        self._check_not_cancelled()
        host.become("running")
        reservation.close()
        self._started_at = self._router.clock.now()
        self._router.changed(host)
        host.lock.release(reservation)
        error, self._early_error = self._early_error, None
        if error is not None:
            self._fail(error)
        else:
            instance.begin_run()

    async def _try_to_start(self, reservation: Transaction) -> Instance | None:
        """A new instance, or None if its `on_start` has to wait for the triggers."""
        host, token = self._host, current.set(reservation)
        sender.set(self._sender)
        try:
            if host.status == "starting":
                await load_state(self._router, host)
            instance = self._instance = Instance(
                self._router, host, self._sender, self._task_failed
            )
            await instance.start()
            return instance
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            if isinstance(error, asyncio.CancelledError) and not is_stray(error):
                raise
            if not isinstance(error, Fault | OSError | ImportError):
                host.log.error("%s failed to start", host.name, exc_info=error)
            if not _was_too_early(error):
                kind = standard_class(error) if isinstance(error, Fault) else ServiceFailed
                raise kind(f"{host.name} failed to start: {describe(error)}") from error
            if trigger := self._trigger_that_needs_it():
                raise Fault(
                    f"{host.name} cannot move in on_start, since the trigger {trigger} cannot "
                    "start before it does. Give the command in run()"
                ) from None
            return None
        finally:
            current.reset(token)

    def _trigger_that_needs_it(self) -> str | None:
        """A trigger that has yet to start, and has this service among its partners or theirs."""
        router = self._router
        needs = dependencies(router, (h for h in router.hosts.values() if h.status == "starting"))
        for name in router.safety.awaited:
            found = [each for each in needs if each.name == name]
            for each in found:
                found += [other for other in needs[each] if other not in found]
            if self._host in found:
                return name
        return None

    async def _wait_for_triggers(self) -> None:
        """End an instance whose command was refused, and wait until a new one may succeed."""
        clock, heard = self._router.clock, self._router.safety.triggers_heard
        again = clock.now() < self._refused_at + 2 * _ASK_AGAIN_SECONDS
        self._refused_at = clock.now()
        await self._end_instance("its command was refused")
        if not again:
            self._host.log.info("%s was refused a command, and will start again", self._host.name)
        if not heard.is_set():
            await heard.wait()
        elif again:  # the triggers may be those of another node
            await clock.sleep(_ASK_AGAIN_SECONDS)

    async def _clean_up(self, fault: Fault) -> None:
        """After a start that failed."""
        self._check_not_cancelled()
        self._host.revisions.show_head()
        self._host.record_failure(describe(fault))
        await self._end_instance("the service failed")

    def _give_up(self) -> None:
        self._host.become("failed")
        self._host.record_failure(self._host.error or "")  # again: on_stop may have changed health
        self._host.lock.end_reservation()

    # Failing and restarting.

    def _task_failed(self, error: BaseException) -> None:
        """`run()` or a spawned task has raised."""
        host = self._host
        if self._router.safety.closing and isinstance(error, Refused):
            return  # a behaviour that was still commanding as the node began to stop
        if host.status == "running":
            self._fail(error)
        elif host.status not in GOING_AWAY and self._early_error is None:
            self._early_error = error
        if not _was_too_early(error):
            host.log.error("%s failed", host.name, exc_info=error)

    def _fail(self, error: BaseException) -> None:
        host, safety, stopped = self._host, self._router.safety, is_due_to_stop(error)
        if self._router.clock.now() - self._started_at > _SETTLED_AFTER:
            self._restarts_in_a_row = 0
        # Neither is the service's fault. An actuator starts again at rest, ready for a command.
        blameless = _was_too_early(error) or (
            stopped and host.type.is_actuator and not self._sender.moves_unasked
        )
        restarts = blameless or (self._delay() is not None and not stopped)
        host.become("restarting" if restarts else "failed")
        self._halt("the service failed")
        host.record_failure(describe(error))
        host.lock.reserve(host)
        host.interrupt(host.not_running())
        if blameless:
            self._begin_job(self._start_afresh())
            return
        self._sender.restarting(
            safety.stops.latest.at if safety.emergency else instant(),
            was_unanswered=any(isinstance(fault, Unreachable) for fault in faults_behind(error)),
        )
        self._begin_job(self._recover(stopped))

    def _delay(self) -> float | None:
        """The wait before the next restart, or None if there is to be none."""
        policy, count = self._host.spec.restart, self._restarts_in_a_row
        if policy is None or count >= policy.limit:
            return None
        return min(policy.backoff * 2.0 ** min(count, 20), max(_LONGEST_BACKOFF, policy.backoff))

    async def _start_afresh(self) -> None:
        """Restart whatever the policy is, and without counting it."""
        await self._wait_for_triggers()
        if fault := await self._restart(counted=False):
            await self._recover(is_due_to_stop(fault))

    async def _recover(self, stopped: bool) -> None:
        """Restart as the policy says, unless it failed because something was `stopped`."""
        host = self._host
        await self._end_instance("the service failed")
        while not stopped and (delay := self._delay()) is not None:
            host.log.warning("%s restarts in %g s", host.name, delay)
            await self._router.clock.sleep(delay)
            self._restarts_in_a_row += 1
            if (fault := await self._restart(counted=True)) is None:
                return
            stopped = is_due_to_stop(fault)
        if host.spec.restart is not None and stopped:
            host.log.error("%s is not restarted, since it failed because of a stop", host.name)
        elif host.spec.restart is not None:
            host.log.error("%s stays failed after %d restarts", host.name, host.restarts)
        self._give_up()

    async def _restart(self, *, counted: bool) -> Fault | None:
        host = self._host
        host.note_restart(counted=counted)
        await host.env.commits.settled()
        host.reset(before_start(host.type, host.head))
        try:
            await self._start()
        except Fault as fault:
            await self._clean_up(fault)
            return fault
        return None

    # Replacing and stopping.

    async def _take_down(self, reason: str) -> None:
        self._host.lock.reserve(self._host)
        job, self._job = self._job, None
        if job is not None and job.cancel():
            self._halt(reason)
            await self._limit.wait(self._host, "on_start", asyncio.wait([job]))
        await self._end_instance(reason)

    async def take_down_to_replace(self) -> None:
        if self._host.status not in GOING_AWAY:
            self._host.become("restarting")
            await self._take_down("its manifest changed")

    def reconfigure(self, spec: Spec, state: Any) -> None:
        """Follows `take_down_to_replace`, and is followed by `launch`."""
        host = self._host
        if host.status not in GOING_AWAY:
            self._router.remove_names(host.spec.aliases)
            host.reconfigure(spec, state)
            self._router.add_host(host)
            self._sender, self._restarts_in_a_row = Sender(host), 0
            self._set_guard()

    async def stop(self, forget: bool) -> None:
        """It stops once, however many ask, and even if they cancel."""
        if self._host.status != "stopped" and self._stopping is None:
            self._stopping = detach(self._stop(forget))
        if self._stopping is not None:
            await asyncio.shield(self._stopping)

    async def _stop(self, forget: bool) -> None:
        host, store = self._host, self._router.store
        try:
            host.become("stopping")
            host.lock.refuse_waiters(host.not_running())
            await self._take_down("the service is stopping")
            host.become("stopped")
            host.lock.end_reservation()
            if host.revisions.unpublished:
                await host.env.commits.settled()
            host.feed.close("dropped")
            for closing in host.on_closing[:]:
                await self._limit.wait(host, "its last notifications", closing())
            # While it still has its name, so that a new service of that name starts afresh.
            if forget and host.revisions.stored and store is not None:
                await store.forget(host)
        finally:
            host.feed.close("dropped")  # for whoever subscribed in the meantime
            self._router.remove(host)
            self._stopping = None
