"""``dssp check``, and the check that other commands make first."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import re
import sys
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from dssp.manifest import Plan


def _settings(ctx: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    if not all(re.match(r"[^=]+\.[^=.]+=", setting) for setting in given):
        raise click.BadParameter("expected SERVICE.FIELD=VALUE, such as drive.command_timeout=1")
    return given


manifests_argument = click.argument("manifests", metavar="MANIFEST...", nargs=-1, required=True)
set_option = click.option(
    "--set",
    "sets",
    multiple=True,
    metavar="SERVICE.FIELD=VALUE",
    callback=_settings,
    help="Give a field of an initial state. Repeatable.",
)
stand_ins_option = click.option(
    "--stand-ins", is_flag=True, help="Put a stand-in wherever a contract has no implementation."
)


def checked(manifests: tuple[str, ...], **options: Any) -> Plan:
    """Print the problems, and end the command if any is an error."""
    from dssp import manifest

    plan = manifest.check(manifests, **options)
    for problem in plan.problems:
        click.echo(str(problem), err=True)
    if not plan.ok:
        raise click.ClickException(_summary(plan))
    return plan


@click.command()
@manifests_argument
@click.option("--json", "as_json", is_flag=True, help="Print the services and problems as JSON.")
@set_option
@stand_ins_option
def check(manifests: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Find the mistakes in manifests, starting nothing.

    MANIFEST is a .toml or .xml file, or the name of a bundled manifest such as rover.
    """
    if not as_json:
        click.echo(f"ok: {_summary(checked(manifests, **options))}")
        return
    from dssp import manifest

    with contextlib.redirect_stdout(sys.stderr):  # A user's module may print as it is imported.
        plan = manifest.check(manifests, **options)
    click.echo(json.dumps(_as_json(plan), indent=2))
    if not plan.ok:
        raise click.exceptions.Exit(1)


def _as_json(plan: Plan) -> dict[str, Any]:
    services = [
        {"name": s.name, "contract": s.contract, "stand_in": s.stand_in, "partners": s.shown}
        for s in plan.services.values()
    ]
    problems = [dataclasses.asdict(problem) for problem in plan.problems]
    return {"ok": plan.ok, "services": services, "problems": problems}


def _summary(plan: Plan) -> str:
    severities = [problem.severity for problem in plan.problems]
    counts = {
        "service": len(plan.services) if plan.ok else 0,
        "stand-in": sum(s.stand_in for s in plan.services.values()) if plan.ok else 0,
        "error": severities.count("error"),
        "warning": severities.count("warning"),
    }
    parts = [f"{n} {noun}{'s' * (n != 1)}" for noun, n in counts.items() if n]
    return ", ".join(parts) or "no services"
