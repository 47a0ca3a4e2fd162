"""The options of the commands that serve a node: address, storage, access, limits and logs."""

from __future__ import annotations

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from ipaddress import ip_network
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dssp.core.model.derive import record_of
from dssp.core.model.faults import Fault
from dssp.core.model.limits import Limits

if TYPE_CHECKING:
    from dssp.access import Access, Tls
    from dssp.store import SqliteStore

_FILE = click.Path(dir_okay=False, path_type=Path)

port_option = functools.partial(
    click.option,
    "--port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    help="50000 by default; 0 picks a free one.",
)
host_option = functools.partial(
    click.option, "--host", metavar="ADDRESS", help="Where to listen; 127.0.0.1 by default."
)
_OPTIONS = (
    click.option(
        "--store",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="DIR",
        help="Keep the emergency stop, and the services marked persist, here.",
    ),
    click.option("--access", "access_file", type=_FILE, help="Admit those `dssp token` listed."),
    click.option("--insecure", is_flag=True, help="Listen beyond loopback with no credentials."),
    click.option(
        "--allow",
        multiple=True,
        metavar="NETWORK",
        help="Admit only this address or network, such as 10.0.0.0/24. Repeatable.",
    ),
    click.option(
        "--allow-url",
        multiple=True,
        metavar="PREFIX",
        help="Let callers name subscribers and partners under this URL. Repeatable.",
    ),
    click.option("--read-only", is_flag=True, help="Refuse every write but the emergency stop."),
    click.option("--tls-cert", type=_FILE, help="Serve TLS with this PEM certificate."),
    click.option("--tls-key", type=_FILE, help="Its key, if that is in a file of its own."),
    click.option("--tls-ca", type=_FILE, help="Demand client certificates from this authority."),
    click.option("--audit", type=_FILE, help="Append every change and refusal to this file."),
    click.option("--limit", multiple=True, metavar="NAME=VALUE", help="Set a limit. Repeatable."),
    click.option("--log-format", type=click.Choice(["text", "json"]), default="text"),
    click.option(
        "--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info"
    ),
)


@dataclasses.dataclass(frozen=True)
class Serving:
    """The values of these options."""

    store: Path | None
    access_file: Path | None
    insecure: bool
    allow: tuple[str, ...]
    allow_url: tuple[str, ...]
    read_only: bool
    tls_cert: Path | None
    tls_key: Path | None
    tls_ca: Path | None
    audit: Path | None
    limit: tuple[str, ...]
    log_format: str
    log_level: str

    def start_logging(self, node: str | None = None) -> None:
        from dssp.access.logs import start_logging

        start_logging(
            self.log_level, as_json=self.log_format == "json", secrets=_secrets(), node=node
        )

    @functools.cached_property
    def limits(self) -> Limits:
        try:
            limits: Limits = record_of(Limits).load(self._limit_values())
        except Fault as fault:
            raise click.UsageError(f"--limit {str(fault).removeprefix('/')}") from None
        return limits

    def _limit_values(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for setting in self.limit:
            name, _, text = setting.partition("=")
            try:
                number = float(text)
            except ValueError:
                raise click.UsageError(f"--limit {setting}: expected NAME=NUMBER") from None
            values[name.strip().replace("-", "_")] = int(number) if number.is_integer() else number
        return values

    def access(self, named_urls: Iterable[str]) -> Access:
        """The access rules, given the URLs that the manifest names. Close them after the node."""
        from dssp.access import Access, Audit, Credentials, UrlPolicy

        credentials = None
        if self.access_file is not None:
            credentials = Credentials(self.access_file)
            credentials.load()
        try:
            allow = [ip_network(text, strict=False) for text in self.allow]
        except ValueError as error:
            raise click.UsageError(f"--allow: {error}") from None
        return Access(
            token=next(iter(_secrets()), None),
            credentials=credentials,
            insecure=self.insecure,
            allow=allow,
            read_only=self.read_only,
            request_rate=self._limit_values().get("request_rate"),
            urls=UrlPolicy(named_urls, self.allow_url),
            tls=self._tls(),
            audit=Audit(self.audit, _secrets()),
        )

    def _tls(self) -> Tls | None:
        from dssp.access import Tls

        if self.tls_cert is None:
            if self.tls_key or self.tls_ca:
                raise click.UsageError("--tls-key and --tls-ca need --tls-cert")
            return None
        tls = Tls(self.tls_cert, self.tls_key, self.tls_ca)
        tls.server_context()  # A wrong file is reported now, before anything starts.
        return tls

    def open_store(self) -> SqliteStore | None:
        if self.store is None:
            return None
        from dssp.store import SqliteStore

        return SqliteStore(self.store)

    def arguments(self, node: str) -> list[str]:
        """The same options for a child process that runs `node`, with its own store and audit."""
        values = dataclasses.asdict(self)
        values["access"] = values.pop("access_file")
        values["store"] = self.store and self.store / "nodes" / node
        values["audit"] = self.audit and self.audit.with_stem(f"{self.audit.stem}-{node}")
        arguments = []
        for name, value in values.items():
            flag = "--" + name.replace("_", "-")
            for each in filter(None, value if isinstance(value, tuple) else [value]):
                arguments.append(flag if each is True else f"{flag}={each}")
        return arguments


def _secrets() -> list[str]:
    token = os.environ.get("DSSP_TOKEN", "").strip()
    return [token] if token else []


def serving_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add these options to a command, which receives them as one argument, `serving`."""

    @functools.wraps(command)
    def gathered(**values: Any) -> Any:
        from dssp.access.stdio import queue_output

        queue_output()  # Before the command checks its manifests, which imports users' modules.
        ours = {field.name: values.pop(field.name) for field in dataclasses.fields(Serving)}
        return command(serving=Serving(**ours), **values)

    decorated: Callable[..., Any] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated
