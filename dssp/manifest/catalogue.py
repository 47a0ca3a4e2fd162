"""Finds the class that each service's `use` names."""

import functools
import importlib.util
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dssp.core.model.faults import UnknownContract
from dssp.core.service import registry
from dssp.core.service.contract import ServiceType, service_type
from dssp.core.service.service import Service
from dssp.manifest import files, python_files
from dssp.manifest.compose import Composition
from dssp.manifest.model import Entry, is_url
from dssp.manifest.problems import Place, Problems, listing, suggest
from dssp.manifest.spelling import base_contract, name_after
from dssp.system import BUILT_IN

_ROBOTICS = "http://schemas.microsoft.com/robotics"
_SIMULATED = f"{_ROBOTICS}/simulation/services/2006/05/simulated"
_MRDS_SIMULATOR = {
    f"{_ROBOTICS}/2006/04/simulationengine.html": "sim.world",
    "http://schemas.microsoft.com/2006/09/simulatedwebcam.html": "sim.camera",
    f"{_SIMULATED}differentialdrive.html": "sim.drive",
    f"{_SIMULATED}bumper.html": "sim.bumper",
    f"{_SIMULATED}lrf.html": "sim.laser",
    f"{_SIMULATED}sonar.html": "sim.sonar",
    f"{_SIMULATED}infrared.html": "sim.infrared",
}
# Overrides of the registry's choice: the simulator has two analog sensors, and its encoder needs
# a simulated motor.
_DEFAULTS = {
    f"{_ROBOTICS}/2006/06/analogsensor.html": "sim.analog",
    f"{_ROBOTICS}/2006/05/encoder.html": None,
}

_FILE = re.compile(r"(?is)(.+\.py)(?::(\w*))?")
_MODULE = re.compile(r"(?!urn:)([^\W\d][\w.]*):([^\W\d][\w.]*)")
_CONTRACT = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:[^\s<>\"\\\x00-\x1f\ufffe\uffff]+")


class _Mistake(Exception):
    def __init__(self, message: str, place: Place | None = None) -> None:
        super().__init__(message)
        self.place = place


class Catalogue:
    """`kinds` has each service that has a class, and `unserved` each that has only a contract."""

    def __init__(self, composition: Composition, problems: Problems) -> None:
        self.kinds: dict[str, ServiceType] = {}
        self.unserved: dict[str, Entry] = {}
        self._composition = composition
        self._problems = problems
        self._found: dict[tuple[str, Path], ServiceType | _Mistake | None] = {}
        self._candidates: dict[str, list[str]] = {}
        self._bound = {
            contract: self._find(use.text, use.place, "bind", must_serve=True)
            for contract, use in composition.bind.items()
        }
        for entry in composition.entries.values():
            self.add(entry)

    def add(self, entry: Entry) -> None:
        if entry.use is None:
            return
        if entry.built_in:
            kind: ServiceType | _Mistake | None = service_type(BUILT_IN[entry.name])
        elif (contract := base_contract(entry.use)) in self._bound:
            kind = self._bound[contract]
        else:
            kind = self._find(entry.use, entry.place / "use", f"{entry.name}.use")
        if kind is None:
            self.unserved[entry.name] = entry
        elif isinstance(kind, ServiceType):
            self.kinds[entry.name] = kind
            self._warn_if_simulated(entry, kind)

    def add_class(self, name: str, cls: type[Service[Any]]) -> None:
        self.kinds[name] = service_type(cls)

    def _warn_if_simulated(self, entry: Entry, kind: ServiceType) -> None:
        contract = base_contract(entry.use or "")
        if len(self._candidates.get(contract, ())) > 1 and kind.name.startswith("sim."):
            self._problems.warn(
                entry.place / "use",
                f"{entry.name} is simulated, by {kind.name}. For a real device, bind its "
                f"contract to one of: {listing(self._candidates[contract])}",
            )

    def _find(
        self, use: str, place: Place, label: str, must_serve: bool = False
    ) -> ServiceType | _Mistake | None:
        """None for a contract that nothing implements. A mistake has been reported."""
        key = use, place.source.path
        if key not in self._found:
            try:
                self._found[key] = self._load(use.strip(), place)
            except _Mistake as mistake:
                self._found[key] = mistake
        found = self._found[key]
        if found is None and must_serve:
            found = _Mistake(f"nothing implements {use}")
        if isinstance(found, _Mistake):
            message = str(found) if found.place else f"{label}: {found}"
            self._problems.error(found.place or place, message)
        return found

    def _load(self, use: str, place: Place) -> ServiceType | None:
        if file := python_file_in(use):
            path = files.beside(place.source.path, file)
            self._composition.files.add(path)
            if not files.is_file(path):
                raise _Mistake(files.missing(path, file))
            module = _importing(file, lambda: python_files.import_file(path))
            return _class_in(module, file, use.removeprefix(file).removeprefix(":"))
        if found := _MODULE.fullmatch(use):
            if _is_only_beside(place.source.path, found[1]):
                raise _Mistake(f'no module {found[1]}. Did you mean "./{found[1]}.py:{found[2]}"?')
            module = _importing(found[1], lambda: importlib.import_module(found[1]))
            return _class_in(module, found[1], found[2])
        name = self._implementation_of(base_contract(use)) if _CONTRACT.fullmatch(use) else use
        if name is None:
            return None
        if name not in registry.installed():
            hint = suggest(name, registry.installed()) or " `dssp implementations` lists them"
            raise _Mistake(f'unknown implementation "{name}".{hint}')
        return _compiled(name, _importing(name, lambda: registry.load(name)))

    def _implementation_of(self, contract: str) -> str | None:
        name = _MRDS_SIMULATOR.get(contract, contract.removeprefix("urn:dssp:"))
        if name in registry.installed():
            return name
        found = _importing(
            "the installed services", lambda: dict(registry.implementations(contract))
        )
        names = self._candidates[contract] = list(found)
        if contract in _DEFAULTS:
            return _DEFAULTS[contract]
        try:
            return registry.preferred(contract, names) if names else None
        except UnknownContract:
            return None

    def bound_classes(self) -> dict[str, type[Service[Any]]]:
        return {c: kind.cls for c, kind in self._bound.items() if isinstance(kind, ServiceType)}

    def report_unserved(self) -> None:
        first: dict[str, Entry] = {}
        for entry in self.unserved.values():
            first.setdefault(base_contract(entry.use or ""), entry)
        for contract, entry in first.items():
            hint = ""
            if candidates := self._candidates.get(contract):
                hint = f" by default. Choose one of: {listing(candidates)}"
            elif contract.startswith("urn:dssp:"):
                hint = f".{suggest(contract.removeprefix('urn:dssp:'), registry.installed())}"
            self._problems.error(
                entry.place / "use", f"{entry.name}: nothing implements {entry.use}{hint}"
            )
        if first:
            lines = (f'"{e.use}" = "{self._example(contract)}"' for contract, e in first.items())
            self._problems.error(
                list(first.values())[-1].place / "use",
                "Run with --stand-ins, or bind each unknown contract to an implementation, in a "
                "TOML file that you name on the same command line:\n[bind]\n" + "\n".join(lines),
            )

    def report_unused_binds(self) -> None:
        used = {base_contract(e.use or "") for e in self._composition.entries.values()}
        unserved = {entry.use or "" for entry in self.unserved.values()}
        for contract, use in self._composition.bind.items():
            if contract not in used and not self._composition.incomplete:
                hint = suggest(contract, unserved)
                self._problems.warn(use.place, f"bind: no service has {contract}.{hint}")

    def _example(self, contract: str) -> str:
        """A starting point for a `[bind]` line."""
        word = name_after(contract)
        if word.lower().endswith("drive"):
            return "drive.differential"
        simulated = (name for name in registry.installed() if name.startswith("sim."))
        alike = [name for name in simulated if word.lower().endswith(name.removeprefix("sim."))]
        return [*self._candidates.get(contract, ()), *alike, f"./{word}.py:ClassName"][0]


def python_file_in(use: str) -> str | None:
    found = _FILE.fullmatch(use)
    return found[1] if found and not is_url(use) else None


def is_contract(use: str) -> bool:
    """Whether `use` asks for a contract, and not for one implementation of it."""
    if use.removeprefix("urn:dssp:") in registry.installed():
        return False
    return bool(_CONTRACT.fullmatch(use)) and not (python_file_in(use) or _MODULE.fullmatch(use))


def _is_only_beside(manifest: Path, module: str) -> bool:
    if "." in module or module in sys.modules:
        return False
    is_beside = files.is_file(manifest.with_name(f"{module}.py"))
    return is_beside and not importlib.util.find_spec(module)


def _importing(what: str, work: Callable[[], Any]) -> Any:
    try:
        return work()
    except (Exception, SystemExit) as error:
        message = f"cannot import {what}: {python_files.describe(error)}"
        raise _Mistake(message, python_files.failing_line(error)) from None


def _class_in(module: Any, written: str, name: str) -> ServiceType:
    try:
        return _compiled(written, functools.reduce(getattr, name.split("."), module))
    except AttributeError:
        services = [
            found
            for found, cls in vars(module).items()
            if isinstance(cls, type) and issubclass(cls, Service)
        ]
        own = [found for found in services if vars(module)[found].__module__ == module.__name__]
        problem = f'{written} has no class "{name}"' if name else f"name a class: {written}:Class"
        raise _Mistake(f"{problem}.{suggest(name, own or services, 'Services there')}") from None


def _compiled(written: str, cls: Any) -> ServiceType:
    if not (isinstance(cls, type) and issubclass(cls, Service)):
        name = getattr(cls, "__name__", "that")
        raise _Mistake(f"in {written}, {name} is not a class that derives from dssp.Service")
    try:
        kind = service_type(cls)
        for role in kind.partners.values():
            service_type(role.cls)
    except Exception as error:
        raise _Mistake(str(error), python_files.definition_of(cls, str(error))) from None
    return kind
