"""The commands that change things: call, set, create, drop and estop."""

import asyncio
import base64
import contextlib
import os
import sys
from pathlib import Path as File
from typing import Any, cast

import click

from ..core.model.control import Halt
from ..core.model.faults import Fault, MessageNotSupported, suggest
from ..core.model.generic import Named
from ..core.model.messages import Command
from ..core.model.pointer import Path, format_pointer
from . import FILE, text
from .arguments import assignments, body_of, is_json_body, json_body, pairs
from .remote import Remote, Seconds, until_stopped, with_remote

_PERIOD = 0.1


@click.command()
@click.argument("service")
@click.argument("message", required=False)
@click.argument("body", nargs=-1)
@click.option("--repeat", is_flag=True, help="Keep a command in force until Ctrl-C, then stop.")
@click.option("--for", "seconds", type=Seconds(), help="Keep it in force this long, then stop.")
@click.option("--lease", type=int, metavar="PRIORITY", help="Hold the actuator's lease meanwhile.")
@click.option("-o", "--output", type=FILE, help="Save a reply that is a picture or a file.")
@with_remote
async def call(
    remote: Remote,
    service: str,
    message: str | None,
    body: tuple[str, ...],
    repeat: bool,
    seconds: float | None,
    lease: int | None,
    output: File | None,
) -> None:
    """Send a message, or list a service's messages.

    BODY is FIELD=VALUE..., a JSON object, @FILE, or - for standard input.

    \b
    dssp call drive
    dssp call drive RotateDegrees degrees=90
    dssp call drive SetDrivePower left_wheel_power=0.5 right_wheel_power=0.5 --for 2 --lease 10
    dssp call batch Apply @requests.json
    """
    messages = (await remote.schema(service))["messages"]
    if message is None:
        remote.show(messages, lambda: text.message_list(messages))
        return
    if message not in messages:
        hint = suggest(message, messages)
        raise MessageNotSupported(f'{service} has no message "{message}"{hint}')
    about = messages[message]
    request = Named(message, body_of(body, about["request"]))
    if output and not about["media"]:
        raise click.UsageError(f"the reply to {message} is no file; redirect --json instead")
    if repeat or seconds is not None or lease is not None:
        _check_keepable(message, about["kind"], repeat)
        await until_stopped(_keep_in_force(remote, service, request, about["kind"], seconds, lease))
        return
    reply = await remote.call(service, *request)
    if about["media"] and (output or not remote.as_json):
        _save(reply, output)
    else:
        remote.show(reply, lambda: "" if reply is None else text.tree(reply, about["reply"]))
    if about["kind"] == "command" and sys.stderr.isatty():
        click.echo(
            text.dim("This command lapses unless repeated: see --repeat and --for."), err=True
        )


def _check_keepable(message: str, kind: str, repeat: bool) -> None:
    if kind not in ("command", "move"):
        raise click.UsageError(
            f"--repeat, --for and --lease are for commands to an actuator, not {message}"
        )
    if repeat and kind == "move":
        raise click.UsageError(f"{message} runs to its end by itself; --repeat would restart it")


async def _keep_in_force(
    remote: Remote,
    service: str,
    request: Named,
    kind: str,
    seconds: float | None,
    priority: int | None,
) -> None:
    """Keep a command or a move in force. However this ends, the actuator is told to stop."""
    actuator = remote.service(service)
    async with contextlib.AsyncExitStack() as stack:
        if priority is not None:
            lease = actuator.lease(priority, holder=f"dssp call {os.getpid()}")
            actuator = await stack.enter_async_context(lease)
        if kind == "command":
            timeout = (await remote.call(service, "Get"))["command_timeout"]
            period = min(_PERIOD, timeout / 4 or _PERIOD)
            await stack.enter_async_context(actuator.repeat(cast(Command, request), period=period))
        else:
            await actuator.call(*request)
            stack.push_async_callback(actuator.send, Halt())
        click.echo(f"{request.name} is in force. Ctrl-C stops {service}.", err=True)
        await (asyncio.Future() if seconds is None else asyncio.sleep(seconds))


def _save(media: dict[str, str], output: File | None) -> None:
    data = base64.b64decode(media["data"])
    if output:
        output.write_bytes(data)
    elif not sys.stdout.isatty():
        click.echo(data, nl=False)
    elif media["content_type"].startswith("text/"):
        click.echo("\n".join(map(text.printable, data.decode(errors="replace").splitlines())))
    else:
        kind = text.printable(media["content_type"])
        raise click.UsageError(f"the reply is {kind}: save it with --output")


@click.command("set")
@click.argument("service")
@click.argument("fields", nargs=-1, required=True)
@with_remote
async def set_(remote: Remote, service: str, fields: tuple[str, ...]) -> None:
    """Write fields of a service's state: all of them, or none.

    FIELDS is FIELD=VALUE..., a JSON object, @FILE, or - for standard input.

    \b
    dssp set drive command_timeout=1
    dssp set notes data.owner=Lab data.limits='{"speed": 2}'
    """
    if is_json_body(fields):
        await remote.call(service, "Update", json_body(fields[0]))
    else:
        values = assignments(fields, await remote.schema(service))
        operations = [await _operation(remote, service, *each) for each in values.items()]
        await remote.call(service, "Patch", {"operations": operations})
    remote.show(None, str)


async def _operation(remote: Remote, service: str, path: Path, value: Any) -> dict[str, Any]:
    pointer = format_pointer(path)
    # "add" sets a key whether or not it is there, but in a list it would insert.
    there = path[-1].isdigit() and await remote.call(service, "Select", {"path": pointer})
    return {"op": "replace" if there else "add", "path": pointer, "value": value}


@click.command()
@click.argument("contract")
@click.argument("name", required=False)
@click.option(
    "--partner",
    "partners",
    multiple=True,
    metavar="ROLE=SERVICE",
    help="Link a partner; repeat a role for a list.",
)
@click.option("--state-from", metavar="SERVICE", help="Start with this service's state.")
@click.option("--label", "labels", multiple=True, metavar="KEY=VALUE", help="Label it.")
@click.option("--persist", is_flag=True, help="Keep it in the node's store.")
@with_remote
async def create(
    remote: Remote,
    contract: str,
    name: str | None,
    partners: tuple[str, ...],
    state_from: str | None,
    labels: tuple[str, ...],
    persist: bool,
) -> None:
    """Start a service on a running node, and print its URL.

    CONTRACT is a registered name or a contract's identifier.

    \b
    dssp create document notes
    dssp create history past --partner source=odometry
    """
    roles: dict[str, Any] = {}
    for role, target in pairs(partners, "--partner ROLE=SERVICE"):
        roles.setdefault(role, []).append(target)
    request = {
        "contract": contract,
        "service": name,
        "partners": roles | ({"StateService": state_from} if state_from else {}),
        "labels": dict(pairs(labels, "--label KEY=VALUE")),
        "persist": persist,
    }
    created = await remote.call("constructor", "Create", request)
    remote.show(created, lambda: text.printable(created["service"]))


@click.command()
@click.argument("service")
@with_remote
async def drop(remote: Remote, service: str) -> None:
    """End a service."""
    remote.show(await remote.call(service, "Drop"), str)


@click.command()
@click.option("--release", is_flag=True, help="Allow commands again. Nothing resumes by itself.")
@click.option("--reason", default="dssp estop", help="Say why, for the log and the console.")
@with_remote
async def estop(remote: Remote, release: bool, reason: str) -> None:
    """Engage the emergency stop, or release it."""
    if release:
        await remote.call("estop", "Release")
        remote.show({"engaged": False}, lambda: "Emergency stop released.")
        return
    try:
        # Escaped, so that an odd character in the reason cannot get the stop refused.
        await remote.call("estop", "Engage", {"reason": text.printable(reason)})
    except Fault as fault:
        fault.detail = f"the emergency stop was NOT confirmed: {fault.detail}"
        raise
    remote.show(
        {"engaged": True}, lambda: "Emergency stop engaged. Release it with: dssp estop --release"
    )
