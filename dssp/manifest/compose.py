"""Joins manifests, their includes and their amendments into one list of services."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from msgspec.structs import replace as updated

from dssp.manifest import files
from dssp.manifest.environment import expand
from dssp.manifest.file_watch import FileWatch
from dssp.manifest.key_lines import toml_lines
from dssp.manifest.keys import MAIN_NODE, FleetSettings, Manifest, NodeSettings
from dssp.manifest.model import Document, Entry, Target, scopes, unused_name
from dssp.manifest.problems import Place, Problems, Source, Unreadable, suggest
from dssp.manifest.spelling import base_contract, path_of
from dssp.manifest.syntax import is_xml, parse_toml
from dssp.manifest.tables import read_table
from dssp.system import BUILT_IN

_DEEPEST_INCLUDE = 50


@dataclass
class Composition:
    entries: dict[str, Entry] = field(default_factory=dict)
    bind: dict[str, Target] = field(default_factory=dict)
    nodes: dict[str, NodeSettings] = field(default_factory=dict)
    fleet: FleetSettings = field(default_factory=FleetSettings)
    places: dict[tuple[str, ...], Place] = field(default_factory=dict)
    """Where ``("fleet", KEY)``, ``("nodes", NAME)`` and ``("nodes", NAME, KEY)`` were set."""
    files: FileWatch = field(default_factory=FileWatch)
    incomplete: bool = False
    """A file could not be read, so a name that seems unknown may be defined there."""


def compose(manifests: Iterable[str | os.PathLike[str]], problems: Problems) -> Composition:
    composer = _Composer(problems)
    for manifest in manifests:
        composer.add(os.fspath(manifest))
    return composer.finish()


def locate(name: str) -> Path | None:
    """The file that a command line means: its own, else a bundled one."""
    return Path(name) if files.is_file(Path(name)) else files.bundled().get(name)


def no_manifest(path: Path, written: str) -> str:
    if Path(written).suffix or "/" in written or "\\" in written:
        return files.missing(path, written)
    hint = suggest(written, [*files.bundled()], "Bundled manifests")
    if files.is_file(path.with_name(f"{path.name}.toml") if path.name else path):
        hint = f' Did you mean "{written}.toml"?'
    return f'no file or bundled manifest "{written}".{hint}'


def read_document(path: Path, problems: Problems) -> Document | None:
    try:
        text = files.read_text(path)
        if is_xml(text) or path.suffix.lower() == ".xml":
            from dssp.manifest.xml_reader import read_xml

            return read_xml(path, text, problems)
        return _read_toml(path, text, problems)
    except Unreadable as error:
        problems.error(Place.at_line(path, error.line), str(error))
        return None


def _read_toml(path: Path, text: str, problems: Problems) -> Document:
    def on_duplicate(line: int, header: str) -> None:
        problems.error(Place.at_line(path, line), f"duplicate name: {header} comes twice")

    table = parse_toml(text, on_duplicate)
    return Document(Source(path, lambda: toml_lines(text)), table)


@dataclass(frozen=True)
class _Context:
    scope: str = ""
    node: str = MAIN_NODE
    included_by: tuple[Path, ...] = ()


class _Composer:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._result = Composition()
        self._read: dict[Path, tuple[Document, dict[str, Any]] | None] = {}
        self._included: set[tuple[Path, str]] = set()
        self._amendments: list[tuple[str, dict[str, Any], Place, str]] = []

    def add(self, name: str) -> None:
        if path := locate(name):
            self._include(path, _Context())
        else:
            self._missing(Path(name), name, Place(Source(Path(name))))

    def finish(self) -> Composition:
        for name, keys, place, scope in self._amendments:
            if entry := self._amended(name, place, scope):
                entry.apply(keys, place, scope)
        return self._result

    def _missing(self, path: Path, written: str, place: Place) -> None:
        self._result.files.add(path)
        self._result.incomplete = True
        self._problems.error(place, no_manifest(path, written))

    def _include(self, path: Path, context: _Context) -> None:
        identity = path.resolve()
        if (identity, context.scope) in self._included:
            return
        self._included.add((identity, context.scope))
        self._result.files.add(path)
        if identity not in self._read:
            self._read[identity] = self._check(path)
        if (read := self._read[identity]) is None:
            self._result.incomplete = True
            return
        document, table = read
        top = Place(document.source)
        inner = replace(context, included_by=(*context.included_by, identity))
        for index, include in enumerate(table.get("include", ())):
            self._follow(include, top / "include" / index, inner)
        for name, keys in table.get("services", {}).items():
            self._add_service(name, keys, document, context)
        self._add_settings(table, top)

    def _check(self, path: Path) -> tuple[Document, dict[str, Any]] | None:
        document = read_document(path, self._problems)
        if document is None:
            return None
        top = Place(document.source)
        if not document.table:
            self._problems.warn(top, "the manifest is empty")
        table = expand(document.table, top, self._problems)
        return document, read_table(Manifest, table, top, self._problems)

    def _follow(self, include: str | dict[str, str], place: Place, context: _Context) -> None:
        keys = {"file": include} if isinstance(include, str) else include
        if not (name := keys.get("file")):
            self._problems.error(place, 'an include needs a file: { file = "robot.toml" }')
            return
        beside = files.beside(place.source.path, name)
        path = beside if files.is_file(beside) else files.bundled().get(name)
        if path is None:
            self._missing(beside, name, place)
        elif (identity := path.resolve()) in context.included_by:
            cycle = (*context.included_by[context.included_by.index(identity) :], identity)
            self._problems.error(place, f"include cycle: {' -> '.join(p.name for p in cycle)}")
        elif len(context.included_by) >= _DEEPEST_INCLUDE:
            self._problems.error(place, f"includes are nested more than {_DEEPEST_INCLUDE} deep")
        else:
            prefix = keys.get("prefix", "").strip("/")
            scope = f"{context.scope}{prefix}/" if prefix else context.scope
            self._include(path, replace(context, scope=scope, node=keys.get("node", context.node)))

    def _add_service(
        self, name: str, keys: dict[str, Any], document: Document, context: _Context
    ) -> None:
        place = Place(document.source, ("services", name))
        if "use" not in document.table["services"][name]:
            self._amendments.append((name, keys, place, context.scope))
            return
        entries = self._result.entries
        record = document.records.get(name)
        name = context.scope + name
        if record and not path_of(record.address):
            name = unused_name(name, entries)
        if name in entries:
            self._problems.error(
                place,
                f'duplicate service name "{name}": it is also at {entries[name].place}. '
                "To amend that service, leave out `use`",
            )
            return
        use = keys.get("use")  # None if it has been reported as wrong
        entry = Entry(name, use, place, context.scope, node=context.node, record=record)
        entries[name] = entry
        entry.apply(keys, place, context.scope)

    def _amended(self, name: str, place: Place, scope: str) -> Entry | None:
        entries = self._result.entries
        if name in BUILT_IN:
            return entries.setdefault(name, Entry(name, name, place, built_in=True))
        for prefix in scopes(scope):
            if entry := entries.get(prefix + name):
                return entry
        if not self._result.incomplete:
            hint = suggest(name, [*entries, *BUILT_IN])
            self._problems.error(
                place, f"{name}: no `use`, and no other service of that name to amend.{hint}"
            )
            # It was probably meant to be a service, so those who name it are not wrong too.
            entries[scope + name] = Entry(scope + name, None, place, scope)
        return None

    def _add_settings(self, table: dict[str, Any], top: Place) -> None:
        """A later file's value wins, key by key."""
        result = self._result
        for contract, use in table.get("bind", {}).items():
            result.bind[base_contract(contract.strip())] = Target(use, top / "bind" / contract)
        for name, keys in table.get("nodes", {}).items():
            result.nodes[name] = updated(result.nodes.get(name, NodeSettings()), **keys)
            result.places["nodes", name] = top / "nodes" / name
            result.places.update({("nodes", name, key): top / "nodes" / name / key for key in keys})
        fleet = table.get("fleet", {})
        result.fleet = updated(result.fleet, **fleet)
        result.places.update({("fleet", key): top / "fleet" / key for key in fleet})
