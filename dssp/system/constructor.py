"""The constructor: CREATE (DSSP 3.1)."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

from ..core.host.host import Host
from ..core.model.call import Caller
from ..core.model.faults import Forbidden, InvalidValue, Refused, UnknownContract, suggest
from ..core.model.generic import Create, Created
from ..core.model.plain import plain
from ..core.model.state import State
from ..core.node.node import Node, NodeService
from ..core.service import registry
from ..core.service.contract import PartnerRole, ServiceType, service_type
from ..core.service.device import Device
from ..core.service.service import Service, on
from ..core.service.spec import Spec

STATE_SERVICE = "StateService"


class ConstructorState(State):
    implementations: tuple[str, ...] = ()


def find_class(node: Node, identifier: str) -> type[Service[Any]]:
    """The class for a registered name or a contract. Never a module or a file."""
    if identifier in node.classes:
        return node.classes[identifier]
    loaded = {cls for cls in node.classes.values() if identifier in service_type(cls).contracts}
    found = {service_type(cls).name: cls for cls in loaded}
    found = found or dict(registry.implementations(identifier))
    if not found:
        hint = suggest(identifier, sorted({*registry.installed(), *node.classes}))
        raise UnknownContract(f'nothing here implements "{identifier[:200]}"{hint}')
    return found[registry.preferred(identifier, list(found))]


def link(
    node: Node, kind: ServiceType, given: Mapping[str, Any], coming: Mapping[str, ServiceType]
) -> dict[str, str | Sequence[str]]:
    """Check a new service's partners, and link a required one that has only one candidate.

    `coming` are the services that will start along with it.
    """
    partners: dict[str, str | Sequence[str]] = {}
    for name, targets in given.items():
        from_xml = re.sub(r"\B(?=[A-Z])", "_", name).lower()  # which spells it LeftMotor
        role = kind.partners.get(name) or kind.partners.get(from_xml)
        if role is None:
            hint = suggest(name, kind.partners, "Its partners")
            raise InvalidValue(f"{kind.name} has no such partner{hint}").within("partners", name)
        targets = [targets] if isinstance(targets, str) else targets
        if not (
            isinstance(targets, list | tuple)
            and all(isinstance(target, str) for target in targets)
            and (role.many or len(targets) == 1)
        ):
            wanted = "a list of names or URLs" if role.many else "one name or URL"
            raise InvalidValue(f"expected {wanted}").within("partners", name)
        names = [_checked_target(node, role, target, coming) for target in targets]
        partners[role.name] = names if role.many else names[0]
    for role in kind.partners.values():
        if role.name not in partners and not role.optional:
            partners[role.name] = _only_candidate(node, role, coming)
    return partners


def _checked_target(
    node: Node, role: PartnerRole, target: str, coming: Mapping[str, ServiceType]
) -> str:
    kind = coming.get(target)
    if kind is None:
        endpoint = node.endpoint(target, role.kind)
        kind, target = endpoint.type, endpoint.name if isinstance(endpoint, Host) else target
    if kind is not None and not kind.provides(role.type):
        problem = f'"{target}" is a {kind.cls.__name__}, not a {role.cls.__name__}'
        raise InvalidValue(problem).within("partners", role.name)
    return target


def _only_candidate(node: Node, role: PartnerRole, coming: Mapping[str, ServiceType]) -> str:
    kinds = {**{name: h.type for name, h in node.hosts.items() if h.spec.listed}, **coming}
    names = [name for name, kind in kinds.items() if kind.provides(role.type) and not kind.stand_in]
    if len(names) != 1:
        found = f"it could be {', '.join(names[:20])}" if names else "there is none here"
        problem = f"name the {role.cls.__name__} to use: {found}"
        raise InvalidValue(problem).within("partners", role.name)
    return names[0]


def _check_rights(node: Node, caller: Caller, spec: Spec) -> None:
    """The new service acts with the node's rights, so its maker must hold them already."""
    for target in spec.targets():
        if isinstance(endpoint := node.endpoint(target), Host) or "://" not in target:
            for verb in ("GET",) if target == spec.state_service else ("GET", "UPDATE"):
                node.authorize(caller, endpoint.name, verb, "Create")
    if spec.state_service is not None and issubclass(spec.cls, Device):
        source = node.endpoint(spec.state_service)
        if not (isinstance(source, Host) and issubclass(source.type.cls, spec.cls)):
            raise Forbidden(
                "a device's state names the port, file or host that it opens, so over the network "
                "it can come only from another of its kind on this node",
                path=f"/partners/{STATE_SERVICE}",
            )


def _check_claims(node: Node, spec: Spec) -> None:
    if not issubclass(spec.cls, Device):
        return
    source = node.endpoint(spec.state_service) if spec.state_service else None
    state = plain(source.head) if isinstance(source, Host) else {}
    wanted = spec.cls.claims(service_type(spec.cls).state.load(state, True), spec.partners)
    for host in node.hosts.values():
        for claim in wanted.keys() & host.type.cls.claims(host.head, host.spec.partners):
            raise Refused(f"{claim} is already used by {host.name}")


class Constructor(NodeService[ConstructorState]):
    """Starts services of the registered implementations, and of those that the manifest loaded."""

    contract = "http://schemas.microsoft.com/xw/2004/10/constructor.html"

    async def on_start(self) -> None:
        self.change(implementations=sorted(registry.installed()))

    @on
    async def _create(self, request: Create) -> Created:
        node, caller = self._node, self._transaction.call.caller
        if request.persist and node.store is None:
            raise InvalidValue("this node has no store: run it with --store DIR", path="/persist")
        kind = service_type(find_class(node, request.contract))
        given = dict(request.partners)
        source = given.pop(STATE_SERVICE, None) or given.pop("state_service", None)
        if not isinstance(source, str | None):
            raise InvalidValue("expected one name or URL").within("partners", STATE_SERVICE)
        if caller is not None:
            self._check_urls(caller, [source, *given.values()])
        spec = Spec(
            self._name_for(request.service, kind),
            kind.cls,
            partners=link(node, kind, given, {}),
            state_service=source,
            labels=request.labels,
            persist=request.persist,
            created=True,
        )
        if caller is not None:
            _check_rights(node, caller, spec)
        _check_claims(node, spec)
        (host,) = await node.start([spec])
        return Created(service=host.url)

    def _check_urls(self, caller: Caller, given: list[Any]) -> None:
        own = self._node.url
        for targets in given:
            for target in targets if isinstance(targets, list | tuple) else [targets]:
                elsewhere = isinstance(target, str) and "://" in target
                if elsewhere and not (own and target.startswith(own)):
                    caller.check_url(target)

    def _name_for(self, wanted: str | None, kind: ServiceType) -> str:
        if wanted:
            try:
                return unquote(urlsplit(wanted).path if "://" in wanted else wanted).strip("/")
            except ValueError as error:
                raise InvalidValue(f"this is not a URL: {error}", path="/service") from None
        names = (f"{kind.name.replace('.', '-')}-{number}" for number in itertools.count(1))
        return next(name for name in names if name not in self._node.names)
