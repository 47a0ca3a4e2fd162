"""A foreign SOAP service through zeep, in JSON values. Everything here blocks."""

import base64
import datetime
import decimal
import re
from collections.abc import Mapping
from typing import Any

import requests
import zeep
from lxml import etree
from zeep.xsd import ComplexType, Element
from zeep.xsd.types import builtins
from zeep.xsd.valueobjects import CompoundValue

import dssp

_USER_INFO = re.compile(r"(?<=://)[^/@\s]*@")
# zeep sends whatever str() makes of a value, and takes any non-empty text for true.
_PLAIN_TYPES: tuple[tuple[Any, tuple[type, ...], str], ...] = (
    (builtins.Boolean, (bool,), "true or false"),
    (builtins.Integer, (int,), "an integer"),
    ((builtins.Float, builtins.Double), (int, float), "a number"),
)


class Client:
    def __init__(
        self, wsdl: str, address: str, timeout: float, credentials: tuple[str, str] | None
    ) -> None:
        self._session = requests.Session()
        self._session.auth = credentials
        transport = zeep.Transport(
            timeout=timeout, operation_timeout=timeout, session=self._session
        )
        try:
            client = zeep.Client(wsdl, transport=transport, settings=zeep.Settings(forbid_dtd=True))
            port = next(p for s in client.wsdl.services.values() for p in s.ports.values())
        except StopIteration:
            raise dssp.Unreachable("the WSDL describes no service") from None
        except Exception as error:  # zeep lets its parsers' own errors through
            raise dssp.Unreachable(f"cannot load the WSDL: {_describe(error)}") from None
        self._operations = port.binding.all()
        location = address or port.binding_options["address"]
        self._service = client.create_service(port.binding.name, location)

    def signatures(self) -> dict[str, str]:
        return {name: str(operation) for name, operation in self._operations.items()}

    def call(self, name: str, arguments: Mapping[str, Any]) -> Any:
        operation = self._operations[name]
        try:
            given = _to_zeep(getattr(operation.input.body, "type", None), arguments)
            operation.create(**given)  # so that a mistake of ours is told apart from the device's
        except dssp.Fault as fault:
            raise fault.within("arguments") from None
        except (TypeError, ValueError, AttributeError, zeep.exceptions.Error) as error:
            raise dssp.InvalidValue(_describe(error), path="/arguments") from None
        try:
            return _to_json(self._service[name](**given))
        except zeep.exceptions.Fault as fault:
            blames_us = re.search(r"\b(Client|Sender)\b", fault.code or "")
            kind = dssp.Fault if blames_us else dssp.ServiceFailed
            raise kind(f"the device refused {name}: {fault.message!s} ({fault.code!s})") from None
        except Exception as error:
            raise dssp.Unreachable(f"{name}: {_describe(error)}", maybe_applied=True) from None

    def close(self) -> None:
        self._session.close()


def _describe(error: Exception) -> str:
    if isinstance(error, requests.Timeout):
        return "no answer within `timeout`"
    if isinstance(error, requests.ConnectionError) and error.request is not None:
        return _USER_INFO.sub("", f"cannot connect to {error.request.url!s}")
    return _USER_INFO.sub("", " ".join(str(error).split()))[:300] or type(error).__name__


def _to_zeep(kind: Any, value: Any) -> Any:
    """Plain dicts and lists, with each value checked against its type in the WSDL."""
    if isinstance(value, list | tuple):
        return [_to_zeep(kind, item) for item in value]
    if isinstance(value, Mapping):
        elements = dict(kind.elements) if isinstance(kind, ComplexType) else {}
        kinds = {name: each.type for name, each in elements.items() if isinstance(each, Element)}
        fields = {}
        for name, item in value.items():
            try:
                fields[name] = _to_zeep(kinds.get(name), item)
            except dssp.Fault as fault:
                raise fault.within(name) from None
        return fields
    for xsd_type, accepted, expected in _PLAIN_TYPES:
        if isinstance(kind, xsd_type) and value is not None and type(value) not in accepted:
            raise dssp.InvalidValue(f"expected {expected}, got {value!r}")
    if isinstance(kind, builtins.Base64Binary) and isinstance(value, str):
        return base64.b64decode(value, validate=True)
    return value


def _to_json(value: Any) -> Any:
    match value:
        case None | bool() | int() | float() | str():
            return value
        case list():
            return [_to_json(item) for item in value]
        case dict() | CompoundValue():
            return {name: _to_json(value[name]) for name in value}
        case decimal.Decimal():
            return float(value)
        case bytes():
            return base64.b64encode(value).decode()
        case datetime.date() | datetime.time():
            return value.isoformat()
        case datetime.timedelta():
            return value.total_seconds()
        case etree._Element():
            return etree.tostring(value, encoding="unicode")
    return str(value)
