"""Works out whom the partners of MRDS records mean, and where their state files are.

MRDS was forgiving, and real manifests depend on it. After this step a record is like any other
service, and is checked as strictly.
"""

import itertools
import os
import re
from urllib.parse import unquote

from dssp.core.service.contract import PartnerRole
from dssp.manifest import files
from dssp.manifest.catalogue import Catalogue
from dssp.manifest.compose import Composition
from dssp.manifest.environment import Unresolved, expand
from dssp.manifest.model import Entry, Layer, QName, RecordPartner, Target, is_url, unused_name
from dssp.manifest.problems import Place, Problems, listing, suggest
from dssp.manifest.spelling import base_contract, is_this_node, path_of, snake_case

_STATE_FILE_URL = re.compile(r"(?i)file:|.*\.xml$|[^:]+://[^/]*/mountpoint/")


def link_records(composition: Composition, catalogue: Catalogue, problems: Problems) -> None:
    linker = _Linker(composition, catalogue, problems)
    for entry in [entry for entry in composition.entries.values() if entry.record]:
        linker.link(entry)
    linker.link_encoders()
    linker.link_world()


class _Linker:
    def __init__(self, composition: Composition, catalogue: Catalogue, problems: Problems) -> None:
        self._composition = composition
        self._entries = composition.entries
        self._catalogue = catalogue
        self._problems = problems
        self._by_name: dict[str, list[tuple[str | None, Entry]]] = {}
        self._by_address: dict[tuple[str, str], Entry] = {}
        self._by_contract: dict[str, list[Entry]] = {}
        self._created: set[str] = set()
        for entry in self._entries.values():
            self._index(entry)

    def _index(self, entry: Entry) -> None:
        # A service of a TOML manifest has no namespace, so a record finds it by name alone.
        own = QName(None, entry.name.removeprefix(entry.scope))
        if name := entry.record.name if entry.record else own:
            self._by_name.setdefault(name.local, []).append((name.namespace, entry))
        if entry.record and entry.record.address:
            self._by_address[entry.scope, entry.record.address.rstrip("/").lower()] = entry
        kind = self._catalogue.kinds.get(entry.name)
        for contract in {base_contract(entry.use or ""), *(kind.contracts if kind else ())}:
            self._by_contract.setdefault(contract, []).append(entry)

    def link(self, entry: Entry) -> None:
        assert entry.record is not None
        if states := [p for p in entry.record.partners if p.name.local == "StateService"]:
            self._link_state(entry, states)
        amended = set(entry.partners)
        for partner in entry.record.partners:
            role = None if partner.name.local == "StateService" else self._role(entry, partner)
            if role and role not in amended and (target := self._target(entry, partner, role)):
                entry.link(role, [Target(target, partner.place)], partner.place)

    def _declared(self, entry: Entry, role: str) -> PartnerRole | None:
        kind = self._catalogue.kinds.get(entry.name)
        return kind.partners.get(role) if kind else None

    def _role(self, entry: Entry, partner: RecordPartner) -> str | None:
        wanted = snake_case(partner.name.local)
        if (kind := self._catalogue.kinds.get(entry.name)) is None:
            return wanted
        for role in kind.partners:
            if role.replace("_", "") == wanted.replace("_", ""):
                return role
        if wanted != "entity":  # Our simulator has no scene in which to look an entity up.
            self._problems.warn(
                partner.place,
                f"{entry.name}: partner {partner.name.local} is ignored: {kind.name} has no such "
                f"partner.{suggest(wanted, kind.partners)}",
            )
        return None

    def _target(self, entry: Entry, partner: RecordPartner, role: str) -> str | None:
        if partner.service_name:
            return self._named_service(entry, partner, partner.service_name)
        if partner.address:
            return self._addressed_service(entry, partner)
        return self._find(partner.name, entry) or self._service_of_contract(entry, partner, role)

    def _find(self, name: QName, asker: Entry) -> str | None:
        """Namespaces count where both names have one. The asker's own file comes first."""
        matches = [
            (other.scope != asker.scope, namespace != name.namespace, _apart(other, asker), other)
            for namespace, other in self._by_name.get(name.local, ())
            if namespace == name.namespace or None in (namespace, name.namespace)
        ]
        return min(matches, key=lambda match: match[:-1])[-1].name if matches else None

    def _named_service(self, entry: Entry, partner: RecordPartner, name: QName) -> str | None:
        found = self._find(name, entry)
        if found or self._composition.incomplete:
            return found
        hint = suggest(name.local, self._by_name, "Records here")
        if others := self._by_name.get(name.local):
            hint = f" There is one in {others[0][0]}, but this name is in {name.namespace}"
        self._problems.error(
            partner.place,
            f'{entry.name}: partner {partner.name.local}: no record is named "{name.local}".{hint}',
        )
        return None

    def _addressed_service(self, entry: Entry, partner: RecordPartner) -> str:
        address: str = expand(partner.address, partner.place, self._problems)
        if found := self._by_address.get((entry.scope, address.rstrip("/").lower())):
            return found.name
        if is_url(address) and not is_this_node(address):
            return address
        name = entry.scope + path_of(address)
        is_entity = entry.name in self._catalogue.unserved and name not in self._entries
        return address if is_entity and is_url(address) else name

    def _service_of_contract(self, entry: Entry, partner: RecordPartner, role: str) -> str | None:
        declared = self._declared(entry, role)
        contract = partner.contract or (declared.type.contract if declared else "")
        if declared and declared.optional and not partner.contract:
            contract = ""
        taken = {target.text for targets in entry.partners.values() for target in targets}
        names = [
            other.name
            for other in self._by_contract.get(base_contract(contract), ())
            if other is not entry and other.name not in taken
        ]
        if contract and len(names) == 1:
            return names[0]
        label = f"{entry.name}: partner {partner.name.local}"
        if contract and set(names) <= self._created:
            created = self._create(entry, entry.scope + role, contract, partner.place)
            self._problems.warn(partner.place, f'{label} has no record: "{created}" is created')
            return created
        if declared is None or declared.optional:  # A required one is reported when it is missed.
            reason = f"it could be {listing(names)}" if contract else "no record has that name"
            self._problems.warn(partner.place, f"{label} is left out: {reason}")
        return None

    def _create(self, asker: Entry, wanted: str, use: str, place: Place) -> str:
        name = unused_name(wanted, self._entries)
        entry = self._composition.add(Entry(name, use, place, asker.scope, node=asker.node))
        self._created.add(name)
        self._catalogue.add(entry)
        self._index(entry)
        return name

    def link_encoders(self) -> None:
        """An MRDS encoder names no motor, but its drive has both for each wheel."""
        for drive, side in itertools.product(self._entries.values(), ("left", "right")):
            motors = drive.partners.get(f"{side}_motor", [])
            for target in drive.partners.get(f"{side}_encoder", []) if motors else ():
                encoder = self._entries.get(target.text)
                if encoder is None or "motor" in encoder.partners:
                    continue
                if encoder.record and self._declared(encoder, "motor"):
                    encoder.link("motor", motors, target.place)

    def link_world(self) -> None:
        """MRDS has one engine on a node, which the first simulated part starts if need be."""
        worlds = [name for name, kind in self._catalogue.kinds.items() if kind.name == "sim.world"]
        for entry in list(self._entries.values()):
            role = self._declared(entry, "world")
            is_ours = entry.record or entry.name in self._created
            if not (is_ours and role and role.type.name == "sim.world"):
                continue
            worlds = worlds or [self._create(entry, "world", "sim.world", entry.place)]
            own = [name for name in worlds if self._entries[name].scope == entry.scope]
            if len(own) > 1 and "world" not in entry.partners:
                entry.link("world", [Target(own[0], entry.place)], entry.place)

    def _link_state(self, entry: Entry, states: list[RecordPartner]) -> None:
        own = ("", base_contract(entry.use or ""))
        partner = next((p for p in states if base_contract(p.contract) in own), states[0])
        for other in states:
            if other is not partner:
                message = f"{entry.name}: it has a second StateService, which is ignored"
                self._problems.warn(other.place, message)
        if source := self._state_source(entry, partner):
            entry.start_from(Layer(source, partner.place))

    def _state_source(self, entry: Entry, partner: RecordPartner) -> str | None:
        if partner.service_name:
            name = self._named_service(entry, partner, partner.service_name)
            return name and f"http://localhost/{name}"
        address: str = expand(partner.address, partner.place, self._problems)
        if not address or isinstance(address, Unresolved):
            return None
        if found := self._by_address.get((entry.scope, address.rstrip("/").lower())):
            return f"http://localhost/{found.name}"
        if is_url(address) and not _STATE_FILE_URL.match(address):
            return address
        return self._state_file(entry, path_of(address) if is_url(address) else address, partner)

    def _state_file(self, entry: Entry, name: str, partner: RecordPartner) -> str | None:
        manifest = partner.place.source.path
        path = files.find_windows_file(manifest, name)
        if path := path or files.find_windows_file(manifest, unquote(name)):
            is_inside = path.is_relative_to(manifest.parent)
            return str(path.relative_to(manifest.parent) if is_inside else os.path.abspath(path))
        self._composition.files.add(files.beside(manifest, name))
        self._problems.warn(
            partner.place, f'{entry.name}: no state file "{name}", so it starts from its defaults'
        )
        return None


def _apart(one: Entry, other: Entry) -> bool:
    return one.place.source is not other.place.source
