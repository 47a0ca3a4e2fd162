"""An MkDocs hook that writes a page for each public module, with an entry for each public name."""

import inspect
import json

from mkdocs.structure.files import File

import dssp
import dssp.contracts
import dssp.testing
from dssp.core.model.messages import Message

# A name goes in the last section that fits it. Each section is given by its base classes.
SECTIONS = {
    dssp: {
        "Functions": None,
        "Services and partners": object,
        "States": (dssp.State, dssp.Field),
        "Messages": (Message, dssp.Notice, dssp.Media),
        "Faults": dssp.Fault,
    },
    dssp.contracts: {"Contracts": object, "States": dssp.State, "Messages": Message},
    dssp.testing: {"Functions": None, "Classes": object},
}
PUBLIC = [getattr(module, name) for module in SECTIONS for name in module.__all__]


def on_files(files, config):
    for module in SECTIONS:
        files.append(File.generated(config, f"api/{module.__name__}.md", content=page(module)))


def page(module):
    sections = {title: [] for title in SECTIONS[module]}
    for name in module.__all__:
        value = getattr(module, name)
        shown = members(value) if inspect.isclass(value) else []
        options = {"members": shown or False, "inherited_members": shown}
        sections[section(module, value)].append(entry(f"{module.__name__}.{name}", options))
    top = {"members": False, "heading_level": 1, "show_root_full_path": True}
    parts = [entry(module.__name__, top)]
    for title, entries in sections.items():
        parts += [f"## {title}", *entries]
    return f"---\ntitle: {module.__name__}\n---\n" + "\n\n".join(parts)


def entry(path, options):
    return f"::: {path}\n    options: {json.dumps(options)}"


def section(module, value):
    if value is dssp.Writable:
        return "States"
    if not inspect.isclass(value):
        return "Functions"
    fitting = [t for t, bases in SECTIONS[module].items() if bases and issubclass(value, bases)]
    return fitting[-1]


def members(cls):
    """Its public members, with those of its private bases. A public base has its own entry."""
    public_bases = [base for base in cls.__mro__[1:] if base in PUBLIC]
    covered = {ancestor for base in public_bases for ancestor in base.__mro__}
    found = {
        name: member
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("dssp.") and base not in covered
        for name, member in vars(base).items()
        if name == "__getitem__" or not name.startswith("_")
    }
    # The tables that docstrings.py adds show fields and handlers better.
    fields = getattr(cls, "__struct_fields__", None) or getattr(cls, "__dataclass_fields__", ())

    def is_shown(name, member):
        if name in fields or hasattr(member, "_dssp_handler"):
            return False
        overrides = any(hasattr(base, name) for base in public_bases)
        return not overrides or (inspect.isfunction(member) and member.__doc__)

    return [name for name, member in found.items() if is_shown(name, member)]
