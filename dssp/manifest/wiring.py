"""Links each service to its partners."""

import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from dssp.core.model.faults import Fault
from dssp.core.service.contract import PartnerRole, ServiceType, service_type
from dssp.core.service.service import Service
from dssp.core.service.spec import check_name
from dssp.manifest.catalogue import Catalogue
from dssp.manifest.compose import Composition
from dssp.manifest.model import Entry, Target, is_url, scopes
from dssp.manifest.problems import Problems, listing, suggest
from dssp.manifest.spelling import base_contract, path_of
from dssp.system import BUILT_IN

Partners = dict[str, str | list[str]]

_MOST_CANDIDATES = 100  # Two are already an error.
_MOST_HINTS = 100  # Each one looks through every name.
_FLEET_URL = re.compile(r"dssp://([^/]+)/(.+)")


@dataclass
class _Providers:
    """The services of one contract, indexed so that linking stays linear."""

    everywhere: list[str] = field(default_factory=list)
    in_scope: dict[str, list[str]] = field(default_factory=dict)
    under_scope: dict[str, list[str]] = field(default_factory=dict)

    def nearest(self, entry: Entry) -> list[str]:
        own, *outer = (self.in_scope.get(scope, []) for scope in scopes(entry.scope))
        for names in (own, self.under_scope.get(entry.scope, []), *outer, self.everywhere):
            if others := [name for name in names[:_MOST_CANDIDATES] if name != entry.name]:
                return others
        return []


class Wiring:
    def __init__(self, composition: Composition, catalogue: Catalogue, problems: Problems) -> None:
        self._composition = composition
        self._entries = composition.entries
        self._catalogue = catalogue
        self._kinds = {n: service_type(cls) for n, cls in BUILT_IN.items()} | catalogue.kinds
        self._problems = problems
        self._providers: dict[type, _Providers] = {}
        self._names = {name: name for name in (*BUILT_IN, *self._entries)}
        for entry in self._entries.values():
            self._check_names(entry)

    def _check_names(self, entry: Entry) -> None:
        if entry.name in BUILT_IN and not entry.built_in:
            message = f'duplicate service name "{entry.name}": every node has that service already'
            self._problems.error(entry.place, message)
        for name, place in {entry.name: entry.place, **entry.aliases}.items():
            try:
                check_name(name)
            except Fault as fault:
                self._problems.error(place, fault.detail)
        for alias, place in entry.aliases.items():
            if (owner := self._names.setdefault(alias, entry.name)) != entry.name:
                self._problems.error(place, f'duplicate name "{alias}": {owner} has it already')

    def partners_of(self, entry: Entry) -> Partners:
        kind = self._catalogue.kinds.get(entry.name)
        partners: Partners = {}
        for name, targets in entry.partners.items():
            role = self._role(entry, kind, name) if kind else None
            label = f"{entry.name}.partners.{name}"
            if role and not role.many and len(targets) != 1:
                message = f"{label}: expected one partner, not {len(targets)}"
                self._problems.error(entry.role_places[name], message)
            if found := [t for target in targets if (t := self.find(target, label, role))]:
                is_list = role.many if role else len(targets) > 1
                partners[name] = found if is_list else found[0]
        for role in kind.partners.values() if kind else ():
            if not role.optional and role.name not in entry.partners:
                self._link_automatically(entry, role, partners)
        return partners

    def _role(self, entry: Entry, kind: ServiceType, name: str) -> PartnerRole | None:
        if name not in kind.partners:
            hint = suggest(name, kind.partners, "Its partners") or " It takes none"
            message = f'{entry.name}.partners: unknown partner "{name}".{hint}'
            self._problems.error(entry.role_places[name], message)
            return None
        if entry.built_in and name == "triggers":
            from dssp.contracts import ContactSensors

            return PartnerRole(name, ContactSensors, optional=True, many=True)
        return kind.partners[name]

    def find(self, target: Target, label: str, role: PartnerRole | None = None) -> str | None:
        """The service's own name, or the URL of one outside the manifest."""
        if is_url(target.text):
            name = self._behind_url(target, label)
        else:
            known = (self._names.get(scope + target.text) for scope in scopes(target.scope))
            name = next(filter(None, known), None)
            if name is None and not self._composition.incomplete:
                hint = self._hint(target, role) if self._problems.errors < _MOST_HINTS else ""
                self._problems.error(target.place, f'{label}: no service "{target.text}".{hint}')
        kind = self._kinds.get(name or "")
        if role and kind and not kind.provides(role.type):
            self._problems.error(
                target.place,
                f'{label}: "{target.text}" is {_a(_contract_name(kind))}, not '
                f"{_a(role.cls.__name__)}. {self._offer(role)}",
            )
        return name or target.text

    def _hint(self, target: Target, role: PartnerRole | None) -> str:
        names = [name.removeprefix(target.scope) for name in self._names]
        return suggest(target.text, names) or (f" {self._offer(role)}" if role else "")

    def _behind_url(self, target: Target, label: str) -> str | None:
        url = target.text
        if found := _FLEET_URL.fullmatch(url):
            entry = self._entries.get(self._names.get(path_of(url), ""))
            return entry.name if entry and entry.node == found[1] and not entry.built_in else url
        if not _is_http(url):
            message = f'{label}: "{url}" is not dssp://NODE/SERVICE or an http(s):// URL'
            self._problems.error(target.place, message)
        return url

    def _link_automatically(self, entry: Entry, role: PartnerRole, partners: Partners) -> None:
        names = self._providers_of(role).nearest(entry)
        if len(names) == 1 and names[0] not in partners.values():
            partners[role.name] = names[0]
            return
        wanted = _a(role.cls.__name__)
        if len(names) > 1:
            reason = f"it could be {listing(names)}"
        elif names:
            reason = f'"{names[0]}" is its partner already'
        elif not self._composition.incomplete:
            reason = "there is none here"
        else:
            return
        self._problems.error(
            entry.place / "partners",
            f"{entry.name}.partners.{role.name} is missing. Name {wanted}: {reason}",
        )

    def _providers_of(self, role: PartnerRole) -> _Providers:
        if role.cls in self._providers:
            return self._providers[role.cls]
        providers = self._providers[role.cls] = _Providers()
        for name, entry in self._entries.items():
            if not entry.built_in and self._provides(entry, role):
                providers.everywhere.append(name)
                providers.in_scope.setdefault(entry.scope, []).append(name)
                for scope in scopes(entry.scope):
                    providers.under_scope.setdefault(scope, []).append(name)
        return providers

    def _provides(self, entry: Entry, role: PartnerRole) -> bool:
        if kind := self._kinds.get(entry.name):
            return kind.provides(role.type)
        # A stand-in may be named for any role, but is linked automatically only by its contract.
        is_asked_for = role.cls is Service or base_contract(entry.use or "") == role.type.contract
        return entry.name in self._catalogue.unserved and is_asked_for

    def _offer(self, role: PartnerRole) -> str:
        name = role.cls.__name__
        plural = name if name.endswith("s") else f"{name}s"
        found = self._providers_of(role).everywhere
        return f"{plural} here: {listing(found)}" if found else f"There is no {name} here"


def _contract_name(kind: ServiceType) -> str:
    return next((c for c in kind.cls.__mro__ if vars(c).get("contract")), kind.cls).__name__


def _a(noun: str) -> str:
    return f"an {noun}" if noun[0] in "AEIOU" else f"a {noun}"


def _is_http(url: str) -> bool:
    try:
        parts = urlsplit(url)
        parts.port  # noqa: B018 (raises for one that is no number)
    except ValueError:
        return False
    return parts.scheme in ("http", "https") and bool(parts.hostname) and url.isprintable()
