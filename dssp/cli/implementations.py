"""``dssp implementations``"""

import json
from typing import Any

import click

from dssp.core.model.arrays import Array
from dssp.core.model.plain import plain
from dssp.core.model.scalars import Shape
from dssp.core.model.shapes import Entries, Fixed, Items, Member, Record, required
from dssp.core.service import registry
from dssp.core.service.contract import service_type


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def implementations(names: tuple[str, ...], as_json: bool) -> None:
    """List what a manifest can use, with fields and partners.

    NAME shows one implementation in full, such as sim.motor, or a family, such as sim.
    """
    found = [_describe(name) for name in _chosen(names)]
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        click.echo("\n\n".join(map(_in_full if names else _in_brief, found)))


def _chosen(names: tuple[str, ...]) -> list[str]:
    from dssp.manifest.problems import suggest

    installed = sorted(registry.installed())
    chosen = []
    for name in names:
        if not (family := [known for known in installed if f"{known}.".startswith(f"{name}.")]):
            hint = suggest(name, installed)
            raise click.ClickException(f'unknown implementation "{name}".{hint}')
        chosen += family
    return chosen or installed


def _describe(name: str) -> dict[str, Any]:
    from dssp.manifest.python_files import describe

    try:
        kind = service_type(registry.load(name))
        partners = {
            name: {"type": role.cls.__name__, "required": not role.optional, "list": role.many}
            for name, role in kind.partners.items()
        }
    except Exception as error:  # Somebody's broken package must not hide the others.
        return {"name": name, "error": describe(error)}
    return {
        "name": name,
        "contract": kind.contract,
        "doc": kind.doc,
        "fields": {field: _field(member) for field, member in kind.state.members.items()},
        "partners": partners,
        "messages": [name for name, operation in kind.operations.items() if not operation.generic],
    }


def _field(member: Member) -> dict[str, Any]:
    marks = member.field
    described = {"type": _type_name(member.shape), "live": bool(marks.live)}
    described |= {key: value for key in ("unit", "doc") if (value := getattr(marks, key))}
    if member.make_default is not None:
        described["default"] = plain(member.default())
    return described


def _type_name(shape: Shape) -> str:
    shape = required(shape)
    if isinstance(shape, Record):
        return shape.cls.__name__
    if isinstance(shape, Items | Entries):
        return f"{'list' if isinstance(shape, Items) else 'table'} of {_type_name(shape.item)}"
    if isinstance(shape, Fixed):
        return f"[{', '.join(map(_type_name, shape.items))}]"
    if isinstance(shape, Array):
        return shape.description
    return shape.expects.removeprefix("a ").removeprefix("an ").partition(" such as")[0]


def _in_brief(found: dict[str, Any]) -> str:
    lines = [_heading(found)]
    listed = {
        "fields": [name for name, field in found.get("fields", {}).items() if not field["live"]],
        "partners": [name + _marks(role) for name, role in found.get("partners", {}).items()],
    }
    for label, names in listed.items():
        if names:
            lines.append(click.wrap_text(", ".join(names), 100, f"  {label + ':':10}", " " * 12))
    return "\n".join(lines)


def _marks(role: dict[str, Any]) -> str:
    return " (list)" if role["list"] else "" if role["required"] else " (optional)"


def _heading(found: dict[str, Any]) -> str:
    summary = found["doc"].partition("\n")[0] if "doc" in found else found["error"]
    return f"{click.style(found['name'], bold=True)}  {summary}"


def _in_full(found: dict[str, Any]) -> str:
    if "error" in found:
        return _heading(found)
    page = click.HelpFormatter(width=100)
    page.write(f"{click.style(found['name'], bold=True)}  {found['contract']}\n\n{found['doc']}\n")
    fields = found["fields"].items()
    sections = {
        "Fields": [(name, _field_text(field)) for name, field in fields if not field["live"]],
        "Readings": [(name, _field_text(field)) for name, field in fields if field["live"]],
        "Partners": [(name, r["type"] + _marks(r)) for name, r in found["partners"].items()],
        "Messages": [(name, "") for name in found["messages"]],
    }
    for heading, rows in sections.items():
        if rows:
            with page.section(heading):
                page.write_dl(rows)
    return page.getvalue().rstrip()


def _field_text(field: dict[str, Any]) -> str:
    parts = [field["type"], *filter(None, [field.get("unit")])]
    if "default" not in field:
        parts.append("required")
    elif not field["live"] and not isinstance(field["default"], dict | list | None):
        parts.append(f"default {json.dumps(field['default'])}")
    return ", ".join(parts) + (f". {field['doc']}" if "doc" in field else "")
