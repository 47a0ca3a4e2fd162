"""What the client commands share: their options, and the connection to a running node."""

import asyncio
import contextlib
import functools
import os
import signal
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlsplit

import click

from ..codec import json
from ..core.model.faults import Fault, InvalidValue, Unauthorized, Unreachable
from ..core.node.node import Node
from ..core.service.contract import ServiceType
from ..core.service.partner import Partner
from ..core.service.spec import check_name
from . import STOP_SIGNALS, run_async
from .text import printable

_PEM_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


class Seconds(click.FloatRange):
    """Above 0 and finite. A plain range lets NaN through."""

    name = "seconds"

    def __init__(self) -> None:
        super().__init__(min=0, min_open=True)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        seconds = super().convert(value, param, ctx)
        if not seconds < float("inf"):
            self.fail(f"{value} is not a number of seconds.", param, ctx)
        return seconds


class Remote:
    """A running node, as a command's options describe it."""

    def __init__(
        self, url: str, as_json: bool, timeout: float | None, tls_files: list[Any]
    ) -> None:
        from ..access import Tls
        from ..transport.http.client import HttpEndpoint  # `dssp --help` need not wait for aiohttp

        self.url = url
        self.as_json = as_json
        self.timeout = timeout
        self._node = Node("client")
        tls = Tls(*tls_files).client_context() if any(tls_files) else None
        endpoint = functools.partial(HttpEndpoint, tls=tls)
        self._node.schemes.update(dict.fromkeys(("http", "https"), endpoint))

    def url_of(self, service: str) -> str:
        """A service is given by its name on the node, or by its own URL."""
        if "://" in service:
            return _checked_url(service)
        name = service.strip("/")
        try:
            check_name(name)
        except InvalidValue as fault:
            raise click.UsageError(str(fault)) from None
        return self.url + quote(name)

    def service(self, service: str, kind: ServiceType | None = None) -> Partner[Any]:
        return self._node.partner(self.url_of(service), kind)

    async def call(self, service: str, message: str, body: Any = None) -> Any:
        return await self.service(service).call(message, body, timeout=self.timeout)

    async def schema(self, service: str) -> dict[str, Any]:
        endpoint: Any = self._node.endpoint(self.url_of(service))
        try:
            schema: dict[str, Any] = await asyncio.wait_for(endpoint.schema(), self.timeout)
        except TimeoutError:
            raise Unreachable(f"{endpoint.url} did not answer within {self.timeout:g} s") from None
        return schema

    def show(self, value: Any, text: Callable[[], str]) -> None:
        """Print `value` as one line of JSON, or else whatever `text` gives."""
        if output := json.encode(value) if self.as_json else text():
            click.echo(output)

    async def close(self) -> None:
        await self._node.stop()


def _checked_url(url: str) -> str:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.username is not None:
            raise click.UsageError("a URL holds no credentials: put the token in DSSP_TOKEN")
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    raise click.UsageError(f"{url!r} is not a URL such as http://127.0.0.1:50000/")


def _node_url(url: str) -> str:
    """A node's URL ends at its port, so a page's address from the browser also names the node."""
    parts = urlsplit(_checked_url(url if "://" in url else f"http://{url}"))
    return f"{parts.scheme}://{parts.netloc}/"


_OPTIONS = [
    click.option(
        "--url",
        envvar="DSSP_URL",
        default="http://127.0.0.1:50000/",
        metavar="NODE",
        help="The node.  [default: $DSSP_URL, or http://127.0.0.1:50000/]",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print JSON, one value a line."),
    click.option(
        "--timeout",
        type=Seconds(),
        help="How long to wait for a reply.  [default: until nothing has arrived for 10 s]",
    ),
    click.option("--tls-ca", envvar="DSSP_CA", type=_PEM_FILE, help="The authority to trust."),
    click.option("--tls-cert", envvar="DSSP_CERT", type=_PEM_FILE, help="A client certificate."),
    click.option("--tls-key", envvar="DSSP_KEY", type=_PEM_FILE, help="That certificate's key."),
]


def with_remote(work: Callable[..., Coroutine[Any, Any, None]]) -> Callable[..., None]:
    """Turn a coroutine into a command with these options. Its first argument is the `Remote`."""

    async def connected(url: str, as_json: bool, timeout: float | None, **arguments: Any) -> None:
        tls_files = [arguments.pop(f"tls_{name}") for name in ("cert", "key", "ca")]
        remote = Remote(_node_url(url), as_json, timeout, tls_files)
        try:
            await work(remote, **arguments)
        except UnicodeEncodeError as error:
            raise _not_text(error) from None
        except Fault as fault:
            if isinstance(fault.__cause__, UnicodeEncodeError):
                raise _not_text(fault.__cause__) from None
            if not as_json:
                raise click.ClickException(_explain(fault)) from None
            click.echo(json.encode(fault.to_json()), err=True)
            raise click.exceptions.Exit(1) from None
        finally:
            await remote.close()

    @functools.wraps(work)
    def command(**arguments: Any) -> None:
        run_async(connected(**arguments))

    for option in reversed(_OPTIONS):
        option(command)
    return command


def _not_text(error: UnicodeEncodeError) -> click.UsageError:
    """Python passes on an argument's bytes that are not UTF-8 as lone surrogates."""
    return click.UsageError(f"{error.object[:80]!a} is not {error.encoding}")


def _explain(fault: Fault) -> str:
    advice = ""
    if isinstance(fault, Unauthorized):
        advice = "Check DSSP_TOKEN." if os.environ.get("DSSP_TOKEN") else "Set DSSP_TOKEN."
    elif isinstance(fault, Unreachable) and fault.maybe_applied:
        advice = "The request may have been applied."
    return printable(f"{str(fault).rstrip('.')}. {advice}" if advice else str(fault))


async def until_stopped(work: Coroutine[Any, Any, Any], seconds: float | None = None) -> None:
    """Run `work` until it ends, the time is up or a signal comes. Each counts as success.

    It is cancelled once, not by a cancel scope, so that its clean-up can still send a `Halt`.
    """
    loop = asyncio.get_running_loop()
    task = asyncio.create_task(work)

    def cancel(*_: object) -> None:
        loop.call_soon_threadsafe(task.cancel)

    earlier = {number: signal.signal(number, cancel) for number in STOP_SIGNALS}
    try:
        await asyncio.wait([task], timeout=seconds)
        task.cancel()
        await asyncio.wait([task])
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
    if not task.cancelled():
        task.result()
