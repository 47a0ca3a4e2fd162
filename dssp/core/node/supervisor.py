"""Deciding when services start, stop and restart.

A host has at most one job, which is starting it or recovering it. Whoever stops or replaces the
host first closes its turnstile and ends that job.
"""

import asyncio
import math
from collections.abc import Callable, Coroutine, Iterable
from typing import TYPE_CHECKING, Any

from ..host.host import Host
from ..host.requests import not_running
from ..host.transaction import Transaction
from ..model.clock import instant
from ..model.faults import Fault, Refused, Unreachable, faults_behind, is_due_to_stop
from ..safety.guard import Guard
from ..safety.stamping import Sender
from ..service.contract import service_type
from ..service.device import Actuator, Device
from ..service.service import Service
from ..service.spec import Spec
from .instance import Teardown, before_start, bring_up, describe, detach, initial_state, run
from .order import in_order, reverse

if TYPE_CHECKING:
    from .node import Node

_SETTLED_AFTER = 60.0
_LONGEST_BACKOFF = 30.0
_GONE = ("stopping", "stopped")
_ASK_AGAIN_SECONDS = 0.5


def _was_too_early(error: BaseException) -> bool:
    """Whether it failed by commanding before the emergency stop's triggers had reported."""
    return not is_due_to_stop(error) and any(f.cause == "triggers" for f in faults_behind(error))


class Supervisor:
    def __init__(self, node: "Node") -> None:
        self._node = node
        self._teardown = Teardown()
        self._jobs: dict[Host, asyncio.Task[None]] = {}
        self._stops: dict[Host, asyncio.Task[None]] = {}
        self._streaks: dict[Host, tuple[int, float]] = {}  # failures in a row; when it last started
        self._early: dict[Host, BaseException] = {}  # from a task that failed before on_start ended
        self._refused: dict[Host, float] = {}  # when it last had to start afresh
        self._replacing = asyncio.Lock()

    def _needs(self, hosts: Iterable[Host]) -> dict[Host, list[Host]]:
        needs: dict[Host, list[Host]] = {host: [] for host in hosts}
        for host, needed in needs.items():
            found = map(self._node.names.get, host.spec.targets())
            needed += [other for other in found if isinstance(other, Host) and other in needs]
        return needs

    def adopt(self, host: Host) -> None:
        """Put a host under the safety rules if its class needs them."""
        guards = self._node.safety.guards
        if issubclass(host.type.cls, Actuator):
            host.guard = host.guard or Guard(host)
            guards.add(host.guard)
        elif host.guard is not None:
            guards.discard(host.guard)
            host.guard = None

    def _assign(self, host: Host, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        job = self._jobs[host] = detach(work)
        job.add_done_callback(lambda _: self._jobs.get(host) is job and self._jobs.pop(host))
        return job

    async def _take_down(self, host: Host, reason: str) -> None:
        """End a host's job, and then its instance."""
        host.lock.close(host)
        if (job := self._jobs.pop(host, None)) and job.cancel():
            if host.guard is not None:
                host.guard.halt(reason, failure=True)
            await self._teardown.bounded(host, "on_start", lambda: asyncio.wait([job]))
        await self._teardown.take_down(host, reason)

    async def start(self, hosts: list[Host]) -> None:
        """Partners first, the rest concurrently. If one fails, all are stopped."""
        try:
            await in_order(self._needs(hosts), lambda host: self._launch(host, self._first_start))
        except BaseException:
            await self.stop(hosts)
            raise

    async def _launch(self, host: Host, start: Callable[[Host], Coroutine[Any, Any, None]]) -> None:
        """Start a host, unless it is dropped or replaced first."""
        if host.status == "starting" and host not in self._jobs:
            job = self._assign(host, start(host))
            # Of several that fail together only the first is raised; asyncio would log the rest.
            job.add_done_callback(lambda _: job.cancelled() or job.exception())
            await asyncio.wait([job])
            if not job.cancelled():
                job.result()

    async def _first_start(self, host: Host) -> None:
        try:
            await self._start(host)
        except Fault as fault:
            if host.spec.created or not is_due_to_stop(fault):
                raise
            # The node has to stay up, or a stored stop could never be released.
            await self._clear_away(host, fault)
            self._give_up(host)
            host.log.error("%s. It stays failed until the node is started again", fault)

    async def _start(self, host: Host) -> None:
        self._early.pop(host, None)
        turn = host.lock.close(host)
        service = await self._bring_up(host, turn)
        if self._jobs.get(host) is not asyncio.current_task():
            raise asyncio.CancelledError  # its on_start swallowed the first one
        host.status, turn.open = "running", False
        if host.spec.restart:
            self._streaks[host] = self._streaks.get(host, (0, 0))[0], self._node.clock.now()
        self._node.changed(host)
        host.lock.release(turn)
        if host in self._early:
            self._fail(host, self._early.pop(host))
        elif host.type.cls.run is not Service.run:
            host.spawn(run(service))

    async def _bring_up(self, host: Host, turn: Transaction) -> Service[Any]:
        while True:
            try:
                return await bring_up(host, turn)
            except Fault as fault:
                if not _was_too_early(fault):
                    raise
                if trigger := self._trigger_needing(host):
                    raise Fault(
                        f"{host.name} cannot move in on_start, since the trigger {trigger} cannot "
                        "start before it does. Give the command in run()"
                    ) from None
            await self._wait_for_triggers(host)

    def _trigger_needing(self, host: Host) -> str | None:
        """A trigger that has yet to start, and has this service among its partners or theirs."""
        needs = self._needs(each for each in self._node.hosts.values() if each.status == "starting")
        for name in self._node.safety.awaited:
            found = [each for each in needs if each.name == name]
            for each in found:
                found += [other for other in needs[each] if other not in found]
            if host in found:
                return name
        return None

    async def _wait_for_triggers(self, host: Host) -> None:
        """End an instance that was refused, and wait until another may do better."""
        clock, heard = self._node.clock, self._node.safety.triggers_heard
        again = clock.now() < self._refused.get(host, -math.inf) + 2 * _ASK_AGAIN_SECONDS
        self._refused[host] = clock.now()
        await self._teardown.take_down(host, "its command was refused")
        if not again:
            host.log.info("%s was refused a command, and will start again", host.name)
        if not heard.is_set():
            await heard.wait()
        elif again:  # the triggers may be those of another node
            await clock.sleep(_ASK_AGAIN_SECONDS)

    async def stop(
        self, hosts: list[Host], within: float | None = None, *, forget: bool = False
    ) -> None:
        """Those who need others first. It goes on even if the caller is cancelled.

        With `forget`, their stored states go too.
        """
        if within is not None:
            self._teardown.deadline = self._node.loop.time() + within

        async def stop_once(host: Host) -> None:
            if host.status != "stopped" and host not in self._stops:
                self._stops[host] = detach(self._stop(host, forget))
            if host in self._stops:
                await asyncio.shield(self._stops[host])

        await asyncio.shield(detach(in_order(reverse(self._needs(hosts)), stop_once)))

    async def _stop(self, host: Host, forget: bool) -> None:
        node, bounded = self._node, self._teardown.bounded
        try:
            host.status = "stopping"
            host.lock.turn_away(not_running(host))
            await self._take_down(host, "the service is stopping")
            host.status = "stopped"
            host.lock.open()
            if host.unpublished:
                await node.commits.settled()
            host.feed.close("dropped")
            for closing in host.on_closing[:]:
                await bounded(host, "its last notifications", closing)
            # While it still has its name, so that a new service of that name starts afresh.
            if forget and host.stored and node.commits.store is not None:
                await node.commits.store.forget(host)
        finally:
            host.feed.close("dropped")  # for whoever subscribed in the meantime
            node.remove(host)
            self._streaks.pop(host, None)
            self._early.pop(host, None)
            self._refused.pop(host, None)
            del self._stops[host]

    def failed(self, host: Host, error: BaseException) -> None:
        """`run()` or a spawned task has raised."""
        if self._node.safety.closing and isinstance(error, Refused):
            return  # a behaviour that was still commanding as the node began to stop
        if host.status == "running":
            self._fail(host, error)
        elif host.status not in _GONE:
            self._early.setdefault(host, error)
        if not _was_too_early(error):
            host.log.error("%s failed", host.name, exc_info=error)

    def _fail(self, host: Host, error: BaseException) -> None:
        if (streak := self._streaks.get(host)) and (
            self._node.clock.now() - streak[1] > _SETTLED_AFTER
        ):
            del self._streaks[host]
        stopped = is_due_to_stop(error)
        # Neither is the service's fault. An actuator starts again at rest, ready for a command.
        blameless = _was_too_early(error) or (
            stopped and host.guard is not None and not host.sender.moves_unasked
        )
        restarts = blameless or (self._delay(host) is not None and not stopped)
        host.status = "restarting" if restarts else "failed"
        if host.guard is not None:
            host.guard.halt("the service failed", failure=True)
        self._blame(host, describe(error))
        host.lock.close(host)
        host.interrupt(not_running(host))
        if blameless:
            self._assign(host, self._start_afresh(host))
        else:
            self._date_back(host, error)
            self._assign(host, self._recover(host, stopped))

    def _date_back(self, host: Host, error: BaseException) -> None:
        """Make a restarted service's first command as old as its failure, so a stop refuses it."""
        who, safety = host.sender, self._node.safety
        moments = [who.began, safety.stops.latest.at if safety.emergency else instant()]
        if any(isinstance(fault, Unreachable) for fault in faults_behind(error)):
            moments.append(who.moved_at)  # a stop may have come while it waited for an answer
        who.began, who.restarted = min(filter(None, moments)), True

    def _blame(self, host: Host, error: str) -> None:
        host.error = error
        if issubclass(host.type.cls, Device):
            self._node.at_once(lambda: host.edit("Update", {"health": "failed", "error": error}))
        self._node.changed(host)

    def _delay(self, host: Host) -> float | None:
        """The wait before the next restart, or None if there is to be none."""
        policy, streak = host.spec.restart, self._streaks.get(host, (0, 0.0))[0]
        if policy is None or streak >= policy.limit:
            return None
        return float(
            min(policy.backoff * 2 ** min(streak, 20), max(_LONGEST_BACKOFF, policy.backoff))
        )

    async def _start_afresh(self, host: Host) -> None:
        """Whatever the policy is, and without counting it as a restart."""
        await self._wait_for_triggers(host)
        host.error = None
        if fault := await self._restart(host):
            await self._recover(host, is_due_to_stop(fault))

    async def _restart(self, host: Host) -> Fault | None:
        await self._node.commits.settled()
        host.problem = None
        host.reset(before_start(host.type, host.head))
        try:
            await self._start(host)
        except Fault as fault:
            await self._clear_away(host, fault)
            return fault
        return None

    async def _recover(self, host: Host, stopped: bool) -> None:
        """Start a failed service again as its policy says, but never into motion after a stop."""
        await self._teardown.take_down(host, "the service failed")
        while not stopped and (delay := self._delay(host)) is not None:
            host.log.warning("%s restarts in %g s", host.name, delay)
            await self._node.clock.sleep(delay)
            self._streaks[host] = self._streaks.get(host, (0, 0))[0] + 1, 0.0
            host.restarts += 1
            if (fault := await self._restart(host)) is None:
                return
            stopped = is_due_to_stop(fault)
        if host.spec.restart is not None and stopped:
            host.log.error("%s is not restarted, since it failed because of a stop", host.name)
        elif host.spec.restart is not None:
            host.log.error("%s stays failed after %d restarts", host.name, host.restarts)
        self._give_up(host)

    async def _clear_away(self, host: Host, fault: Fault) -> None:
        """After a start that failed."""
        if self._jobs.get(host) is not asyncio.current_task():
            raise asyncio.CancelledError  # its on_start turned the first one into a failure
        host.show_head()
        self._blame(host, describe(fault))
        await self._teardown.take_down(host, "the service failed")

    def _give_up(self, host: Host) -> None:
        host.status = "failed"
        self._blame(host, host.error or "")  # again, whatever its on_stop said
        host.lock.open()

    async def replace(self, specs: list[Spec]) -> None:
        """Restart hosts from new specifications. One that cannot start is left failed."""
        states = {self._node.hosts[spec.name]: (spec, initial_state(spec)) for spec in specs}
        await asyncio.shield(detach(self._replace(states)))

    async def _replace(self, states: dict[Host, tuple[Spec, Any]]) -> None:
        faults: list[Fault] = []

        async def take_down(host: Host) -> None:
            if host.status not in _GONE:
                host.status = "restarting"
                await self._take_down(host, "its manifest changed")

        async def start(host: Host) -> None:
            try:
                await self._start(host)
            except Fault as fault:
                await self._clear_away(host, fault)
                faults.append(fault)
                self._give_up(host)

        async with self._replacing:
            await in_order(reverse(self._needs(states)), take_down)
            await self._node.commits.settled()
            for host, (spec, state) in states.items():
                if host.status not in _GONE:
                    self._refit(host, spec, state)
        await in_order(self._needs(states), lambda host: self._launch(host, start))
        if faults:
            raise faults[0]

    def _refit(self, host: Host, spec: Spec, state: Any) -> None:
        self._node.rename(host, spec)
        host.type, host.stored, host.status = service_type(spec.cls), False, "starting"
        host.problem = host.error = None
        host.sender = Sender(host, self._node.new_epoch())
        self._streaks.pop(host, None)
        self.adopt(host)
        host.head = state  # published as it starts, once the store has had its say
