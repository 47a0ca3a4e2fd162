"""Everything that programs may depend on, one name a line. `python -m tests.surface` saves it."""

import inspect
from pathlib import Path

import click

import dssp.contracts
import dssp.testing
from dssp import cli
from dssp.core.model import generic
from dssp.core.model.derive import record_of
from dssp.core.model.limits import Limits
from dssp.core.model.scalars import Choice
from dssp.core.model.shapes import Collection, Record, required
from dssp.core.service import registry
from dssp.core.service.contract import operation_of, service_type
from dssp.manifest.keys import json_schema
from dssp.system import BUILT_IN

SAVED = Path(__file__).with_name("surface.txt")


def parameters(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self":
            position = "" if parameter.kind > parameter.VAR_POSITIONAL else f" at {place}"
            needed = " required" if parameter.default is parameter.empty else ""
            variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            yield f"{name}({parameter.name}){position}{' ...' if variadic else needed}"


def python():
    for module in (dssp, dssp.contracts, dssp.testing):
        for name in module.__all__:
            value, full = getattr(module, name), f"python {module.__name__}.{name}"
            if inspect.isfunction(value):
                yield from parameters(full, value)
                continue
            yield full
            own = vars(value) if inspect.isclass(value) else {}
            for member in (m for m in {**own, **own.get("__annotations__", {})} if m[0] != "_"):
                if not inspect.isfunction(own.get(member)):
                    yield f"{full}.{member}"
                elif not hasattr(own[member], "_dssp_handler"):
                    yield from parameters(f"{full}.{member}", own[member])


def commands(name="dssp", command=cli.main):
    yield f"command {name}"
    for parameter in command.params:
        yield from (f"command {name} {option}" for option in parameter.opts)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for sub in command.list_commands(context):
            yield from commands(f"{name} {sub}", command.get_command(context, sub))


def manifest_keys():
    schema = json_schema()
    for table, definition in {"top": schema, **schema["definitions"]}.items():
        yield from (f"manifest {table}.{key}" for key in definition.get("properties", ()))


def services():
    """Each service's contract, partners and messages, and each struct's fields once."""
    structs = {}

    def named(shape):
        inner = required(shape)
        if isinstance(inner, Record) and inner not in structs:
            structs[inner] = None
            structs[inner] = [
                f"{m.name} <{m.xml}> {named(m.shape)}" + " writable" * bool(m.field.writable)
                for m in inner.members.values()
            ]
        if isinstance(inner, Collection):
            return f"{type(inner).__name__}[{named(inner.item)}]"
        if isinstance(inner, Choice):
            return "|".join(map(str, inner.choices))
        return inner.cls.__name__ if isinstance(inner, Record) else type(inner).__name__

    def message(operation):
        reply = f" -> {named(operation.reply)}" if operation.reply else ""
        return f"{operation.verb.name} {operation.name} {named(operation.request)}{reply}"

    ours = {
        name: p.load() for name, p in registry.installed().items() if p.module.startswith("dssp.")
    }
    for name, cls in {**BUILT_IN, **ours}.items():
        kind = service_type(cls)
        yield f"service {name} is {kind.contract} with {named(kind.state)}"
        yield from (f"service {name} partner {role}" for role in kind.partners)
        yield from (
            f"service {name} {message(o)}" for o in kind.operations.values() if not o.generic
        )
    for cls in (generic.READS | generic.WRITES).values():
        yield f"service * {message(operation_of(cls))}"
    named(record_of(Limits)), named(record_of(generic.WatchOptions))
    for record, fields in structs.items():
        yield from (f"field {record.cls.__name__}.{field}" for field in fields)


def bundled():
    folder = Path(__file__).parents[1] / "manifests"
    yield from (f"bundled {path.stem}" for path in folder.glob("*.toml"))


def routes(openapi):
    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            if isinstance(operation, dict) and path[1:].partition(":")[0] not in BUILT_IN:
                yield f"route {method.upper()} {path}"
                for parameter in operation.get("parameters", ()):
                    name = parameter.get("name") or parameter["$ref"].rpartition("/")[2]
                    yield f"route {method.upper()} {path} {name}"


def surface():
    from tests.support.process import running

    with running(Path(__file__).with_name("surface.toml")) as node:
        served = list(routes(node.get("openapi.json")))
    return sorted({*python(), *commands(), *manifest_keys(), *services(), *bundled(), *served})


def holds(line, found):
    """Whether a line on record is still true. A field may have gained choices."""
    start, _, choices = line.rpartition(" ")
    wider = (each.rpartition(" ")[2] for each in found if each.startswith(f"{start} "))
    return line in found or (
        "|" in choices and any(set(choices.split("|")) < set(each.split("|")) for each in wider)
    )


if __name__ == "__main__":
    SAVED.write_text("\n".join(sorted({*SAVED.read_text().splitlines(), *surface()})) + "\n")
