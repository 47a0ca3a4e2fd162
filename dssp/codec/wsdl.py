"""A self-contained WSDL 1.1 document for a service, with one SOAP 1.2 binding."""

import sys

from lxml import etree
from lxml.builder import ElementMaker

from ..core.model.derive import shape_of
from ..core.model.messages import Notice
from ..core.model.verbs import RUNTIME
from ..core.service.contract import Operation, ServiceType
from .soap import notifications
from .soap.bodies import ANY_CALL, ANY_REPLY, forms_of, root_of
from .soap.envelope import RUNTIME_HEADERS
from .xml.parser import Element
from .xml.writer import Root, as_namespace
from .xsd import Schemas

WSDL = "http://schemas.xmlsoap.org/wsdl/"
_SOAP_12 = "http://schemas.xmlsoap.org/wsdl/soap12/"
_WSAM = "http://www.w3.org/2007/05/addressing/metadata"
_HTTP = "http://schemas.xmlsoap.org/soap/http"
_ACTION = f"{{{_WSAM}}}Action"
_wsdl, _soap = ElementMaker(namespace=WSDL), ElementMaker(namespace=_SOAP_12)


def _documentation(text: str) -> list[Element]:
    printable = "".join(c for c in text if c.isprintable() or c == "\n")
    return [_wsdl.documentation(printable)] if printable else []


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
    messages = [
        _wsdl.message(_wsdl.part(name="body", element=schemas.declare(root)), name=name + direction)
        for name, form in forms.items()
        for direction, root in (("Input", form.request), ("Output", form.response))
    ]
    _declare_the_rest(schemas, kind)
    name, target = kind.cls.__name__, as_namespace(kind.contract)
    prefixes = {prefix: namespace for namespace, prefix in schemas.prefixes.items()}
    nsmap = {"wsdl": WSDL, "soap12": _SOAP_12, "wsam": _WSAM, "tns": target, **prefixes}
    operations = kind.operations.values()
    transport = _soap.binding(style="document", transport=_HTTP)
    port = _wsdl.port(_soap.address(location=url), name=f"{name}Port", binding=f"tns:{name}Soap")
    definitions = ElementMaker(namespace=WSDL, nsmap=nsmap).definitions(
        {"name": name, "targetNamespace": target},
        *_documentation(kind.doc),
        _wsdl.types(*schemas.documents()),
        *messages,
        _wsdl.portType(*map(_declared, operations), name=name),
        _wsdl.binding(transport, *map(_bound, operations), name=f"{name}Soap", type=f"tns:{name}"),
        _wsdl.service(port, name=f"{name}Service"),
    )
    return etree.tostring(definitions, encoding="utf-8", xml_declaration=True, pretty_print=True)


def _declared(operation: Operation) -> Element:
    name, verb = operation.name, operation.verb
    request = _wsdl.input({_ACTION: verb.request_action}, message=f"tns:{name}Input")
    response = _wsdl.output({_ACTION: verb.response_action}, message=f"tns:{name}Output")
    return _wsdl.operation(*_documentation(operation.doc), request, response, name=name)


def _bound(operation: Operation) -> Element:
    action = _soap.operation(soapAction=operation.verb.request_action)
    bodies = (_wsdl(direction, _soap.body(use="literal")) for direction in ("input", "output"))
    return _wsdl.operation(action, *bodies, name=operation.name)
