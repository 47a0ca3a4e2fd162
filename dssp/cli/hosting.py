"""The life of a node in a process of its own: store, server, ready line, signals and shutdown."""

import asyncio
import contextlib
import gc
import os
from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass
from ipaddress import ip_network
from typing import TYPE_CHECKING, Any

import click

from dssp import console
from dssp.access import Access, Audit, Credentials, Tls, UrlPolicy, stdio
from dssp.access.logs import start_logging
from dssp.cli import failure_of, run_async
from dssp.cli.closing import close_access, close_store, stop_node
from dssp.cli.serving import DEFAULT_HOST, DEFAULT_PORT, Serving
from dssp.cli.signals import Signals
from dssp.core.model.faults import Fault
from dssp.core.node.node import Node
from dssp.manifest.keys import MAIN_NODE
from dssp.system import start_node
from dssp.transport.http.server import serve

if TYPE_CHECKING:
    from dssp.store import SqliteStore


@dataclass(frozen=True)
class Hosted:
    """A node that is being served. What is put on `stack` ends after its services have stopped."""

    node: Node
    access: Access
    store: "SqliteStore | None"
    stack: contextlib.AsyncExitStack
    signals: Signals

    def ready(self) -> None:
        # What exists so far is long-lived, so garbage collections need not scan it again.
        gc.freeze()
        stdio.announce(f"ready: {self.node.url}")


Work = Callable[[Hosted], Coroutine[Any, Any, None]]


def host_node(
    work: Work, serving: Serving, name: str | None = None, urls: Iterable[str] = ()
) -> None:
    """Serve a node until `work` returns or fails, or a signal cancels it.

    A node of a fleet has a `name`, which its log lines carry. `urls` are those in its manifest.
    """
    as_json = serving.log_format == "json"
    start_logging(serving.log_level, as_json=as_json, secrets=_secrets(), node=name)
    console.preload()
    if status := run_async(_until_stopped(work, serving, name or MAIN_NODE, urls)):
        raise click.exceptions.Exit(status)


async def _until_stopped(work: Work, serving: Serving, name: str, urls: Iterable[str]) -> int:
    signals, status = Signals(), 1
    try:
        async with contextlib.AsyncExitStack() as stack:
            access, store = _access(serving, urls), None
            stack.push_async_callback(close_access, access)
            if serving.store is not None:
                from dssp.store import SqliteStore

                store = SqliteStore(serving.store)
                stack.push_async_callback(close_store, store)
            node = await start_node(name, limits=serving.limits, store=store)
            signals.protect(node)
            try:
                server = await serve(
                    node,
                    host=DEFAULT_HOST if serving.host is None else serving.host,
                    port=DEFAULT_PORT if serving.port is None else serving.port,
                    access=access,
                    origins=serving.allow_origin,
                    hosts=serving.allow_host,
                )
                stack.push_async_callback(server.close)
                hosted = Hosted(node, access, store, stack, signals)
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


def _access(serving: Serving, named_urls: Iterable[str]) -> Access:
    credentials = None
    if serving.access_file is not None:
        credentials = Credentials(serving.access_file)
        credentials.load()
    try:
        allow = [ip_network(text, strict=False) for text in serving.allow]
    except ValueError as error:
        raise click.UsageError(f"--allow: {error}") from None
    return Access(
        token=next(iter(_secrets()), None),
        credentials=credentials,
        insecure=serving.insecure,
        allow=allow,
        read_only=serving.read_only,
        request_rate=serving.limit_values().get("request_rate"),
        urls=UrlPolicy(named_urls, serving.allow_url),
        tls=_tls(serving),
        audit=Audit(serving.audit, _secrets()),
    )


def _tls(serving: Serving) -> Tls | None:
    if serving.tls_cert is None:
        if serving.tls_key or serving.tls_ca:
            raise click.UsageError("--tls-key and --tls-ca need --tls-cert")
        return None
    tls = Tls(serving.tls_cert, serving.tls_key, serving.tls_ca)
    tls.server_context()  # A wrong file is reported now, before anything starts.
    return tls


def _secrets() -> list[str]:
    token = os.environ.get("DSSP_TOKEN", "").strip()
    return [token] if token else []
