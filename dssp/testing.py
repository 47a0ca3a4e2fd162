"""Start services in a test, on a clock that the test moves.

async with dssp.testing.start("rover") as bench:
    await bench["drive"].send(DriveDistance(distance=0.5, power=0.5))
    await bench.advance(3)
    assert (await bench["odometry"].get()).x > 0.4
"""

import asyncio
import contextlib
import dataclasses
import functools
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

from .core.model.clock import Clock
from .core.model.faults import UnknownContract, suggest
from .core.node.node import Node
from .core.node.route import Route
from .core.node.virtual_clock import VirtualClock
from .core.service import registry
from .core.service.contract import ServiceType, service_type
from .core.service.endpoint import Endpoint
from .core.service.partner import Partner
from .core.service.service import Service
from .core.service.spec import Spec
from .system import start_node
from .system.constructor import link

__all__ = ["Bench", "start", "use"]

T = TypeVar("T")
C = TypeVar("C", bound=Service[Any])
_PATIENCE = 60.0


def use(
    implementation: str | type[Service[Any]],
    *,
    state: Any = None,
    partners: Mapping[str, str | Sequence[str]] | None = None,
    aliases: Sequence[str] = (),
    labels: Mapping[str, str] | None = None,
) -> Spec:
    """One service for `start`: a class or a registered name, with what a manifest would give it."""
    if isinstance(implementation, str):
        if implementation not in registry.installed():
            hint = suggest(implementation, registry.installed())
            raise UnknownContract(f'nothing is registered as "{implementation}"{hint}')
        implementation = registry.load(implementation)
    return Spec("", implementation, state, partners or {}, aliases=aliases, labels=labels or {})


async def _drive(clock: Clock, work: Awaitable[T], seconds: float) -> "asyncio.Future[T]":
    """Let up to `seconds` pass while the work is not done."""
    task = asyncio.ensure_future(work)
    try:
        if isinstance(clock, VirtualClock):
            await clock.advance(seconds, task)
        else:
            await asyncio.wait([task], timeout=seconds)
    except BaseException:
        task.cancel()
        raise
    return task


class _Waiting(Partner[Any]):
    """A partner for test code: while the test waits for a state, virtual time passes."""

    async def until(
        self, condition: Callable[[Any], object], *, timeout: float | None = None
    ) -> Any:
        seconds = _PATIENCE if timeout is None else timeout
        task = await _drive(self._route.clock, super().until(condition), seconds)
        if not task.done():
            task.cancel()
            state = await self.get()
            raise TimeoutError(f"{self.name} did not meet the condition in {seconds:g} s: {state}")
        return task.result()


class Bench:
    """The running services. `bench["drive"]` is a Partner."""

    def __init__(self, node: Node) -> None:
        self._node = node

    @property
    def clock(self) -> Clock:
        return self._node.clock

    @property
    def url(self) -> str:
        """Where the node is served, if `start` was given `serve=True`."""
        return self._node.url

    def __getitem__(self, name: str) -> Partner[Any]:
        self._node.endpoint(name)
        return _Waiting(Route(self._node, name, None))

    def partner(self, name: str, contract: type[C]) -> Partner[C]:
        """The same as `bench[name]`, with its type."""
        return _Waiting(Route(self._node, name, service_type(contract)))

    async def advance(self, seconds: float) -> None:
        """Let time pass. `advance(0)` lets everything that is due happen."""
        clock = self.clock
        await (clock.advance(seconds) if isinstance(clock, VirtualClock) else clock.sleep(seconds))

    async def run(self, work: Awaitable[T], *, timeout: float = _PATIENCE) -> T:
        """Await something that takes time, such as a request whose handler sleeps."""
        task = await _drive(self.clock, work, timeout)
        if not task.done():
            task.cancel()
            raise TimeoutError(f"not done after {timeout:g} s")
        return task.result()


def _reach(node: Node, url: str, kind: ServiceType | None) -> Endpoint:
    from .transport.soap.endpoint import SoapEndpoint  # only tests that use it pay for the import

    return SoapEndpoint(node, url, kind)


def _specs(node: Node, services: Mapping[str, Any]) -> list[Spec]:
    """Name the services, and link each required partner that has one candidate."""
    specs = [
        dataclasses.replace(given if isinstance(given, Spec) else use(given), name=name)
        for name, given in services.items()
    ]
    kinds = {spec.name: service_type(spec.cls) for spec in specs}
    names = {alias: spec.name for spec in specs for alias in spec.aliases}

    def linked(spec: Spec) -> Spec:
        given = {
            role: [names.get(name, name) for name in ([to] if isinstance(to, str) else to)]
            for role, to in spec.partners.items()
        }
        return dataclasses.replace(spec, partners=link(node, kinds[spec.name], given, kinds))

    return list(map(linked, specs))


@contextlib.asynccontextmanager
async def start(
    *manifests: str | os.PathLike[str],
    services: Mapping[str, Any] | None = None,
    settings: Sequence[str] = (),
    real_time: bool = False,
    serve: bool = False,
) -> AsyncIterator[Bench]:
    """Run manifests and services for a block.

    manifests  Files, or bundled names such as "rover". `settings` are as for `--set`.
    services   By name: a class, a registered name, or `use(...)`. They start after the manifests.
    real_time  For real devices, whose threads do not wait for a virtual clock.
    serve      Also serve HTTP and SOAP on a free loopback port, at `bench.url`.
    """
    async with contextlib.AsyncExitStack() as stack:
        clock = None if real_time else VirtualClock()
        node = await start_node(clock=clock)
        node.schemes.update(dict.fromkeys(("http", "https"), functools.partial(_reach, node)))
        if serve:
            from .transport.http import server

            stack.push_async_callback((await server.serve(node, host="127.0.0.1", port=0)).close)
        stack.push_async_callback(node.stop)
        with clock.letting_services_start() if clock else contextlib.nullcontext():
            if manifests:
                from . import manifest

                plan = manifest.load([os.fspath(source) for source in manifests], sets=settings)
                await manifest.launch(node, plan)
            specs = _specs(node, services or {})
            node.classes.update({service_type(spec.cls).contract: spec.cls for spec in specs})
            await node.start(specs)
        await asyncio.sleep(0)
        yield Bench(node)
