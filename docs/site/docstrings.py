"""A Griffe extension that prepares the public docstrings for the API reference.

Docstrings are plain text, so their aligned columns become tables here. A struct also gets a table
of its fields, and a contract one of its messages, from what the runtime derives from the class.
"""

import inspect
import re
import types
import typing

import griffe

import dssp
import dssp.contracts
import dssp.testing
from dssp.core.model.derive import record_of
from dssp.core.service.contract import service_type

MODULES = (dssp, dssp.contracts, dssp.testing)
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
PATHS = {value: path for path, value in PUBLIC.items()}
COLUMNS = re.compile(r"(\w+(?:, \w+)*) {2,}(\S.*)")
# Only the runtime makes these, so their constructors are not public.
MADE_BY_THE_RUNTIME = (dssp.BlockingPartner, dssp.Partner, dssp.Watch, dssp.testing.Bench)


class Docstrings(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for path, value in {**PUBLIC, **{m.__name__: m for m in MODULES}}.items():
            found = pkg.modules_collection[path]
            found = found.final_target if found.is_alias else found
            written = found.docstring.value.split("\n\n") if found.docstring else []
            paragraphs = [*map(as_markdown, written), *derived(value)]
            found.docstring = griffe.Docstring("\n\n".join(paragraphs), parent=found)
            if value in MADE_BY_THE_RUNTIME:
                found.members.pop("__init__", None)


def table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def as_markdown(paragraph):
    if paragraph.startswith("async with "):
        return f"```python\n{paragraph}\n```"
    rows = [COLUMNS.fullmatch(line) for line in re.split(r"\n(?! )", paragraph)]
    if all(rows):
        return table(["Name", "Meaning"], [[f"`{row[1]}`", row[2]] for row in rows])
    return paragraph


def derived(value):
    if not inspect.isclass(value):
        return
    if issubclass(value, dssp.State) and value.__struct_fields__:
        yield table(["Field", "Type", "Default", "Unit", "Range", "Notes"], field_rows(value))
    if issubclass(value, dssp.Fault):
        yield f"HTTP status {value.status}; SOAP code `{value.code}`, subcode `{value.subcode}`."
    if issubclass(value, dssp.Service) and value.contract:
        kind = service_type(value)
        yield f"Its identifier is `{value.contract}`, and its state is {type_name(kind.state.cls)}."
        own = [operation for operation in kind.operations.values() if not operation.generic]
        rows = [[type_name(o.cls), o.verb.name, summary(o.doc)] for o in own]
        if rows:
            yield table(["Message", "Verb", "Meaning"], rows)


def summary(docstring):
    return " ".join(docstring.partition("\n\n")[0].split())


def field_rows(cls):
    annotations = typing.get_type_hints(cls)
    for name, member in record_of(cls).members.items():
        field = member.field
        bounds = {"≥": field.ge, ">": field.gt, "≤": field.le}
        marks = ("writable", "once", "live", "unique", "secret")
        notes = [f"*{mark}*" for mark in marks if getattr(field, mark)]
        yield [
            f"`{name}`",
            type_name(annotations[name]),
            default(member),
            field.unit or "",
            ", ".join(f"{sign}&nbsp;{n:g}" for sign, n in bounds.items() if n is not None),
            " · ".join(filter(None, [field.doc, *notes])),
        ]


def default(member):
    if member.make_default is None:
        return "required"
    value = member.make_default()
    if isinstance(value, dssp.State):
        given = record_of(type(value)).members.values()
        changed = [m.name for m in given if getattr(value, m.name) != m.default()]
        arguments = ", ".join(f"{name}={getattr(value, name)!r}" for name in changed)
        return f"`{type(value).__name__}({arguments})`"
    return f"`{round(value, 6) if isinstance(value, float) else value!r}`"


def type_name(annotation):
    """As Markdown, with a link for each public class."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Literal:
        return ", ".join(f"`{choice!r}`" for choice in arguments)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(map(type_name, arguments))
    if origin:
        return f"{origin.__name__} of {type_name(arguments[-1 if arguments[-1] != ... else 0])}"
    name = "None" if annotation is types.NoneType else annotation.__name__
    return f"[`{name}`][{PATHS[annotation]}]" if annotation in PATHS else f"`{name}`"
