"""What manifests ask for, whichever form they were written in."""

import re
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dssp.core.service.spec import RESERVED, Restart
from dssp.manifest.keys import MAIN_NODE, RestartSettings
from dssp.manifest.problems import Place, Source
from dssp.system import BUILT_IN


class QName(NamedTuple):
    """`namespace` is None for a name with no prefix, or with an undeclared one."""

    namespace: str | None
    local: str


@dataclass(frozen=True, slots=True)
class RecordPartner:
    """A ``dssp:Partner`` of an MRDS manifest, which has several ways to say whom it means."""

    name: QName
    contract: str
    address: str
    service_name: QName | None
    place: Place


@dataclass(frozen=True, slots=True)
class Record:
    """What a record of an MRDS manifest says beyond the keys of the TOML form."""

    name: QName | None
    address: str
    partners: list[RecordPartner]


@dataclass(slots=True)
class Document:
    """One file. `table` has the keys of the TOML form, unchecked and unexpanded."""

    source: Source
    table: dict[str, Any]
    records: dict[str, Record] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Target:
    """A partner as written. A name is looked for under the prefix `scope` first."""

    text: str
    place: Place
    scope: str = ""


@dataclass(frozen=True, slots=True)
class Layer:
    """Part of an initial state: fields, or the name of a file, or a service's URL."""

    value: dict[str, Any] | str
    place: Place


@dataclass(slots=True)
class Entry:
    """A service, with all that includes and amendments say about it."""

    name: str
    use: str | None
    """None where the mistake in it has been reported."""
    place: Place
    scope: str = ""
    built_in: bool = False
    partners: dict[str, list[Target]] = field(default_factory=dict)
    role_places: dict[str, Place] = field(default_factory=dict)
    layers: list[Layer] = field(default_factory=list)
    restart: Restart | None = None
    persist: bool = False
    node: str = MAIN_NODE
    aliases: dict[str, Place] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    record: Record | None = None

    def apply(self, keys: dict[str, Any], place: Place, scope: str) -> None:
        """Take on the keys of the service's own table, or of one that amends it."""
        for role, value in keys.get("partners", {}).items():
            at = place / "partners" / role
            names = [value] if isinstance(value, str) else value
            # Every robot's manifest may add its own bumper to the one emergency stop.
            kept = self.partners.get(role, []) if self.built_in else []
            self.partners[role] = kept + [Target(t, at / n, scope) for n, t in enumerate(names)]
            self.role_places[role] = at
        if "state" in keys:
            self.layers.append(Layer(keys["state"], place / "state"))
        if "restart" in keys:
            given = keys["restart"]
            rule = RestartSettings(**given) if isinstance(given, dict) else RestartSettings(given)
            self.restart = None if rule.policy == "never" else Restart(rule.limit, rule.backoff)
        for index, alias in enumerate(keys.get("aliases", ())):
            self.aliases[scope + alias] = place / "aliases" / index
        self.persist = keys.get("persist", self.persist)
        self.node = keys.get("node", self.node)
        self.labels.update(keys.get("labels", {}))

    def link(self, role: str, targets: list[Target], place: Place) -> None:
        self.partners.setdefault(role, []).extend(targets)
        self.role_places.setdefault(role, place)

    def start_from(self, layer: Layer) -> None:
        """Put a state beneath what its tables and amendments give."""
        self.layers.insert(0, layer)


def is_url(text: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+://", text) is not None


def scopes(scope: str) -> list[str]:
    """Prefixes to try, innermost first: ``a/b/``, ``a/``, then none."""
    ends = [index + 1 for index, character in enumerate(scope) if character == "/"]
    return [scope[:end] for end in reversed([0, *ends])]


def unused_name(wanted: str, taken: Container[str], used: int = 0) -> str:
    """`used` says how many of ``name``, ``name-2`` and so on are known to be taken."""
    name, number = (f"{wanted}-{used + 1}" if used else wanted), used + 1
    while name in taken or name in RESERVED or name in BUILT_IN:
        number += 1
        name = f"{wanted}-{number}"
    return name
