"""The ``dssp`` command.

A subcommand's module is imported only when it is named, so that ``dssp estop`` does not wait for a
web server or a physics engine to load. Client commands (`read`, `write`, `record`) reach a node
through `remote`. Those that serve one (`run`, `replay`) take their options from `serving` and run
it in `hosting`, which `signals` and `closing` stop safely.

Exit status: 0 for success, 1 for a failure, 2 for wrong usage. A command fails by raising
`click.ClickException`, a `dssp.Fault` or an `OSError`; each becomes one line on standard error.
"""

import asyncio
import difflib
import importlib
import signal
from collections.abc import Coroutine
from pathlib import Path
from typing import Any, TypeVar

import click

from dssp import Fault

_T = TypeVar("_T")

FILE = click.Path(dir_okay=False, path_type=Path)
STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]

# Heading -> module of dssp.cli -> its commands.
_SECTIONS = {
    "Run a robot": {"run": ["run"], "check": ["check"]},
    "Talk to a running node": {
        "read": ["ls", "get", "lookup", "watch"],
        "write": ["call", "set", "create", "drop", "estop"],
        "record": ["record"],
        "replay": ["replay"],
    },
    "Write services and manifests": {
        "new": ["new"],
        "implementations": ["implementations"],
        "devices": ["devices"],
        "manifests": ["graph", "convert", "schema"],
    },
    "Operate a node": {"token": ["token"], "store": ["store"]},
}
_COMMANDS = {
    name: module for each in _SECTIONS.values() for module, names in each.items() for name in names
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            return _import_command(cmd_name)
        near = difflib.get_close_matches(cmd_name, _COMMANDS, n=1)
        if near and not ctx.resilient_parsing:
            ctx.fail(f"No such command {cmd_name!r}. Did you mean {near[0]!r}?")
        return None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        limit = formatter.width - width - 6
        for heading, modules in _SECTIONS.items():
            names = [name for name, module in _COMMANDS.items() if module in modules]
            rows = [(n.ljust(width), _import_command(n).get_short_help_str(limit)) for n in names]
            with formatter.section(heading):
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # `dssp watch | head`: click ends that quietly
            raise
        except (Fault, OSError) as error:
            raise failure_of(error) from error


def _import_command(name: str) -> click.Command:
    members = vars(importlib.import_module(f"{__name__}.{_COMMANDS[name]}")).values()
    return next(each for each in members if isinstance(each, click.Command) and each.name == name)


def failure_of(error: Exception) -> click.ClickException:
    if isinstance(error, OSError) and error.strerror:
        where = f"{error.filename}: " if error.filename else ""
        return click.ClickException(where + error.strerror)
    return click.ClickException(str(error) or type(error).__name__)


def run_async(work: Coroutine[Any, Any, _T]) -> _T:
    """Run a command's coroutine, on uvloop where it is installed."""
    try:
        import uvloop
    except ImportError:
        return asyncio.run(work)
    return uvloop.run(work)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="dssp-runtime", prog_name="dssp")
def main() -> None:
    """Compose robots and devices from services that speak DSSP/1.0.

    Start with `dssp run rover`.
    """
