"""The commands for writing manifests: convert, graph and schema."""

import json
from pathlib import Path

import click

from dssp.cli import FILE
from dssp.cli.check import checked, manifests_argument, stand_ins_option


@click.command()
@click.argument("manifest")
@click.argument("out", type=FILE)
def convert(manifest: str, out: Path) -> None:
    """Convert a manifest between .xml and .toml.

    State files and includes stay where they are, and OUT refers to them from its own folder.
    """
    from dssp.manifest.compose import locate, no_manifest
    from dssp.manifest.convert import convert
    from dssp.manifest.problems import Problems

    if out.suffix.lower() not in (".xml", ".toml"):
        raise click.BadParameter("it must end in .xml or .toml", param_hint="OUT")
    if (source := locate(manifest)) is None:
        raise click.ClickException(no_manifest(Path(manifest), manifest))
    if out.exists() and out.samefile(source):
        raise click.BadParameter("it is the manifest itself", param_hint="OUT")
    problems = Problems()
    content = convert(source, out, problems)
    for problem in problems.in_order():
        click.echo(str(problem), err=True)
    if content is None:
        raise click.ClickException(f"{out} was not written")
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(content)


@click.command()
@manifests_argument
@click.option("--format", "form", type=click.Choice(["mermaid", "dot"]), default="mermaid")
@stand_ins_option
def graph(manifests: tuple[str, ...], form: str, stand_ins: bool) -> None:
    """Draw who is whose partner, as Mermaid or DOT."""
    from dssp.manifest.graph import dot, mermaid

    plan = checked(manifests, stand_ins=stand_ins)
    click.echo(dot(plan) if form == "dot" else mermaid(plan))


@click.command()
def schema() -> None:
    """Print the JSON Schema of TOML manifests, for editors."""
    from dssp.manifest.keys import json_schema

    click.echo(json.dumps(json_schema(), indent=2))
