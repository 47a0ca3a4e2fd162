"""A service's initial state: its defaults, then the manifests, then ``--set``."""

import copy
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dssp.core.model.faults import Fault
from dssp.core.model.plain import plain
from dssp.core.model.pointer import parse_pointer
from dssp.core.model.scalars import Shape
from dssp.core.model.shapes import Record, required
from dssp.core.model.state import State
from dssp.core.service.contract import ServiceType, service_type
from dssp.manifest import files
from dssp.manifest.environment import Untyped
from dssp.manifest.fields import LEFT_OUT, FieldCheck, merged
from dssp.manifest.file_watch import FileWatch
from dssp.manifest.key_lines import json_lines, toml_lines
from dssp.manifest.model import Entry, Layer, is_url
from dssp.manifest.problems import Key, Place, Problems, Source, Unreadable, suggest
from dssp.manifest.stand_in import stand_in_for
from dssp.manifest.syntax import is_xml, parse_json, parse_toml, parse_xml

if TYPE_CHECKING:
    from lxml.etree import _Element

_OPTION = Place(Source(Path("--set")))
_Layers = list[tuple[Any, Place]]


class Override(NamedTuple):
    """``--set SERVICE.FIELD=VALUE``"""

    path: tuple[str, ...]
    text: Untyped


def parse_overrides(
    settings: Iterable[str], entries: Mapping[str, Entry], problems: Problems
) -> dict[str, list[Override]]:
    found: dict[str, list[Override]] = {}
    for setting in settings:
        target, equals, text = setting.partition("=")
        if not equals or "." not in target:
            problems.error(_OPTION, f"{target}: expected SERVICE.FIELD=VALUE")
            continue
        # A service's name may hold dots too, so the longest name wins.
        heads = [target.strip()[: dot.start()] for dot in re.finditer(r"\.", target.strip())]
        service = next((head for head in reversed(heads) if head in entries), None)
        if service is None:
            hint = suggest(heads[0], entries, "Services here")
            problems.error(_OPTION, f'{target}: no service "{heads[0]}".{hint}')
            continue
        field = re.sub(r"\[(\d+)\]", r".\1", target.strip()[len(service) + 1 :])
        found.setdefault(service, []).append(Override(tuple(field.split(".")), Untyped(text)))
    return found


class Initial:
    """A state given in `layers` of fields, of which later ones win, or taken from a `service`."""

    def __init__(self, shape: Record, layers: _Layers, service: Layer | None) -> None:
        self._shape, self.layers, self.service = shape, layers, service
        given: dict[str, Any] = functools.reduce(merged, (fields for fields, _ in layers), {})
        self.fields = _over_defaults(shape, given, None)  # all that is given, as JSON
        self.overrides: dict[str, Any] = {}  # the part that --set gives
        self.state: Any = None  # the typed state, once it has loaded

    def load(self) -> None:
        self.state = self._shape.load(self.fields)

    def override(self, override: Override, check: FieldCheck) -> None:
        path = override.path
        target: Shape = self._shape
        for depth, step in enumerate(path):
            if not check.has_part(required(target), step, _OPTION, path[: depth + 1]):
                return
            target = target.child(step) or target
        if (value := check.fit(target, override.text, _OPTION, path)) is LEFT_OUT:
            return
        try:
            for field_path, part in _by_field(target, path, value):
                self._set(field_path, part)
        except LookupError as error:
            check.refuse(_OPTION, path, str(error))

    def _set(self, path: tuple[str, ...], value: Any) -> None:
        fields, member = copy.deepcopy(self.fields), self._shape.members[path[0]]
        if len(path) > 1 and member.name not in fields and member.make_default:
            is_struct = isinstance(required(member.shape), Record)
            start = {} if is_struct else plain(member.default())
            fields |= _over_defaults(self._shape, {member.name: start}, None)
        self.fields = _with(fields, path, value)
        self.overrides = merged(self.overrides, _only(self.fields, path))
        self.layers.append(({member.name: value}, _OPTION))

    def place_of(self, path: Sequence[str], otherwise: Place) -> Place:
        """Where a field was last given."""
        for fields, place in reversed(self.layers):
            if path and path[0] in fields:
                key: Key = tuple(int(step) if step.isdecimal() else step for step in path)
                return Place(place.source, (*place.key, *key))
        return otherwise


class StateReader:
    def __init__(self, problems: Problems, files_read: FileWatch) -> None:
        self._problems = problems
        self._files = files_read

    def read(self, entry: Entry, kind: ServiceType, overrides: Sequence[Override]) -> Initial:
        shape, check = kind.state, FieldCheck(entry.name, self._problems)
        errors, service, layers = self._problems.errors, None, []
        for layer in entry.layers:
            if isinstance(layer.value, dict):
                layers.append((check.fit(shape, layer.value, layer.place), layer.place))
            elif is_url(layer.value):
                service = layer
            elif path := self._file(entry, layer.value, layer.place):
                layers.append(self._read_file(path, shape, entry.name))
        initial = Initial(shape, layers, service)
        for override in overrides:
            initial.override(override, check)
        if service and initial.layers:
            message = f"{entry.name}.state: a state taken from a service cannot be amended"
            self._problems.error(initial.layers[-1][1], message)
        for name in _lacking(entry, shape, [*initial.fields, *(o.path[0] for o in overrides)]):
            check.refuse(entry.place / "state", (name,), "this field is required")
        try:
            initial.load()
        except Fault as fault:  # a rule between fields
            if self._problems.errors == errors:  # Otherwise it follows from what was reported.
                at_fault = parse_pointer(fault.path or "")
                place = initial.place_of(at_fault, entry.place / "state")
                check.refuse(place, at_fault, fault.detail)
        return initial

    def stand_in(self, entry: Entry, overrides: Sequence[Override]) -> tuple[ServiceType, Initial]:
        """Nothing depends on a stand-in's state, so a file that it cannot read only warns."""
        saved: Any = {}
        for layer in entry.layers:
            if isinstance(layer.value, dict):
                saved = merged(saved, layer.value)
            elif is_url(layer.value):
                message = f"{entry.name}.state: a stand-in does not fetch its state"
                self._problems.warn(layer.place, message)
            elif path := self._file(entry, layer.value, layer.place):
                try:
                    saved = merged(saved, _parse_file(path)[0])
                except Unreadable as error:
                    self._problems.warn(Place.at_line(path, error.line), str(error))
        cls, fields = stand_in_for(entry.use or "", saved)
        only_state = Entry(entry.name, entry.use, entry.place, layers=[Layer(fields, entry.place)])
        return service_type(cls), self.read(only_state, service_type(cls), overrides)

    def check_files(self, entry: Entry) -> None:
        """All that can be checked of a service whose class is unknown."""
        for layer in entry.layers:
            if isinstance(layer.value, str) and not is_url(layer.value):
                self._file(entry, layer.value, layer.place)

    def _file(self, entry: Entry, name: str, place: Place) -> Path | None:
        path = files.beside(place.source.path, name)
        self._files.add(path)
        if files.is_file(path):
            return path
        self._problems.error(place, f"{entry.name}.state: {files.missing(path, name)}")
        return None

    def _read_file(self, path: Path, shape: Record, service: str) -> tuple[dict[str, Any], Place]:
        """The fields that fit, and where they are."""
        try:
            content, source = _parse_file(path)
        except Unreadable as error:
            self._problems.error(Place.at_line(path, error.line), str(error))
            return {}, Place(Source(path))
        check = FieldCheck(service, self._problems, saved=True)
        if isinstance(content, dict):
            return check.fit(shape, content, Place(source)), Place(source)
        from dssp.manifest.xml_state import read_xml_state

        return read_xml_state(path, content, shape, check)


def _parse_file(path: Path) -> "tuple[dict[str, Any] | _Element, Source]":
    """A state file: XML as MRDS saved it, JSON or TOML."""
    text = files.read_text(path)
    suffix = path.suffix.lower()
    if is_xml(text) or suffix == ".xml":
        return parse_xml(text), Source(path)
    if suffix == ".toml":
        return parse_toml(text), Source(path, lambda: toml_lines(text))
    if suffix != ".json":
        raise Unreadable("a state file is .xml, .json or .toml")
    if not isinstance(value := parse_json(text), dict):
        raise Unreadable("expected an object with the state's fields", 1)
    return value, Source(path, lambda: json_lines(text))


def _lacking(entry: Entry, shape: Record, given: list[str]) -> list[str]:
    """The required fields that were not written at all, not even wrongly."""
    written = set(given).union(*(e.value for e in entry.layers if isinstance(e.value, dict)))
    return [name for name, m in shape.members.items() if not m.make_default and name not in written]


def _over_defaults(shape: Record, given: dict[str, Any], base: State | None) -> dict[str, Any]:
    """A struct that is given in part keeps the rest of its field's default, not its class's."""
    storable = (name for name, member in shape.members.items() if not member.transient)
    fields = {name: plain(getattr(base, name)) for name in storable} if base is not None else {}
    for name, value in given.items():
        inner = required(shape.members[name].shape)
        if isinstance(inner, Record) and isinstance(value, dict):
            default = shape.members[name].default() if base is None else getattr(base, name)
            value = _over_defaults(inner, value, default if isinstance(default, State) else None)
        fields[name] = value
    return fields


def _by_field(shape: Shape, path: tuple[str, ...], value: Any) -> list[tuple[tuple[str, ...], Any]]:
    """Setting a struct sets the fields that are given, and leaves the others."""
    inner = required(shape)
    if not (isinstance(inner, Record) and isinstance(value, dict) and value):
        return [(path, value)]
    parts = (_by_field(inner.members[n].shape, (*path, n), part) for n, part in value.items())
    return [pair for pairs in parts for pair in pairs]


def _with(container: Any, path: Sequence[str], value: Any) -> Any:
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(container, list):
        if not step.isdecimal() or int(step) >= len(container):
            raise LookupError(f"no such item: the list has {len(container)}")
        container[int(step)] = _with(container[int(step)], rest, value)
        return container
    table = container if isinstance(container, dict) else {}
    return {**table, step: _with(table.get(step), rest, value)}


def _only(value: Any, path: Sequence[str]) -> Any:
    """What lies along `path`. A list goes whole, as it does when tables are merged."""
    if path and isinstance(value, dict):
        return {path[0]: _only(value[path[0]], path[1:])}
    return value
