"""Faults as SOAP 1.2 messages, and back (SOAP 1.2 part 1, 5.4; DSSP 4.2)."""

import contextlib
import re

from lxml import etree

from ...core.model.faults import FAULTS, Fault, Forbidden, ServiceFailed, Unauthorized
from ...core.model.verbs import DSSP, RUNTIME
from .. import json
from ..xml.parser import Element
from ..xml.spelling import escape, quote
from .envelope import MEDIA_TYPE, SOAP, SOAP_11, Envelope, MustUnderstand, VersionMismatch

# A fault may quote the very character that it refuses.
_NOT_XML = re.compile("[^\t\n\r -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_UPGRADE = '<s:Upgrade><s:SupportedEnvelope qname="s:Envelope"/></s:Upgrade>'
_ENVELOPE_11 = f'<e:Envelope xmlns:e="{SOAP_11}" xmlns:s="{SOAP}">'


def status_of(fault: Fault) -> int:
    if isinstance(fault, Unauthorized | Forbidden):  # HTTP carried the credentials, so it answers
        return fault.status
    return 400 if fault.code == "Sender" else 500


def content_type(reply: bytes) -> str:
    """The media type of anything that the server sends."""
    return "text/xml; charset=utf-8" if reply.startswith(b"<e:") else MEDIA_TYPE


def _printable(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def write_fault(fault: Fault, request: Envelope) -> bytes:
    reason = escape(_printable(str(fault)))
    blocks = subcode = detail = ""
    if isinstance(fault, VersionMismatch):
        if fault.soap_11:  # SOAP 1.2 part 1, appendix A: in the version that the sender reads
            return (
                f"{_ENVELOPE_11}<e:Header>{_UPGRADE}</e:Header><e:Body><e:Fault>"
                f"<faultcode>e:VersionMismatch</faultcode><faultstring>{reason}</faultstring>"
                "</e:Fault></e:Body></e:Envelope>"
            ).encode()
        blocks = _UPGRADE
    elif isinstance(fault, MustUnderstand):
        blocks = "".join(_not_understood(etree.QName(tag)) for tag in fault.tags)
    else:
        subcode = f'<s:Subcode><s:Value xmlns:d="{DSSP}">d:{fault.subcode}</s:Value></s:Subcode>'
        problem = {
            k: _printable(v) if isinstance(v, str) else v for k, v in fault.to_json().items()
        }
        text = escape(json.encode(problem).decode())
        detail = f"<s:Detail><x:Problem>{text}</x:Problem></s:Detail>"
    body = (
        f"<s:Fault><s:Code><s:Value>s:{fault.code}</s:Value>{subcode}</s:Code>"
        f'<s:Reason><s:Text xml:lang="en">{reason}</s:Text></s:Reason>{detail}</s:Fault>'
    )
    return request.answer(f"{request.addressing}/fault", body, request.fault_to, blocks)


def _not_understood(name: etree.QName) -> str:
    if not name.namespace:
        return f'<s:NotUnderstood qname="{name.localname}"/>'
    return f'<s:NotUnderstood xmlns:h={quote(name.namespace)} qname="h:{name.localname}"/>'


def read_fault(element: Element) -> Fault:
    """The fault that another node sent, whether or not it runs this runtime."""

    def text(path: str) -> str:
        return (element.findtext(path, namespaces={"s": SOAP, "x": RUNTIME}) or "").strip()

    with contextlib.suppress(Fault):
        if isinstance(problem := json.decode(text("s:Detail/x:Problem")), dict):
            return Fault.from_json(problem)
    code = text("s:Code/s:Value").rpartition(":")[2]
    subcode = text("s:Code/s:Subcode/s:Value").rpartition(":")[2]
    kind = FAULTS.get(subcode, Fault if code == "Sender" else ServiceFailed)
    return kind(text("s:Reason/s:Text") or subcode or code)
