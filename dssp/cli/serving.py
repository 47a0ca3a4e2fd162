"""The options of the commands that serve a node: address, storage, access, limits and logs."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dssp.cli import FILE
from dssp.core.model.derive import record_of
from dssp.core.model.faults import Fault
from dssp.core.model.limits import Limits

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 50000

port_option = click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    help="50000 by default; 0 picks a free one.",
)
host_option = click.option(
    "--host", metavar="ADDRESS", help="Where to listen; 127.0.0.1 by default."
)
_OPTIONS = (
    click.option(
        "--store",
        type=click.Path(file_okay=False, path_type=Path),
        metavar="DIR",
        help="Keep the emergency stop, and the services marked persist, here.",
    ),
    click.option("--access", "access_file", type=FILE, help="Admit those `dssp token` listed."),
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
    click.option("--tls-cert", type=FILE, help="Serve TLS with this PEM certificate."),
    click.option("--tls-key", type=FILE, help="Its key, if that is in a file of its own."),
    click.option("--tls-ca", type=FILE, help="Demand client certificates from this authority."),
    click.option("--audit", type=FILE, help="Append every change and refusal to this file."),
    click.option("--limit", multiple=True, metavar="NAME=VALUE", help="Set a limit. Repeatable."),
    click.option("--log-format", type=click.Choice(["text", "json"]), default="text"),
    click.option(
        "--log-level", type=click.Choice(["debug", "info", "warning", "error"]), default="info"
    ),
)


@dataclasses.dataclass(frozen=True)
class Serving:
    """The values of these options."""

    host: str | None
    port: int | None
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
    allow_origin: tuple[str, ...] = ()  # only `dssp run` has these two
    allow_host: tuple[str, ...] = ()

    @property
    def limits(self) -> Limits:
        try:
            limits: Limits = record_of(Limits).load(self.limit_values())
        except Fault as fault:
            raise click.UsageError(f"--limit {str(fault).removeprefix('/')}") from None
        return limits

    def limit_values(self) -> dict[str, float]:
        values: dict[str, float] = {}
        for setting in self.limit:
            name, _, text = setting.partition("=")
            try:
                number = float(text)
            except ValueError:
                raise click.UsageError(f"--limit {setting}: expected NAME=NUMBER") from None
            values[name.strip().replace("-", "_")] = int(number) if number.is_integer() else number
        return values

    def arguments(self, node: str, host: str | None) -> list[str]:
        """The same options for a child process that runs `node`, with its own store and audit.

        `host` is the one that the manifest gives it. Its supervisor chooses its port.
        """
        values = dataclasses.asdict(self)
        values["host"], values["port"] = host or self.host or DEFAULT_HOST, None
        values["access"] = values.pop("access_file")
        values["store"] = self.store and self.store / "nodes" / node
        values["audit"] = self.audit and self.audit.with_stem(f"{self.audit.stem}-{node}")
        arguments = []
        for name, value in values.items():
            flag = "--" + name.replace("_", "-")
            for each in value if isinstance(value, tuple) else filter(None, [value]):
                arguments.append(flag if each is True else f"{flag}={each}")
        return arguments


def serving_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add these options to a command, which receives them as one argument, `serving`."""

    @functools.wraps(command)
    def gathered(**values: Any) -> Any:
        from dssp.access.stdio import queue_output

        queue_output()  # Before the command checks its manifests, which imports users' modules.
        names = {field.name for field in dataclasses.fields(Serving)}
        ours = {name: values.pop(name) for name in names & values.keys()}
        return command(serving=Serving(**ours), **values)

    for option in reversed(_OPTIONS):
        option(gathered)
    return gathered
