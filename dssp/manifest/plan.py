"""Checks manifests without starting anything, and gives what a node needs to launch them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dssp.core.model.aside import without_full_collections
from dssp.core.model.faults import InvalidValue
from dssp.core.service.contract import ServiceType
from dssp.core.service.service import Service
from dssp.core.service.spec import Spec
from dssp.manifest import python_files
from dssp.manifest.catalogue import Catalogue, is_contract
from dssp.manifest.compose import Composition, Manifests
from dssp.manifest.environment import as_written
from dssp.manifest.file_watch import FileWatch
from dssp.manifest.initial import Initial, Override, StateReader, parse_overrides
from dssp.manifest.keys import MAIN_NODE, FleetSettings, NodeSettings
from dssp.manifest.model import Entry, Target, is_url
from dssp.manifest.mrds import link_records
from dssp.manifest.nodes import check_nodes
from dssp.manifest.problems import Place, Problem, Problems, Source, without_credentials
from dssp.manifest.spelling import is_this_node, path_of
from dssp.manifest.wiring import Partners, Wiring

Classes = Mapping[str, type[Service[Any]]]


@dataclass(frozen=True, slots=True)
class Planned:
    """One checked service. `spec` and `type` are None only in a plan with errors."""

    name: str
    node: str
    contract: str
    stand_in: bool
    partners: Partners
    automatic: Sequence[str]
    """The roles that the manifest left out."""
    type: ServiceType | None
    spec: Spec | None

    @property
    def shown(self) -> Partners:
        """Its partners, with no secrets in them."""
        return _converted(self.partners, lambda target: without_credentials(as_written(target)))


def _converted(partners: Partners, convert: Callable[[str], str]) -> Partners:
    return {
        role: convert(to) if isinstance(to, str) else [*map(convert, to)]
        for role, to in partners.items()
    }


@dataclass(slots=True)
class Plan:
    """Checked manifests: all that a node needs to launch them, if `ok`."""

    nodes: dict[str, NodeSettings]
    fleet: FleetSettings
    files: FileWatch
    """Every file that was read or looked for."""
    services: dict[str, Planned]
    triggers: list[str]
    """The contact sensors that engage the emergency stop."""
    bound: Classes
    problems: list[Problem]

    @property
    def ok(self) -> bool:
        return all(problem.severity != "error" for problem in self.problems)

    @property
    def is_fleet(self) -> bool:
        """Whether it needs Zenoh."""
        is_alone = self.nodes == {MAIN_NODE: NodeSettings()} and self.fleet == FleetSettings()
        return not is_alone or any(url.startswith("dssp:") for url in self.urls())

    def urls(self) -> list[str]:
        """The services outside the manifest that it will contact."""
        real = (s.spec for s in self.services.values() if s.spec and not s.stand_in)
        targets = [*self.triggers, *(target for spec in real for target in spec.targets())]
        return list(dict.fromkeys(filter(is_url, targets)))


def check(
    manifests: Manifests,
    *,
    sets: Iterable[str] = (),
    stand_ins: bool = False,
    present: Classes | None = None,
) -> Plan:
    """The plan as far as it can be made, with every problem found on the way.

    `present` are services that the node has already, which can be partners too.
    """
    with without_full_collections():
        return _Planner(manifests, stand_ins, present or {}).plan(sets)


def load(manifests: Manifests, *, sets: Iterable[str] = (), stand_ins: bool = False) -> Plan:
    """A plan that can be launched. Otherwise raises, listing the problems."""
    plan = check(manifests, sets=sets, stand_ins=stand_ins)
    if not plan.ok:
        raise InvalidValue("\n".join(map(str, plan.problems)))
    return plan


class _Planner:
    def __init__(self, manifests: Manifests, stand_ins: bool, present: Classes) -> None:
        self._problems = problems = Problems()
        self._composition = composition = Composition(manifests, problems)
        self._stand_ins = stand_ins
        self._catalogue = Catalogue(composition, problems)
        self._present = [name for name in present if name not in composition.entries]
        for name in self._present:
            composition.add(Entry(name, None, Place(Source(Path(name)))))
            self._catalogue.add_class(name, present[name])
        link_records(composition, self._catalogue, problems)
        self._wiring = Wiring(composition, self._catalogue, problems)
        self._states = StateReader(problems, composition.files)
        self._claims: dict[tuple[str, str], tuple[str, Place]] = {}

    def plan(self, sets: Iterable[str]) -> Plan:
        composition, problems = self._composition, self._problems
        nodes = check_nodes(composition, problems)
        entries = {name: e for name, e in composition.entries.items() if not e.built_in}
        given = parse_overrides(() if composition.incomplete else sets, entries, problems)
        services, triggers = {}, []
        for name, entry in composition.entries.items():
            if entry.built_in:
                triggers += self._triggers(entry)
            elif name not in self._present:
                services[name] = self._service(entry, given.get(name, []))
        self._catalogue.report_unused_binds()
        if not self._stand_ins:
            self._catalogue.report_unserved()
        bound, found = self._catalogue.bound_classes(), problems.in_order()
        return Plan(nodes, composition.fleet, composition.files, services, triggers, bound, found)

    def _triggers(self, entry: Entry) -> list[str]:
        is_amended = entry.layers or entry.restart or entry.persist or entry.aliases or entry.labels
        if is_amended or entry.node != MAIN_NODE:
            message = f"{entry.name} is built in: a manifest can give it only partners"
            self._problems.error(entry.place, message)
        return list(dict.fromkeys(self._wiring.partners_of(entry).get("triggers", ())))

    def _service(self, entry: Entry, given: list[Override]) -> Planned:
        partners = self._wiring.partners_of(entry)
        kind = self._catalogue.kinds.get(entry.name)
        stand_in = self._stand_ins and entry.name in self._catalogue.unserved
        spec = None
        if kind is not None:
            initial = self._states.read(entry, kind, given)
            self._check_claims(entry, kind, initial, partners)
            spec = self._spec(entry, kind, initial, partners)
        elif stand_in:
            kind, initial = self._states.stand_in(entry, given)
            spec = self._spec(entry, kind, initial, partners)
        else:
            self._states.check_files(entry)
        use = entry.use or ""
        contract = use if kind is None or is_contract(use) else kind.contract
        automatic = [role for role in partners if role not in entry.partners]
        return Planned(
            entry.name, str(entry.node), str(contract), stand_in, partners, automatic, kind, spec
        )

    def _spec(self, entry: Entry, kind: ServiceType, initial: Initial, partners: Partners) -> Spec:
        return Spec(
            entry.name,
            kind.cls,
            state=initial.fields,
            partners=_converted(partners, str),
            state_service=self._state_service(entry, initial),
            overrides=initial.overrides,
            aliases=tuple(entry.aliases),
            labels={key: str(value) for key, value in entry.labels.items()},
            restart=entry.restart,
            persist=entry.persist,
        )

    def _state_service(self, entry: Entry, initial: Initial) -> str | None:
        if initial.service is None:
            return None
        url, place = str(initial.service.value), initial.service.place
        target = Target(path_of(url) if is_this_node(url) else url, place, entry.scope)
        found = self._wiring.find(target, f"{entry.name}.state")
        if found == entry.name:
            self._problems.error(place, f"{entry.name}.state: it cannot take its own state")
        return found and str(found)

    def _check_claims(
        self, entry: Entry, kind: ServiceType, initial: Initial, partners: Partners
    ) -> None:
        if initial.state is None:
            return
        try:
            claims = kind.cls.claims(initial.state, partners)
        except Exception as error:
            if self._problems.errors == 0:  # Otherwise a missing partner is the likely cause.
                message = f"{entry.name}: claims() failed: {python_files.describe(error)}"
                self._problems.error(python_files.failing_line(error) or entry.place, message)
            return
        for what, field_name in claims.items():
            path = field_name.strip("/").replace("/", ".").split(".")
            place = initial.place_of(path, entry.place)
            owner, first = self._claims.setdefault((entry.node, what), (entry.name, place))
            if owner != entry.name:
                self._problems.error(
                    place, f"{entry.name}.state.{field_name}: {what} is taken by {owner} ({first})"
                )
