"""The installed implementations: the entry points of the group `dssp.services`."""

import contextlib
import functools
import importlib
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from ..model.faults import UnknownContract
from .service import Service

_PREFIX = "urn:dssp:"


@functools.cache
def installed() -> Mapping[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="dssp.services")}


def load(name: str) -> type[Service[Any]]:
    """The class registered under a name. Raises KeyError, or whatever its import does."""
    cls: type[Service[Any]] = installed()[name].load()
    return cls


def registered_name(cls: type) -> str:
    """The name that a class is registered under, or else its own in lower case."""
    for name, point in installed().items():
        if point.attr == cls.__name__ and f"{cls.__module__}.".startswith(f"{point.module}."):
            return name
    return cls.__name__.lower()


def implementations(identifier: str) -> Iterator[tuple[str, type[Service[Any]]]]:
    """The registered classes that a name or a contract identifier stands for."""
    name = identifier.removeprefix(_PREFIX)
    if name in installed() and name == identifier:
        yield name, load(name)
        return
    if ":" not in identifier:
        return
    for candidate in installed():
        try:
            cls = load(candidate)
        except ImportError:  # somebody's broken package must not hide the others
            continue
        if candidate == name or any(vars(b).get("contract") == identifier for b in cls.__mro__):
            yield candidate, cls


def preferred(identifier: str, names: list[str]) -> str:
    """Among the implementations of a contract, the one to use when nobody says which.

    It is never one that would open a device.
    """
    exact = identifier.removeprefix(_PREFIX)
    if len(names) == 1 or exact in names:
        return exact if exact in names else names[0]
    modules = {name: installed()[name].module for name in names if name in installed()}
    for package in ("dssp.services.", "dssp.hardware.sim."):
        chosen = [name for name, module in modules.items() if module.startswith(package)]
        if len(chosen) == 1:
            return chosen[0]
    raise UnknownContract(f"several implement {identifier}; name one of {', '.join(sorted(names))}")


def known_class(identifiers: Sequence[str]) -> type[Service[Any]] | None:
    """The most specific class that this process has for a remote service's identifiers."""
    for identifier in identifiers:
        name = identifier.removeprefix(_PREFIX)
        if name != identifier and name in installed():
            with contextlib.suppress(ImportError):
                return load(name)
    importlib.import_module("dssp.contracts")  # like a plug-in, so that its classes are found
    pending = Service.__subclasses__()
    for cls in pending:
        if vars(cls).get("contract") in identifiers:
            return cls
        pending += cls.__subclasses__()
    return None
