"""``dssp token``: make, list and revoke the credentials in an access file."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from dssp.cli import FILE

if TYPE_CHECKING:
    from dssp.access import Credentials, Rights

_access_option = click.option(
    "--access", "path", type=FILE, default="access.json", show_default=True, help="The access file."
)


def _rights_options(command: Callable[..., None]) -> Callable[..., None]:
    role = click.option(
        "--role",
        type=click.Choice(["read", "operate", "administer"]),
        default="operate",
        show_default=True,
        help="read: look, and engage the emergency stop. operate: also write and command. "
        "administer: also CREATE and DROP.",
    )
    services = click.option(
        "--service",
        "services",
        multiple=True,
        metavar="NAME",
        help="Only this service; 'r1/*' matches by prefix. Repeatable.",
    )
    verbs = click.option(
        "--verb", "verbs", multiple=True, metavar="VERB", help="Only this verb. Repeatable."
    )
    return role(services(verbs(_access_option(command))))


def _rights(role: Any, services: tuple[str, ...], verbs: tuple[str, ...]) -> Rights:
    from dssp.access import Rights

    for name in services:
        if not name or "," in name or "*" in name[:-1]:
            raise click.UsageError(f"--service {name!r}: give one name, or a prefix and then *")
    try:
        names = tuple(name.removeprefix("/") for name in services)
        return Rights(role, names, tuple(verb.upper() for verb in verbs))
    except ValueError as error:
        raise click.UsageError(str(error)) from None


def _credentials(path: Path) -> Credentials:
    from dssp.access import Credentials

    return Credentials(path)


@click.group()
def token() -> None:
    """Make, list and revoke tokens.

    A node started with `dssp run --access FILE` follows that file as it changes.
    """


@token.command()
@click.argument("name")
@_rights_options
def new(name: str, path: Path, **rights: Any) -> None:
    """Make a token for NAME and print it, once."""
    with _credentials(path).editing(create=True) as credentials:
        secret = credentials.add_token(name, _rights(**rights))
    click.echo(secret)
    click.echo(f"Keep this token: {path} holds only its hash.", err=True)


@token.command()
@click.argument("common_name")
@_rights_options
def certificate(common_name: str, path: Path, **rights: Any) -> None:
    """Give a role to the client certificate with this common name."""
    with _credentials(path).editing(create=True) as credentials:
        credentials.add_certificate(common_name, _rights(**rights))


@token.command()
@click.argument("name")
@_access_option
def revoke(name: str, path: Path) -> None:
    """Take away the token or the role of NAME."""
    with _credentials(path).editing(create=False) as credentials:
        credentials.revoke(name)


@token.command("list")
@_access_option
def list_(path: Path) -> None:
    """Show who holds which rights."""
    credentials = _credentials(path)
    credentials.load()
    rows = [("NAME", "BY", "ROLE", "SERVICES", "VERBS")]
    for name, holder in credentials.holders.items():
        rights = holder.rights
        kind = "token" if holder.token_digest else "certificate"
        services, verbs = (",".join(only) or "all" for only in (rights.services, rights.verbs))
        rows.append((name, kind, rights.role, services, verbs))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())
