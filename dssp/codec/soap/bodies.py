"""The request and response body of each operation. The server, client and WSDL all read this."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from ...core.model import generic
from ...core.model.derive import record_of, shape_of
from ...core.model.faults import ActionNotSupported, InvalidValue, MessageNotSupported, suggest
from ...core.model.shapes import Member, Record
from ...core.model.state import Field, State
from ...core.model.verbs import DSSP, RUNTIME, VERBS
from ...core.service.contract import Operation, ServiceType
from ..xml.parser import Element, local_name
from ..xml.reader import read, read_reply
from ..xml.spelling import quote
from ..xml.writer import Root, as_namespace, state_root
from . import dialects

CALL_ACTION = f"{RUNTIME}:call"
_VERB_OF_ACTION = {verb.request_action: verb.name for verb in VERBS.values()}


class _Partner(State, namespace=DSSP, element="Partner"):
    contract: str | None = None
    service: str
    name: str


class _Context(State, namespace=DSSP, element="ServiceInfoType"):
    contract: str
    service: str
    alias_list: Annotated[tuple[str, ...], Field(item="Alias")] = ()
    partner_list: tuple[_Partner, ...] = ()


class _LookupResponse(_Context, namespace=RUNTIME, element="LookupResponse"):
    contracts: Annotated[tuple[str, ...], Field(item="Contract")] = ()
    list_partners: Annotated[tuple[str, ...] | None, Field(item="Name")] = None
    stand_in: bool = False


class _Wanted(State, namespace=DSSP, element="ServiceRecordType"):
    contract: str
    service: str | None = None
    partner_list: tuple[_Partner, ...] = ()


class _CreateRequest(_Wanted, namespace=RUNTIME, element="CreateRequest"):
    persist: bool | None = None
    labels: Mapping[str, str] | None = None


class AnyCall(State, namespace=RUNTIME, element="Call"):
    """Any message by its name, for a client that does not know the service's types."""

    message: str
    body: Any = None


class AnyReply(State, namespace=RUNTIME, element="CallResponse"):
    result: Any = None


@functools.cache
def root_of(cls: type[State], contract: str = RUNTIME) -> Root:
    record = record_of(cls)
    return Root(record, record.element, record.namespace or contract, contract)


ANY_CALL, ANY_REPLY = root_of(AnyCall), root_of(AnyReply)


def _partner_list(partners: Mapping[str, Any], contracts: Mapping[str, str]) -> list[_Partner]:
    """A list of partners is that many Partner elements with one Name."""
    return [
        _Partner(contract=contracts.get(name), service=service, name=name)
        for name, services in partners.items()
        for service in (services if isinstance(services, list | tuple) else [services])
    ]


def _partners(listed: tuple[_Partner, ...], lists: tuple[str, ...] = ()) -> dict[str, Any]:
    groups: dict[str, list[str]] = {name: [] for name in lists}
    for partner in listed:
        groups.setdefault(_role(partner), []).append(partner.service.strip())
    return {name: to if len(to) > 1 or name in lists else to[0] for name, to in groups.items()}


def _role(partner: _Partner) -> str:
    return partner.name.strip().rpartition(":")[2]  # MRDS writes a QName


def _lookup_response(info: generic.ServiceInfo) -> _LookupResponse:
    lists = tuple(name for name, to in info.partners.items() if not isinstance(to, str))
    return _LookupResponse(
        contract=info.contract,
        service=info.service,
        alias_list=info.aliases,
        partner_list=tuple(_partner_list(info.partners, info.partner_contracts)),
        contracts=info.contracts,
        list_partners=lists or None,
        stand_in=info.stand_in,
    )


def _service_info(response: _LookupResponse) -> generic.ServiceInfo:
    return generic.ServiceInfo(
        service=response.service,
        contract=response.contract,
        aliases=response.alias_list,
        partners=_partners(response.partner_list, response.list_partners or ()),
        partner_contracts={_role(p): p.contract for p in response.partner_list if p.contract},
        contracts=response.contracts or (response.contract,),
        stand_in=response.stand_in,
    )


def _create_request(create: generic.Create) -> Any:
    request = _CreateRequest(
        contract=create.contract,
        service=create.service,
        partner_list=tuple(_partner_list(create.partners, {})),
        persist=create.persist or None,
        labels=create.labels or None,
    )
    return record_of(_CreateRequest).load(request)


def _create_fields(fields: Any) -> dict[str, Any]:
    request = record_of(_CreateRequest).load(fields)
    return {
        "contract": request.contract.strip(),
        "service": request.service and request.service.strip(),
        "partners": _partners(request.partner_list),
        "persist": bool(request.persist),
        "labels": request.labels or {},
    }


class _Result(State):
    """Holds a reply that is not a struct, since clients expect a body to have fields."""

    result: Any


def _same(value: Any) -> Any:
    return value


@dataclass(frozen=True)
class Form:
    """One operation's SOAP bodies. The functions convert where a body differs from its type."""

    operation: Operation
    request: Root
    response: Root
    to_request: Callable[[Any], Any] = _same
    from_request: Callable[[Any], Any] = _same
    to_response: Callable[[Any], Any] = _same
    from_response: Callable[[Any], Any] = _same

    def write_request(self, message: Any) -> str:
        return self.request.write(self.to_request(message))

    def read_request(self, element: Element, max_depth: int) -> generic.Named:
        """The request as JSON, which the core validates like any other."""
        if self.operation.cls is generic.Create:
            dialects.drop_empty_lists(element)
        fields = self.from_request(read(element, self.request.shape, max_depth))
        return generic.Named(self.operation.name, fields)

    def write_response(self, reply: Any) -> str:
        if self.operation.reply is None:
            return self._default_response
        return self.response.write(self.to_response(reply))

    @functools.cached_property
    def response_action(self) -> str:
        return self.operation.verb.response_action

    @functools.cached_property
    def _default_response(self) -> str:
        return f"<{self.response.name} xmlns={quote(self.response.namespace)}/>"

    def read_response(self, element: Element) -> Any:
        if self.operation.reply is None:
            return None
        shape = self.response.shape
        return self.from_response(shape.load(read_reply(element, shape), True))


def form_of(operation: Operation, kind: ServiceType) -> Form:
    cls, contract = operation.cls, as_namespace(kind.contract)
    if cls is generic.Get:
        return Form(operation, root_of(cls), state_root(kind))
    form = Form(operation, root_of(cls, contract), _response(operation, contract))
    if cls is generic.Lookup:
        form = Form(operation, root_of(cls), replace(root_of(_LookupResponse), namespace=DSSP))
        form = replace(form, to_response=_lookup_response, from_response=_service_info)
    elif cls in (generic.ReplaceState, generic.UpdateFields):
        form = replace(form, request=state_root(kind))
    elif cls is generic.Subscribe:
        request = replace(form.request, namespace=DSSP)
        form = replace(form, request=request, from_request=dialects.subscribe_fields)
    elif cls is generic.Create:
        request = replace(root_of(_CreateRequest), namespace=DSSP)
        form = Form(operation, request, form.response, _create_request, _create_fields)
    elif operation.generic and "path" in operation.request.members:
        form = replace(form, from_request=dialects.unindent_path)
    if isinstance(shape := form.response.shape, Record) and shape.cls is _Result:
        form = replace(form, to_response=lambda reply: _Result(result=reply))
        form = replace(form, from_response=lambda response: response.result)
    return form


def _response(operation: Operation, contract: str) -> Root:
    reply = operation.reply
    if reply is None:
        name = f"Default{operation.verb.name.title()}ResponseType"
        return Root(record_of(State), name, DSSP, DSSP)
    if isinstance(reply, Record):
        return root_of(reply.cls, contract)
    if operation.cls is generic.Select:
        return Root(shape_of(tuple[Any, ...], Field(item="Match")), "Matches", RUNTIME, RUNTIME)
    name, namespace = f"{operation.name}Response", operation.request.namespace or contract
    member = Member("result", reply, reply.field, "Result", namespace, None)
    return Root(Record(_Result, name, [member]), name, namespace, contract)


class Forms:
    """All the operations of one service type."""

    def __init__(self, kind: ServiceType) -> None:
        self._kind = kind
        self.by_name = {name: form_of(op, kind) for name, op in kind.operations.items()}
        # A message may also come in the namespace of any contract that the service implements.
        contracts = [as_namespace(contract) for contract in kind.contracts]
        self._by_body = {
            (form.operation.verb.request_action, f"{{{namespace}}}{form.request.name}"): form
            for form in reversed(self.by_name.values())
            for namespace in (*contracts, form.request.namespace)
        }

    def find(self, action: str, body: Element) -> Form:
        """The form of a request, or the fault that DSSP 4.2.1 gives when there is none."""
        if form := self._by_body.get((action, str(body.tag))):
            return form
        if not action:
            raise InvalidValue(
                "the request names no action: send wsa:Action, or the content type's action"
            )
        if (verb := _VERB_OF_ACTION.get(action)) is None:
            raise ActionNotSupported(
                f"{action[:200]!r} is not a DSSP action, such as {VERBS['GET'].request_action}"
            )
        if verb not in self._kind.verbs:
            raise ActionNotSupported(f"{self._kind.name} does not answer {verb}")
        roots = [f.request for f in self.by_name.values() if f.operation.verb.name == verb]
        name, namespaces = local_name(body), {root.name: root.namespace for root in roots}
        if name in namespaces:
            raise MessageNotSupported(f"<{name}> must be in the namespace {namespaces[name]}")
        hint = suggest(name, namespaces, "It takes")
        raise MessageNotSupported(f"{self._kind.name} has no {verb} message <{name[:100]}>{hint}")


forms_of = functools.cache(Forms)
