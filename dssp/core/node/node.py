"""A node: the services of one process."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, cast

from ..events.feed import Selection
from ..host.commit_queue import Change, CommitQueue
from ..host.environment import Environment
from ..host.host import Host
from ..host.transaction import Transaction, current, detach
from ..model.call import LOCAL, Call
from ..model.clock import Clock
from ..model.faults import ActionNotSupported, Fault, InsufficientResources, InvalidValue, Refused
from ..model.generic import Drop, Subscribe, Subscribed
from ..model.limits import Limits
from ..safety.safety import Safety
from ..safety.watchdog import Watchdog
from ..service.contract import ServiceType
from ..service.partner import Partner
from ..service.service import S, Service
from ..service.spec import Spec
from .initial_state import initial_state
from .instance import Instance
from .order import in_order, reverse
from .route import Route
from .router import Router, Store
from .supervisor import Supervisor, dependencies
from .time_limit import TimeLimit

_SHUTDOWN_STEPS = 3  # a shutdown may take this many times `stop_seconds`

SubscribeHandler = Callable[[Host, Subscribe, Call], Awaitable[Subscribed]]


def _no_xpath(kind: ServiceType, expression: str) -> Selection:
    raise InvalidValue("this node has no XPath")


class Node(Router):
    """Starts and stops services in the order of their dependencies.

    Make one with `dssp.system.start_node`, which adds the built-in services.
    """

    def __init__(
        self,
        name: str = "main",
        clock: Clock | None = None,
        limits: Limits | None = None,
        store: Store | None = None,
        xpath: Callable[[ServiceType, str], Selection] = _no_xpath,
    ) -> None:
        safety, commits = Safety(), CommitQueue(self._write)
        clock, limits = clock or Clock(), limits or Limits()
        env = Environment(clock, limits, commits, safety, self.url_of, xpath, self._answer)
        super().__init__(name, env, safety, store)
        self.permanent: set[str] = set()  # names that cannot be dropped
        self.watchdog: Watchdog | None = None
        self.subscribe_handler: SubscribeHandler | None = None
        self._supervisors: dict[Host, Supervisor] = {}
        self._time_limit = TimeLimit()
        self._replacing = asyncio.Lock()

    def start_watchdog(self) -> None:
        self.watchdog = Watchdog(self.safety, self.limits.block_seconds)

    def serve_at(self, url: str) -> None:
        self.url = url
        for host in self.hosts.values():
            self.changed(host)

    def serve_subscriptions(self, handler: SubscribeHandler) -> None:
        self.subscribe_handler = handler

    def partner(
        self, name: str, kind: ServiceType | None = None, call: Call = LOCAL
    ) -> Partner[Any]:
        return Partner(Route(self, name, kind, call=call))

    async def _write(self, changes: Sequence[Change]) -> None:
        assert self.store is not None
        await self.store.write(changes)

    async def _answer(self, name: str, request: Drop | Subscribe, call: Call) -> Any:
        if isinstance(request, Drop):
            return await self.drop(name)
        if self.subscribe_handler is None:
            raise ActionNotSupported("this node serves no URLs: subscribe with watch()")
        return await self.subscribe_handler(self.host(name), request, call)

    async def start(self, specs: Iterable[Spec]) -> list[Host]:
        """Start all of these services, or none. Partners go first, and the rest concurrently."""
        hosts: list[Host] = []
        try:
            for spec in specs:
                hosts.append(self._add(spec))
        except BaseException:
            for host in hosts:
                host.become("stopped")
                self.remove(host)
            raise
        try:
            await self._each(dependencies(self, hosts), Supervisor.launch)
        except BaseException:
            await self.stop_hosts(hosts)
            raise
        return hosts

    def _add(self, spec: Spec) -> Host:
        if self.safety.closing:
            raise Refused("the node is stopping")
        if len(self.hosts) >= self.limits.services:
            problem = f"this node has {len(self.hosts)} services (limit services)"
            raise InsufficientResources(problem, retry_after=1)
        self.check_names(spec, None)
        try:
            host = Host(self.env, spec, initial_state(spec), self.changed)
        except Fault as fault:
            fault.detail += f" (in the initial state of {spec.name})"
            raise
        self.add_host(host)
        self._supervisors[host] = Supervisor(self, host, self._time_limit)
        self.changed(host)
        return host

    def remove(self, host: Host) -> None:
        del self._supervisors[host]
        super().remove(host)

    async def _each(
        self, order: dict[Host, list[Host]], action: Callable[[Supervisor], Awaitable[None]]
    ) -> None:
        async def act(host: Host) -> None:
            if supervisor := self._supervisors.get(host):  # unless it has been dropped by then
                await action(supervisor)

        await in_order(order, act)

    async def reconfigure(self, specs: Iterable[Spec]) -> None:
        """Restart running services from new specifications; their subscribers get a resync.

        It goes on even if the caller is cancelled. A service that cannot start is left failed.
        """
        specs = list(specs)
        for spec in specs:
            self.check_names(spec, self.hosts[spec.name])
        plans = {self.hosts[spec.name]: (spec, initial_state(spec)) for spec in specs}
        await asyncio.shield(detach(self._reconfigure(plans)))

    async def _reconfigure(self, plans: dict[Host, tuple[Spec, Any]]) -> None:
        async with self._replacing:
            await self._each(reverse(dependencies(self, plans)), Supervisor.take_down_to_replace)
            await self.env.commits.settled()
            for host, (spec, state) in plans.items():
                if supervisor := self._supervisors.get(host):
                    supervisor.reconfigure(spec, state)
        faults: list[Fault] = []
        await self._each(dependencies(self, plans), lambda supervisor: supervisor.launch(faults))
        if faults:
            raise faults[0]

    async def drop(self, name: str) -> None:
        host = self.host(name)
        if host.name in self.permanent:
            raise Refused(f"{host.name} is part of the node, and cannot be dropped")
        await self.stop_hosts([host], forget=True)

    async def stop_hosts(self, hosts: Iterable[Host], *, forget: bool = False) -> None:
        """Each before its partners, even if the caller cancels. `forget` drops stored state."""
        order = reverse(dependencies(self, hosts))
        await asyncio.shield(detach(self._each(order, lambda supervisor: supervisor.stop(forget))))

    def make_safe(self) -> None:
        """Put every output in its safe state for good. Safe from any thread."""
        self.safety.close()
        self.safety.make_safe()

    async def stop(self) -> None:
        """Halt everything, then stop the services, in a bounded time."""
        self.safety.close()
        self.safety.halt("the node is stopping")
        self._time_limit.finish_within(_SHUTDOWN_STEPS * self.limits.stop_seconds)
        # Unlisted ones carry the others' last notifications, and built-in ones report on them.
        hosts = self.hosts.values()
        await self.stop_hosts(h for h in hosts if h.spec.listed and h.name not in self.permanent)
        await self.stop_hosts(hosts)
        self.intents.close()
        await self.env.commits.settled()
        while self._clients:
            await self._clients.popitem()[1].close()
        if self.watchdog is not None:
            self.watchdog.close()


class NodeService(Service[S]):
    """A service that is part of the runtime, and so may use its node and its host."""

    @property
    def _node(self) -> Node:
        return cast(Node, cast(Instance, self._dssp_runtime).router)

    @property
    def _host(self) -> Host:
        return cast(Instance, self._dssp_runtime).host

    @property
    def _transaction(self) -> Transaction:
        """Of the handler that is running."""
        return cast(Transaction, current.get())
