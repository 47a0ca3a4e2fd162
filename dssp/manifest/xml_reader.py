"""Reads the XML form: MRDS manifests, and those that `dssp convert` writes.

Elements are matched by local name, since people misplace the two namespaces.
"""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lxml.etree import _Element

from dssp.codec.xml.parser import local_name
from dssp.manifest.fields import merged
from dssp.manifest.key_lines import toml_lines
from dssp.manifest.model import Document, QName, Record, RecordPartner, unused_name
from dssp.manifest.problems import Key, Place, Problems, Source, Unreadable, suggest
from dssp.manifest.spelling import name_after, path_of, snake_case, unescape
from dssp.manifest.syntax import parse_toml, parse_xml

RUNTIME = "urn:dssp:runtime"
VERSION_ATTRIBUTE = f"{{{RUNTIME}}}version"

_CHILDREN = {
    "Manifest": ("CreateServiceList", "Settings"),
    "CreateServiceList": ("ServiceRecordType",),
    "ServiceRecordType": ("Contract", "Service", "AliasList", "PartnerList", "Name", "Settings"),
    "PartnerList": ("Partner",),
    "Partner": ("Contract", "Service", "AliasList", "PartnerList", "Name", "ServiceName"),
}
_REPEATABLE = ("CreateServiceList", "ServiceRecordType", "PartnerList", "Partner", "AliasList")


def read_xml(path: Path, text: str, problems: Problems) -> Document:
    root = parse_xml(text)
    if local_name(root) != "Manifest":
        raise Unreadable(
            f"this is not a manifest: its root element is <{local_name(root)}>, not <Manifest>",
            root.sourceline,
        )
    return _Reader(path, root, problems).read(root)


class _Reader:
    def __init__(self, path: Path, root: _Element, problems: Problems) -> None:
        self._problems = problems
        self._lines: dict[Key, int] = {(): root.sourceline or 1}
        self._source = Source(path, lambda: self._lines)
        self._records: dict[str, Record] = {}
        self._services: dict[str, Any] = {}
        self._named: dict[QName | str, _Element] = {}
        self._version = root.get(VERSION_ATTRIBUTE)

    def read(self, root: _Element) -> Document:
        self._check_children(root)
        table: dict[str, Any] = {} if self._version in (None, "1") else {"version": self._version}
        table |= self._settings(root, ())
        records = root.findall("{*}CreateServiceList/{*}ServiceRecordType")
        for name, record in self._with_names([r for r in records if self._has_contract(r)]):
            self._read_record(name, record)
        amendments = table.get("services", {})
        if isinstance(amendments, dict):
            for name in amendments.keys() & self._services.keys():
                message = f"{name}: put its settings in the <Settings> of its own record"
                self._problems.error(Place(self._source, ("services", name)), message)
            table["services"] = self._services | amendments
        return Document(self._source, table, self._records)

    def _check_children(self, parent: _Element) -> None:
        allowed = _CHILDREN[local_name(parent)]
        seen = set()
        for child in parent.iterchildren("{*}*"):
            name = local_name(child)
            if name not in allowed:
                hint = suggest(name, allowed, "Elements here")
                self._error(child, f"unknown element <{name}> in <{local_name(parent)}>.{hint}")
            elif name in seen and name not in _REPEATABLE:
                self._error(child, f"<{local_name(parent)}> has a second <{name}>")
            elif name in _CHILDREN:
                self._check_children(child)
            seen.add(name)

    def _has_contract(self, record: _Element) -> bool:
        if not _text(record, "Contract"):
            self._error(record, "this record has no <Contract>")
        return bool(_text(record, "Contract"))

    def _with_names(self, records: list[_Element]) -> Iterator[tuple[str, _Element]]:
        """A path is used as given. Any other name is numbered if a path or earlier name has it."""
        paths = [path_of(_text(record, "Service")) for record in records]
        taken = set(paths)
        used = Counter[str]()
        for path, record in zip(paths, records, strict=True):
            qname = _qname(record, "Name")
            if not self._is_first(path or qname, record):
                continue
            wanted = qname.local if qname else name_after(_text(record, "Contract"))
            name = path or unused_name(wanted, taken, used[wanted])
            used[wanted] += not path
            taken.add(name)
            yield name, record

    def _is_first(self, identity: QName | str | None, record: _Element) -> bool:
        if identity is None:
            return True
        first = self._named.setdefault(identity, record)
        if first is not record:
            tag = "Service" if isinstance(identity, str) else "Name"
            name = identity if isinstance(identity, str) else identity.local
            self._error(
                next(record.iterchildren(f"{{*}}{tag}")),
                f'duplicate service name "{name}": the record at line {first.sourceline} has it',
            )
        return first is record

    def _read_record(self, name: str, record: _Element) -> None:
        key = ("services", name)
        self._note(key, record)
        self._note((*key, "use"), record.find("{*}Contract"))
        table: dict[str, Any] = {"use": _text(record, "Contract")}
        if aliases := [a for a in record.iterfind("{*}AliasList/*") if (a.text or "").strip()]:
            self._note((*key, "aliases"), aliases[0])
            table["aliases"] = [path_of((a.text or "").strip()) for a in aliases]
        elements = record.iterfind("{*}PartnerList/{*}Partner")
        partners = [partner for e in elements if (partner := self._read_partner(e))]
        if self._version is None:
            self._records[name] = Record(_qname(record, "Name"), _text(record, "Service"), partners)
        else:
            for partner in partners:
                self._link(table, key, partner)
        self._services[name] = merged(table, self._settings(record, key))

    def _read_partner(self, partner: _Element) -> RecordPartner | None:
        name = _qname(partner, "Name")
        if name is None:
            self._error(partner, "this partner has no <Name>")
            return None
        if partner.find("{*}PartnerList/*") is not None:
            self._problems.warn(
                self._place(partner),
                f"the partners of partner {name.local} are ignored: give it a record of its own",
            )
        target = next(partner.iterchildren("{*}ServiceName", "{*}Service"), partner)
        return RecordPartner(
            name,
            _text(partner, "Contract"),
            _text(partner, "Service"),
            _qname(partner, "ServiceName"),
            self._place(target),
        )

    def _link(self, table: dict[str, Any], key: Key, partner: RecordPartner) -> None:
        """Outside MRDS manifests a partner is only a name or a URL, as in TOML."""
        target = partner.service_name.local if partner.service_name else partner.address
        line = partner.place.line or 1
        if partner.name.local == "StateService":
            table["state"] = target
            self._lines[*key, "state"] = line
            return
        role = snake_case(partner.name.local)
        roles = table.setdefault("partners", {})
        self._lines.setdefault((*key, "partners", role), line)
        if role not in roles:
            roles[role] = target
            return
        roles[role] = [*(roles[role] if isinstance(roles[role], list) else [roles[role]]), target]
        self._lines[*key, "partners", role, len(roles[role]) - 1] = line

    def _settings(self, parent: _Element, key: Key) -> dict[str, Any]:
        """``x:Settings`` holds, as TOML, the keys that MRDS has no element for."""
        element = parent.find("{*}Settings")
        if element is None:
            return {}
        text, offset = element.text or "", (element.sourceline or 1) - 1
        try:
            table = parse_toml(text)
        except Unreadable as error:
            place = Place.at_line(self._source.path, offset + (error.line or 1))
            self._problems.error(place, f"<Settings> is {error}")
            return {}
        for inner, line in toml_lines(text).items():
            self._lines[*key, *inner] = offset + line
        return table

    def _note(self, key: Key, element: _Element | None) -> None:
        if element is not None and element.sourceline:
            self._lines[key] = element.sourceline

    def _place(self, element: _Element) -> Place:
        return Place.at_line(self._source.path, element.sourceline)

    def _error(self, element: _Element, message: str) -> None:
        self._problems.error(self._place(element), message)


def _text(parent: _Element, child: str) -> str:
    return (parent.findtext(f"{{*}}{child}") or "").strip()


def _qname(parent: _Element, child: str) -> QName | None:
    element = parent.find(f"{{*}}{child}")
    prefix, _, local = _text(parent, child).rpartition(":")
    if element is None or not local:
        return None
    return QName(element.nsmap.get(prefix) if prefix else None, unescape(local.strip()))
