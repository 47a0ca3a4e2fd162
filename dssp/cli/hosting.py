"""The life of a node in a process of its own: store, server, ready line, signals and shutdown."""

import asyncio
import contextlib
import gc
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import click

from dssp import console
from dssp.access import Access, stdio
from dssp.cli import failure_of, run_async
from dssp.cli.closing import close_access, close_store, stop_node
from dssp.cli.serving import Serving
from dssp.cli.signals import Signals
from dssp.cli.suspension import Suspension
from dssp.core.model.faults import Fault
from dssp.core.node.node import Node
from dssp.manifest.keys import MAIN_NODE
from dssp.system import start_node
from dssp.transport.http import serve

if TYPE_CHECKING:
    from dssp.store import SqliteStore


@dataclass(frozen=True)
class Listener:
    host: str = "127.0.0.1"
    port: int = 50000
    origins: tuple[str, ...] = ()
    hosts: tuple[str, ...] = ()


@dataclass(frozen=True)
class Hosted:
    """A node that is being served. What is put on `stack` ends after its services have stopped."""

    node: Node
    access: Access
    store: "SqliteStore | None"
    stack: contextlib.AsyncExitStack
    suspension: Suspension

    def ready(self) -> None:
        # What exists so far is long-lived, so garbage collections need not scan it again.
        gc.freeze()
        stdio.announce(f"ready: {self.node.url}")


Work = Callable[[Hosted], Coroutine[Any, Any, None]]


def host_node(
    work: Work,
    serving: Serving,
    listener: Listener,
    name: str | None = None,
    urls: Iterable[str] = (),
) -> None:
    """Serve a node until `work` returns or fails, or a signal cancels it.

    A node of a fleet has a `name`, which its log lines carry.
    """
    serving.start_logging(node=name)
    console.preload()
    if status := run_async(_until_stopped(work, serving, listener, name or MAIN_NODE, urls)):
        raise click.exceptions.Exit(status)


async def _until_stopped(
    work: Work, serving: Serving, listener: Listener, name: str, urls: Iterable[str]
) -> int:
    signals, status = Signals(), 1
    try:
        async with contextlib.AsyncExitStack() as stack:
            access = serving.access(urls)
            stack.push_async_callback(close_access, access)
            if (store := serving.open_store()) is not None:
                stack.push_async_callback(close_store, store)
            node = await start_node(name, limits=serving.limits, store=store)
            signals.protect(node)
            try:
                server = await serve(node, access=access, **asdict(listener))
                stack.push_async_callback(server.close)
                hosted = Hosted(node, access, store, stack, signals.suspension)
                await _until_signal(work(hosted), signals, node.limits.stop_seconds)
            finally:
                await stop_node(node, store)
        status = 0
    except (Fault, OSError) as error:
        failure_of(error).show()  # Now, since a thread that hangs may keep us from returning.
    finally:
        signals.finished(status)
    return status


async def _until_signal(work: Coroutine[Any, Any, None], signals: Signals, patience: float) -> None:
    # Not in a task group, which would wait without limit for a service that hangs as it starts.
    working = asyncio.create_task(work)
    await asyncio.wait([working, signals.received], return_when=asyncio.FIRST_COMPLETED)
    if not signals.received.done():
        return working.result()
    working.cancel()
    await asyncio.wait([working], timeout=patience)
    if working.done() and not working.cancelled():
        working.exception()  # A start that fails because the node is stopping is no failure.
    return None
