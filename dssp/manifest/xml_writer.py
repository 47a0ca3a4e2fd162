"""Writes a manifest's table in the XML form."""

import re
from typing import Any
from urllib.parse import quote

import tomli_w
from lxml import etree
from lxml.builder import ElementMaker

from dssp.core.model.derive import xml_name
from dssp.manifest.model import is_url
from dssp.manifest.spelling import escape, snake_case
from dssp.manifest.xml_reader import RUNTIME, VERSION_ATTRIBUTE

_MANIFEST = "http://schemas.microsoft.com/xw/2004/10/manifest.html"
_DSSP = "http://schemas.microsoft.com/xw/2004/10/dssp.html"
_PREFIXES: Any = {None: _MANIFEST, "dssp": _DSSP, "x": RUNTIME, "this": "urn:dssp:manifest"}
_manifest = ElementMaker(namespace=_MANIFEST, nsmap=_PREFIXES)
_dssp, _runtime = ElementMaker(namespace=_DSSP), ElementMaker(namespace=RUNTIME)


def write_xml(table: dict[str, Any]) -> bytes:
    services = table.get("services", {})
    rest = {key: value for key, value in table.items() if key not in ("services", "version")}
    if amendments := {name: keys for name, keys in services.items() if "use" not in keys}:
        rest["services"] = amendments
    records = [_record(name, dict(keys)) for name, keys in services.items() if "use" in keys]
    service_list = _manifest.CreateServiceList(*records)
    root = _manifest.Manifest({VERSION_ATTRIBUTE: "1"}, *_settings(rest), service_list)
    return etree.tostring(root, encoding="utf-8", xml_declaration=True, pretty_print=True)


def _record(name: str, keys: dict[str, Any]) -> etree._Element:
    use = keys.pop("use")
    contract = f"urn:dssp:{use}" if re.fullmatch(r"[\w.-]+", use) else use
    record = _manifest.ServiceRecordType(_dssp.Contract(contract), _dssp.Service(_address(name)))
    if aliases := keys.pop("aliases", None):
        record.append(_dssp.AliasList(*(_dssp.Alias(_address(alias)) for alias in aliases)))
    partners = _dssp.PartnerList()
    if isinstance(keys.get("state"), str):
        state_service = _dssp.Service(keys.pop("state"))
        partners.append(_dssp.Partner(_dssp.Name("dssp:StateService"), state_service))
    for role, targets in keys.pop("partners", {}).items():
        spelt, names = xml_name(role), [targets] if isinstance(targets, str) else targets
        if names and snake_case(spelt) == role and spelt != "StateService":
            partners.extend(_partner(spelt, target) for target in names)
        else:  # The elements cannot say an empty list, or a role that they would respell.
            keys.setdefault("partners", {})[role] = targets
    record.extend([partners, _manifest.Name(_qname(name)), *_settings(keys)])
    return record


def _partner(role: str, target: str) -> etree._Element:
    whom = _dssp.Service(target) if is_url(target) else _dssp.ServiceName(_qname(target))
    return _dssp.Partner(_dssp.Name(_qname(role)), whom)


def _settings(keys: dict[str, Any]) -> list[etree._Element]:
    return [_runtime.Settings(f"\n{tomli_w.dumps(keys)}")] if keys else []


def _qname(name: str) -> str:
    return f"this:{escape(name)}"


def _address(name: str) -> str:
    return f"http://localhost/{quote(name, safe='/@')}"
