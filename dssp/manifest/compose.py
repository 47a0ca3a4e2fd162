"""Joins manifests, their includes and their amendments into one list of services."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msgspec.structs import replace as updated

from dssp.manifest import files
from dssp.manifest.environment import expand
from dssp.manifest.file_watch import FileWatch
from dssp.manifest.key_lines import toml_lines
from dssp.manifest.keys import MAIN_NODE, FleetSettings, Manifest, NodeSettings
from dssp.manifest.model import Document, Entry, Target, scopes, unused_name
from dssp.manifest.problems import Key, Place, Problems, Source, Unreadable, suggest
from dssp.manifest.spelling import base_contract, path_of
from dssp.manifest.syntax import is_xml, parse_toml
from dssp.manifest.tables import read_table
from dssp.system import BUILT_IN

Manifests = Iterable[str | os.PathLike[str]]

_DEEPEST_INCLUDE = 50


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
    def on_duplicate(line: int, header: str) -> None:
        problems.error(Place.at_line(path, line), f"duplicate name: {header} comes twice")

    try:
        text = files.read_text(path)
        if is_xml(text) or path.suffix.lower() == ".xml":
            from dssp.manifest.xml_reader import read_xml

            return read_xml(path, text, problems)
        return Document(Source(path, lambda: toml_lines(text)), parse_toml(text, on_duplicate))
    except Unreadable as error:
        problems.error(Place.at_line(path, error.line), str(error))
        return None


@dataclass(frozen=True)
class _Context:
    scope: str = ""
    node: str = MAIN_NODE
    included_by: tuple[Path, ...] = ()


class Composition:
    """All that some manifests ask for. Amendments apply last, so they may precede their service."""

    def __init__(self, manifests: Manifests, problems: Problems) -> None:
        self.entries: dict[str, Entry] = {}
        self.bind: dict[str, Target] = {}
        self.nodes: dict[str, NodeSettings] = {}
        self.fleet = FleetSettings()
        self.places: dict[Key, Place] = {}
        """Where ``("fleet", KEY)``, ``("nodes", NAME)`` and ``("nodes", NAME, KEY)`` were set."""
        self.files = FileWatch()
        self.incomplete = False
        """A file could not be read, so a name that seems unknown may be defined there."""
        self._problems = problems
        self._read: dict[Path, tuple[Document, dict[str, Any]] | None] = {}
        self._included: set[tuple[Path, str]] = set()
        self._amendments: list[tuple[str, dict[str, Any], Place, str]] = []
        for name in [os.fspath(manifest) for manifest in manifests]:
            if path := locate(name):
                self._include(path, _Context())
            else:
                self._missing(Path(name), name, Place(Source(Path(name))))
        for name, keys, place, scope in self._amendments:
            if entry := self._amended(name, place, scope):
                entry.apply(keys, place, scope)

    def add(self, entry: Entry) -> Entry:
        self.entries[entry.name] = entry
        return entry

    def _missing(self, path: Path, written: str, place: Place) -> None:
        self.files.add(path)
        self.incomplete = True
        self._problems.error(place, no_manifest(path, written))

    def _include(self, path: Path, context: _Context) -> None:
        identity = path.resolve()
        if (identity, context.scope) in self._included:
            return
        self._included.add((identity, context.scope))
        self.files.add(path)
        if identity not in self._read:
            self._read[identity] = self._check(path)
        if (read := self._read[identity]) is None:
            self.incomplete = True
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
        record = document.records.get(name)
        name = context.scope + name
        if record and not path_of(record.address):
            name = unused_name(name, self.entries)
        if name in self.entries:
            self._problems.error(
                place,
                f'duplicate service name "{name}": it is also at {self.entries[name].place}. '
                "To amend that service, leave out `use`",
            )
            return
        use = keys.get("use")  # None if it has been reported as wrong
        entry = self.add(Entry(name, use, place, context.scope, node=context.node, record=record))
        entry.apply(keys, place, context.scope)

    def _amended(self, name: str, place: Place, scope: str) -> Entry | None:
        if name in BUILT_IN:
            return self.entries.setdefault(name, Entry(name, name, place, built_in=True))
        for prefix in scopes(scope):
            if entry := self.entries.get(prefix + name):
                return entry
        if not self.incomplete:
            hint = suggest(name, [*self.entries, *BUILT_IN])
            self._problems.error(
                place, f"{name}: no `use`, and no other service of that name to amend.{hint}"
            )
            # It was probably meant to be a service, so those who name it are not wrong too.
            self.add(Entry(scope + name, None, place, scope))
        return None

    def _add_settings(self, table: dict[str, Any], top: Place) -> None:
        """A later file's value wins, key by key."""
        for contract, use in table.get("bind", {}).items():
            self.bind[base_contract(contract.strip())] = Target(use, top / "bind" / contract)
        for name, keys in table.get("nodes", {}).items():
            self.nodes[name] = updated(self.nodes.get(name, NodeSettings()), **keys)
            self.places["nodes", name] = top / "nodes" / name
            self.places.update({("nodes", name, key): top / "nodes" / name / key for key in keys})
        fleet = table.get("fleet", {})
        self.fleet = updated(self.fleet, **fleet)
        self.places.update({("fleet", key): top / "fleet" / key for key in fleet})
