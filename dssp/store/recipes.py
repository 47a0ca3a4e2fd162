"""A recipe is the stored `Spec` of a service created at run time, from which it is made again."""

import importlib
from collections.abc import Mapping
from typing import Any

import msgspec

from dssp.core.service import registry
from dssp.core.service.service import Service
from dssp.core.service.spec import Restart, Spec
from dssp.store.errors import StoreError

Classes = Mapping[str, type[Service[Any]]]


class _Recipe(msgspec.Struct, omit_defaults=True):
    use: str
    partners: dict[str, str | tuple[str, ...]] = {}
    aliases: tuple[str, ...] = ()
    labels: dict[str, str] = {}
    restart: Restart | None = None
    listed: bool = True
    guarded_as: tuple[str, str] | None = None


def recipe_of(spec: Spec, loaded: Classes) -> Any:
    """The spec as JSON, without its state. `loaded` are the manifest's classes."""
    fields = {name: getattr(spec, name) for name in _Recipe.__struct_fields__ if name != "use"}
    fields |= {"partners": dict(spec.partners), "labels": dict(spec.labels)}
    return msgspec.to_builtins(_Recipe(_identifier(spec.cls, loaded), **fields))


def spec_of(name: str, recipe: Any, loaded: Classes) -> Spec:
    fields = msgspec.structs.asdict(msgspec.convert(recipe, _Recipe))
    return Spec(name, _find(fields.pop("use"), loaded), persist=True, created=True, **fields)


def _identifier(cls: type[Service[Any]], loaded: Classes) -> str:
    name = registry.registered_name(cls)
    if name in registry.installed() and registry.load(name) is cls:
        return name
    known = (identifier for identifier, other in loaded.items() if other is cls)
    return next(known, f"{cls.__module__}:{cls.__name__}")


def _find(identifier: str, loaded: Classes) -> type[Service[Any]]:
    if identifier in loaded:
        return loaded[identifier]
    if identifier in registry.installed():
        return registry.load(identifier)
    module, _, attribute = identifier.partition(":")
    # A store may be somebody else's backup, so it can name no module but the runtime's own.
    if module.startswith("dssp.transport."):
        found = getattr(importlib.import_module(module), attribute, None)
        if isinstance(found, type) and issubclass(found, Service):
            return found
    raise StoreError(f'"{identifier}" is neither installed nor in the manifest')
