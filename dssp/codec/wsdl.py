"""A self-contained WSDL 1.1 document for a service, with one SOAP 1.2 binding."""

import sys
from collections.abc import Iterable

from lxml import etree

from ..core.model.derive import shape_of
from ..core.model.messages import Notice
from ..core.model.verbs import RUNTIME
from ..core.service.contract import ServiceType
from .soap import notifications
from .soap.bodies import ANY_CALL, ANY_REPLY, Form, forms_of, root_of
from .soap.envelope import RUNTIME_HEADERS
from .xml.parser import Element
from .xml.states import Root, as_namespace
from .xsd import Schemas

WSDL = "http://schemas.xmlsoap.org/wsdl/"
_SOAP_12 = "http://schemas.xmlsoap.org/wsdl/soap12/"
_WSAM = "http://www.w3.org/2007/05/addressing/metadata"
_HTTP = "http://schemas.xmlsoap.org/soap/http"


def _add(parent: Element, tag: str, namespace: str = WSDL, /, **attributes: str) -> Element:
    return etree.SubElement(parent, f"{{{namespace}}}{tag}", attributes)


def _document(parent: Element, text: str) -> None:
    if printable := "".join(c for c in text if c.isprintable() or c == "\n"):
        _add(parent, "documentation").text = printable


def _notices(kind: ServiceType) -> list[type[Notice]]:
    """A service does not declare its notices: they are those that its classes' modules name."""
    modules = filter(None, (sys.modules.get(cls.__module__) for cls in kind.cls.__mro__))
    named = (value for module in (*modules, notifications) for value in vars(module).values())
    return [v for v in named if isinstance(v, type) and issubclass(v, Notice) and v is not Notice]


def _declare_the_rest(schemas: Schemas, kind: ServiceType) -> None:
    """What travels outside the operations: headers, fault details and notices."""
    for name, annotation in {**RUNTIME_HEADERS, "Problem": str}.items():
        schemas.declare(Root(shape_of(annotation), name, RUNTIME, RUNTIME))
    notices = (root_of(cls, as_namespace(kind.contract)) for cls in _notices(kind))
    for root in (ANY_CALL, ANY_REPLY, *notices):
        schemas.declare(root)
    schemas.declare_list(RUNTIME, notifications.BATCH, notifications.BATCH_ITEM)


def write(kind: ServiceType, url: str) -> bytes:
    forms, schemas = forms_of(kind).by_name, Schemas()
    messages = {
        f"{name}{direction}": schemas.declare(root)
        for name, form in forms.items()
        for direction, root in (("Input", form.request), ("Output", form.response))
    }
    _declare_the_rest(schemas, kind)
    name, target = kind.cls.__name__, as_namespace(kind.contract)
    prefixes = {prefix: namespace for namespace, prefix in schemas.prefixes.items()}
    definitions = etree.Element(
        f"{{{WSDL}}}definitions",
        {"name": name, "targetNamespace": target},
        nsmap={"wsdl": WSDL, "soap12": _SOAP_12, "wsam": _WSAM, "tns": target, **prefixes},
    )
    _document(definitions, kind.doc)
    _add(definitions, "types").extend(schemas.documents())
    for message, element in messages.items():
        _add(_add(definitions, "message", name=message), "part", name="body", element=element)
    _port_type(_add(definitions, "portType", name=name), forms.values())
    _binding(_add(definitions, "binding", name=f"{name}Soap", type=f"tns:{name}"), forms.values())
    service = _add(definitions, "service", name=f"{name}Service")
    port = _add(service, "port", name=f"{name}Port", binding=f"tns:{name}Soap")
    _add(port, "address", _SOAP_12, location=url)
    return etree.tostring(definitions, encoding="utf-8", xml_declaration=True, pretty_print=True)


def _port_type(port_type: Element, forms: Iterable[Form]) -> None:
    for form in forms:
        name, verb = form.operation.name, form.operation.verb
        operation = _add(port_type, "operation", name=name)
        _document(operation, form.operation.doc)
        for direction, action in (("input", verb.request_action), ("output", verb.response_action)):
            message = _add(operation, direction, message=f"tns:{name}{direction.title()}")
            message.set(f"{{{_WSAM}}}Action", action)


def _binding(binding: Element, forms: Iterable[Form]) -> None:
    _add(binding, "binding", _SOAP_12, style="document", transport=_HTTP)
    for form in forms:
        operation = _add(binding, "operation", name=form.operation.name)
        _add(operation, "operation", _SOAP_12, soapAction=form.operation.verb.request_action)
        for direction in ("input", "output"):
            _add(_add(operation, direction), "body", _SOAP_12, use="literal")
