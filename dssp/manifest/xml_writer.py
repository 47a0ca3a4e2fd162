"""Writes a manifest's table in the XML form."""

import re
from typing import Any
from urllib.parse import quote

import tomli_w
from lxml import etree

from dssp.core.model.derive import xml_name
from dssp.manifest.model import is_url
from dssp.manifest.spelling import escape, snake_case
from dssp.manifest.xml_reader import RUNTIME, VERSION_ATTRIBUTE

_MANIFEST = "http://schemas.microsoft.com/xw/2004/10/manifest.html"
_DSSP = "http://schemas.microsoft.com/xw/2004/10/dssp.html"
_PREFIXES: Any = {None: _MANIFEST, "dssp": _DSSP, "x": RUNTIME, "this": "urn:dssp:manifest"}


def write_xml(table: dict[str, Any]) -> bytes:
    root = etree.Element(f"{{{_MANIFEST}}}Manifest", {VERSION_ATTRIBUTE: "1"}, _PREFIXES)
    services = table.get("services", {})
    rest = {key: value for key, value in table.items() if key not in ("services", "version")}
    if amendments := {name: keys for name, keys in services.items() if "use" not in keys}:
        rest["services"] = amendments
    _add_settings(root, rest)
    records = etree.SubElement(root, f"{{{_MANIFEST}}}CreateServiceList")
    for name, keys in services.items():
        if "use" in keys:
            _add_record(records, name, dict(keys))
    return etree.tostring(root, encoding="utf-8", xml_declaration=True, pretty_print=True)


def _add_record(records: etree._Element, name: str, keys: dict[str, Any]) -> None:
    record = etree.SubElement(records, f"{{{_MANIFEST}}}ServiceRecordType")
    use = keys.pop("use")
    _add(record, "Contract", f"urn:dssp:{use}" if re.fullmatch(r"[\w.-]+", use) else use)
    _add(record, "Service", _address(name))
    if aliases := keys.pop("aliases", None):
        alias_list = _add(record, "AliasList")
        for alias in aliases:
            _add(alias_list, "Alias", _address(alias))
    partners = _add(record, "PartnerList")
    if isinstance(keys.get("state"), str):
        _add_partner(partners, "dssp:StateService", "Service", keys.pop("state"))
    for role, targets in keys.pop("partners", {}).items():
        if not _add_role(partners, role, [targets] if isinstance(targets, str) else targets):
            keys.setdefault("partners", {})[role] = targets
    etree.SubElement(record, f"{{{_MANIFEST}}}Name").text = f"this:{escape(name)}"
    _add_settings(record, keys)


def _add_role(partners: etree._Element, role: str, targets: list[str]) -> bool:
    """False for what the elements cannot say: an empty list, or a role that they would respell."""
    spelt = xml_name(role)
    if not targets or snake_case(spelt) != role or spelt == "StateService":
        return False
    for target in targets:
        if is_url(target):
            _add_partner(partners, f"this:{escape(spelt)}", "Service", target)
        else:
            _add_partner(partners, f"this:{escape(spelt)}", "ServiceName", f"this:{escape(target)}")
    return True


def _add_partner(partners: etree._Element, name: str, tag: str, target: str) -> None:
    partner = _add(partners, "Partner")
    _add(partner, "Name", name)
    _add(partner, tag, target)


def _add(parent: etree._Element, tag: str, text: str | None = None) -> etree._Element:
    element = etree.SubElement(parent, f"{{{_DSSP}}}{tag}")
    element.text = text
    return element


def _add_settings(parent: etree._Element, keys: dict[str, Any]) -> None:
    if keys:
        etree.SubElement(parent, f"{{{RUNTIME}}}Settings").text = f"\n{tomli_w.dumps(keys)}"


def _address(name: str) -> str:
    return f"http://localhost/{quote(name, safe='/@')}"
