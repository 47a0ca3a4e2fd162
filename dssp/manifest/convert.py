"""From one form of a manifest to the other.

Includes and environment variables stay as they are. What an MRDS manifest leaves implicit is
written out, since the TOML form infers less.
"""

import os
from pathlib import Path
from typing import Any

import tomli_w

from dssp.core.service import registry
from dssp.manifest import files
from dssp.manifest.catalogue import Catalogue, python_file_in
from dssp.manifest.compose import Composition, read_document
from dssp.manifest.environment import as_written, expand
from dssp.manifest.keys import Manifest
from dssp.manifest.model import Document, Entry, is_url
from dssp.manifest.mrds import link_records
from dssp.manifest.problems import Place, Problems
from dssp.manifest.tables import read_table
from dssp.manifest.xml_writer import write_xml


def convert(source: Path, target: Path, problems: Problems) -> bytes | None:
    """What `target` should hold; None if `source` has errors."""
    document = read_document(source, problems)
    if document is None:
        return None
    top = Place(document.source)
    # A variable need not be set here and now.
    read_table(Manifest, expand(document.table, top, Problems()), top, problems)
    if document.records and not problems.errors:
        _spell_out(document, problems)
    if problems.errors:
        return None
    table = document.table
    if source.parent.resolve() != target.parent.resolve():
        _move_files(table, source.parent.resolve() / source.name, target.parent.resolve())
    if target.suffix.lower() == ".toml":
        return _write_toml(table)
    try:
        return write_xml(table)
    except ValueError:
        problems.error(top, "it holds a character that XML cannot carry")
        return None


def _spell_out(document: Document, problems: Problems) -> None:
    composition = Composition([document.source.path], problems)
    link_records(composition, Catalogue(composition, problems), problems)
    services = document.table["services"]
    for name, entry in composition.entries.items():
        is_own = entry.place.source.path == document.source.path
        if is_own and not entry.built_in:
            _add_links(services.setdefault(name, {"use": entry.use}), entry, problems)


def _add_links(keys: dict[str, Any], entry: Entry, problems: Problems) -> None:
    for role, targets in entry.partners.items():
        names = [as_written(target.text) for target in targets]
        keys.setdefault("partners", {}).setdefault(role, names[0] if len(names) == 1 else names)
    if len(entry.layers) > 1:
        message = f"{entry.name} has both a StateService and a state in <Settings>: keep one"
        problems.error(entry.place, message)
    elif entry.layers and isinstance(source := entry.layers[0].value, str):
        keys.setdefault("state", as_written(source))


def _move_files(table: dict[str, Any], source: Path, folder: Path) -> None:
    """Make every relative path lead to the same file from `folder`."""

    def move(name: str) -> str:
        if is_url(name) or name.startswith(("${", "~/")) or os.path.isabs(name):
            return name
        return Path(os.path.relpath(files.beside(source, name), folder)).as_posix()

    def move_use(use: str) -> str:
        name = python_file_in(use)
        return use if name is None else move(name) + use.removeprefix(name)

    def move_include(name: str) -> str:
        bundled = files.bundled().get(name)
        is_bundled = bundled and not files.is_file(files.beside(source, name))
        if is_bundled or files.beside(source, name) in files.bundled().values():
            return Path(name).stem
        return move(name)

    for index, include in enumerate(table.get("include", ())):
        if isinstance(include, str):
            table["include"][index] = move_include(include)
        elif "file" in include:
            include["file"] = move_include(include["file"])
    for keys in table.get("services", {}).values():
        if "use" in keys:
            keys["use"] = move_use(keys["use"])
        if isinstance(keys.get("state"), str):
            keys["state"] = move(keys["state"])
    for contract, use in table.get("bind", {}).items():
        table["bind"][contract] = move_use(use)


def _write_toml(table: dict[str, Any]) -> bytes:
    for keys in table.get("services", {}).values():
        if (name := keys.get("use", "").removeprefix("urn:dssp:")) in registry.installed():
            keys["use"] = name
    return tomli_w.dumps(table).encode()
