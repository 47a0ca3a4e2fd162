"""The commands that read: ls, get, lookup and watch."""

import contextlib
from collections.abc import AsyncIterator
from typing import Any, cast

import click

from ..core.events.event import Event
from ..core.model.faults import UnknownEntry
from ..core.model.pointer import format_pointer
from . import text
from .arguments import pairs, parse_path
from .field_types import schema_at
from .remote import Remote, Seconds, until_stopped, with_remote


@click.command()
@click.option("--contract", help="Only those of this identifier or registered name.")
@click.option("--label", "labels", multiple=True, metavar="KEY=VALUE", help="Only those with it.")
@click.option("--node", metavar="NAME", help="Only those on this node of the fleet.")
@click.option("--status", help="Only those that are, for example, failed.")
@with_remote
async def ls(remote: Remote, labels: tuple[str, ...], **conditions: str | None) -> None:
    """List the services of a node and its fleet."""
    query = {**conditions, "labels": dict(pairs(labels, "--label KEY=VALUE"))}
    found = await remote.call("directory", "Find", query)
    remote.show(found, lambda: _service_table(found["services"]))


def _service_table(services: dict[str, Any]) -> str:
    if not services:
        click.echo("No service matches.", err=True)
        return ""
    # Where there is one node, every URL is that node's plus the name.
    fleet = len({entry["node"] for entry in services.values()}) > 1
    rows = [["SERVICE", "STATUS", "NODE", "URL", "CONTRACT", "NOTES"]]
    for name, entry in services.items():
        where = [entry["node"], entry["service"]] if fleet else ["", ""]
        rest = map(text.printable, [*where, entry["contract"], _notes(entry)])
        rows.append([text.printable(name), text.status_text(entry["status"]), *rest])
    return text.table(rows)


def _notes(entry: dict[str, Any]) -> str:
    notes = [
        entry["stand_in"] and "stand-in",
        *(f"{key}={value}" for key, value in entry["labels"].items()),
        entry["restarts"] and f"restarts: {entry['restarts']}",
        entry["last_error"],
    ]
    return ", ".join(filter(None, notes))


@click.command()
@click.argument("service")
@click.argument("path", default="")
@click.option("--xpath", help="Print what matches this XPath instead.")
@with_remote
async def get(remote: Remote, service: str, path: str, xpath: str | None) -> None:
    """Print a service's state, or the part at PATH.

    \b
    dssp get odometry
    dssp get drive left_wheel.wheel_speed
    """
    if xpath is not None:
        if path:
            raise click.UsageError("give PATH or --xpath, not both")
        matches = await remote.call(service, "Select", {"xpath": xpath})
        remote.show(matches, lambda: "\n".join(map(text.tree, matches)))
        return
    keys = parse_path(path)
    value = await _part(remote, service, format_pointer(keys))
    schema = {} if remote.as_json else await remote.schema(service)
    remote.show(value, lambda: text.tree(value, schema_at(schema, keys)))


async def _part(remote: Remote, service: str, pointer: str) -> Any:
    if not pointer:
        return await remote.call(service, "Get")
    matches = await remote.call(service, "Select", {"path": pointer})
    if not matches:
        raise UnknownEntry(f"the state of {service} holds nothing here", path=pointer)
    return matches[0]


@click.command()
@click.argument("service")
@with_remote
async def lookup(remote: Remote, service: str) -> None:
    """Print a service's URL, contract and partners."""
    info = await remote.call(service, "Lookup")
    shown = ("service", "contract", "stand_in", "aliases", "partners")
    remote.show(info, lambda: text.tree({key: info[key] for key in shown if info.get(key)}))


@click.command()
@click.argument("service")
@click.argument("path", default="")
@click.option("--xpath", help="Only while this XPath matches.")
@click.option("--message", "messages", multiple=True, help="Only changes made by this message.")
@click.option(
    "--kind",
    "kinds",
    multiple=True,
    type=click.Choice(["changed", "created", "deleted"]),
    help="Only this kind of change.",
)
@click.option("--deadband", type=click.FloatRange(min=0), help="Skip smaller moves of numbers.")
@click.option("--min-interval", type=Seconds(), help="Merge changes that come closer together.")
@click.option("--latest", is_flag=True, help="Merge changes when the output falls behind.")
@click.option("--count", type=click.IntRange(min=1), help="End after this many notifications.")
@click.option("--for", "duration", type=Seconds(), help="End after this long.")
@with_remote
async def watch(remote: Remote, service: str, path: str, **options: Any) -> None:
    """Print a service's state, then each change to it or to the part at PATH.

    \b
    dssp watch drive
    dssp watch odometry x --deadband 0.1 --json
    """
    options["path"] = format_pointer(parse_path(path))
    await until_stopped(_print_events(remote, service, {k: v for k, v in options.items() if v}))


async def _print_events(remote: Remote, service: str, options: dict[str, Any]) -> None:
    # A subscription waits for a node that is down, but someone who has just typed wants to know.
    await remote.call(service, "Lookup")
    with contextlib.closing(remote.service(service).watch(**options)) as events:
        async for event in cast(AsyncIterator[Event[Any]], events):  # with its wire form
            remote.show(event.document(), lambda: text.event_line(event))  # noqa: B023
    if events.ended == "dropped":
        click.echo(f"{service} has ended.", err=True)
