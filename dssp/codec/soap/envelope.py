"""SOAP 1.2 envelopes and their WS-Addressing headers, as pure functions of bytes."""

import dataclasses
import functools
import re
from collections.abc import Mapping

import msgspec
from lxml import etree

from ...core.model.faults import Fault
from ...core.model.verbs import RUNTIME
from ..xml.parser import Element, XmlError, local_name, parse
from ..xml.spelling import escape

SOAP = "http://www.w3.org/2003/05/soap-envelope"
SOAP_11 = "http://schemas.xmlsoap.org/soap/envelope/"
WSA = "http://www.w3.org/2005/08/addressing"
WSA_2004 = "http://schemas.xmlsoap.org/ws/2004/08/addressing"
NOBODY = f"{WSA}/none"
MEDIA_TYPE = "application/soap+xml; charset=utf-8"
LONG_BODY = 1 << 20  # characters

_END = "</s:Body></s:Envelope>"
_ENVELOPE, _HEADER, _BODY, _FAULT, _ROLE, _MUST_UNDERSTAND = (
    f"{{{SOAP}}}{name}"
    for name in ("Envelope", "Header", "Body", "Fault", "role", "mustUnderstand")
)
_OUR_ROLES = (None, "", f"{SOAP}/role/next", f"{SOAP}/role/ultimateReceiver")
_ANONYMOUS = (f"{WSA}/anonymous", f"{WSA_2004}/role/anonymous")
_ADDRESSING = ("Action", "MessageID", "RelatesTo", "To", "From", "ReplyTo", "FaultTo")
RUNTIME_HEADERS = {
    "Lease": str,
    "IfMatch": str,
    "Timeout": float,
    "Via": str,
    "Service": str,
    "Verb": str,
    "Revision": int,
    "EventId": str,
    "Resync": bool,
}
_KNOWN_HEADERS = {WSA: _ADDRESSING, WSA_2004: _ADDRESSING, RUNTIME: RUNTIME_HEADERS}
_UNDERSTOOD: dict[object, tuple[str, str]] = {
    f"{{{namespace}}}{name}": (namespace, name)
    for namespace, names in _KNOWN_HEADERS.items()
    for name in names
}
_ACTION = re.compile(r';\s*action\s*=\s*(?:"([^"]*)"|([^;\s]+))', re.IGNORECASE)


class VersionMismatch(Fault):
    """The document is not a SOAP 1.2 envelope."""

    code = "VersionMismatch"

    def __init__(self, root: str) -> None:
        self.soap_11 = root == f"{{{SOAP_11}}}Envelope"
        found = "a SOAP 1.1 envelope" if self.soap_11 else f"the element {root[:200]}"
        super().__init__(f"got {found}; send a SOAP 1.2 Envelope, in the namespace {SOAP}")


class MustUnderstand(Fault):
    """Header blocks that the sender made mandatory are unknown here."""

    code = "MustUnderstand"

    def __init__(self, tags: list[str]) -> None:
        self.tags = tags
        super().__init__(f"these mandatory headers are not understood: {', '.join(tags)}")


@dataclasses.dataclass(slots=True)
class Destination:
    """Where a reply goes, and the header blocks that must go with it."""

    address: str
    parameters: str = ""


class Envelope(msgspec.Struct):
    """A received message. `read` fills it step by step, so that a fault can be addressed too."""

    headers: dict[str, str] = {}
    addressing: str = WSA
    reply_to: Destination | None = None  # None for the HTTP response
    fault_to: Destination | None = None
    body: Element | None = None

    @property
    def is_fault(self) -> bool:
        return self.body is not None and self.body.tag == _FAULT

    def read(self, data: bytes, max_depth: int = 100, content_type: str = "") -> Element:
        """Apply the processing model of SOAP 1.2 part 1, 2.6, and return the body's element."""
        root = parse(data, max_depth=max_depth, content_type=content_type)
        if root.tag != _ENVELOPE:
            raise VersionMismatch(str(root.tag))
        parts = root[:]
        header = parts.pop(0) if parts and parts[0].tag == _HEADER else None
        contents = parts[0][:] if len(parts) == 1 and parts[0].tag == _BODY else None
        self.body = contents[0] if contents else None
        if header is not None:
            self._read_header(header)
        if contents is None:
            raise XmlError("an Envelope holds an optional Header, then a Body, and nothing else")
        if len(contents) != 1:
            raise XmlError(f"the Body must hold one element, not {len(contents)}")
        return contents[0]

    def _read_header(self, header: Element) -> None:
        headers, refused, repeated = self.headers, [], None
        for block in header[:]:
            marked = block.keys()
            if marked and block.get(_ROLE) not in _OUR_ROLES:
                continue
            if (known := _UNDERSTOOD.get(block.tag)) is None:
                if marked and _mandatory(block):
                    refused.append(str(block.tag))
                continue
            namespace, name = known
            if name in headers and name != "RelatesTo":
                repeated = name
            headers[name] = (block.text or "").strip()
            if namespace != RUNTIME:
                self.addressing = namespace
            if name == "ReplyTo":
                self.reply_to = _destination(block, namespace)
                if "FaultTo" not in headers:
                    self.fault_to = self.reply_to
            elif name == "FaultTo":
                self.fault_to = _destination(block, namespace)
        if refused:
            raise MustUnderstand(refused[:20])
        if repeated:
            raise XmlError(f"the header {repeated} comes twice")

    def action(self, content_type: str) -> str:
        return self.headers.get("Action") or _action_parameter(content_type)

    def answer(self, action: str, body: str, to: Destination | None, blocks: str = "") -> bytes:
        """A response, in the version of WS-Addressing that the request used."""
        if related := self.headers.get("MessageID"):
            blocks = f"<a:RelatesTo>{escape(related)}</a:RelatesTo>{blocks}"
        if to is not None:
            blocks = f"<a:To>{escape(to.address)}</a:To>{to.parameters}{blocks}"
        elif self.addressing == WSA_2004:  # there, To is required
            blocks = f"<a:To>{_ANONYMOUS[1]}</a:To>{blocks}"
        return write(action, body, blocks, self.addressing)


def _mandatory(block: Element) -> bool:
    flag = block.get(_MUST_UNDERSTAND, "false").strip()
    if flag not in ("true", "1", "false", "0"):
        raise XmlError(f"mustUnderstand on <{local_name(block)}> must be true or false")
    return flag in ("true", "1")


def _destination(block: Element, namespace: str) -> Destination | None:
    address = (block.findtext(f"{{{namespace}}}Address") or "").strip()
    if not address:
        raise XmlError(f"<{local_name(block)}> needs an <Address>")
    if address in _ANONYMOUS:
        return None
    parameters = block.findall(f"{{{namespace}}}ReferenceParameters/*")
    if namespace == WSA:
        for parameter in parameters:
            parameter.set(f"{{{WSA}}}IsReferenceParameter", "true")
    texts = (etree.tostring(p, encoding="unicode", with_tail=False) for p in parameters)
    return Destination(address, "".join(texts))


@functools.lru_cache(maxsize=64)
def _action_parameter(content_type: str) -> str:
    found = _ACTION.search(content_type)
    return (found[1] or found[2] or "") if found else ""


def runtime_blocks(values: Mapping[str, object]) -> str:
    """Our own header blocks, leaving out those whose value is None."""
    return "".join(
        [
            f"<x:{name}>{escape(str(value))}</x:{name}>"
            for name, value in values.items()
            if value is not None
        ]
    )


def write(action: str, body: str, blocks: str = "", addressing: str = WSA) -> bytes:
    """An envelope. In `blocks`, the prefix `a` is WS-Addressing and `x` is the runtime."""
    start = (
        f'<s:Envelope xmlns:s="{SOAP}" xmlns:a="{addressing}" xmlns:x="{RUNTIME}"><s:Header>'
        f"<a:Action>{action}</a:Action>{blocks}</s:Header><s:Body>"
    )
    if len(body) <= LONG_BODY:
        return f"{start}{body}{_END}".encode()
    # In runs, so that a thread doing it lets the event loop run.
    runs = [body[at : at + LONG_BODY].encode() for at in range(0, len(body), LONG_BODY)]
    return b"".join([start.encode(), *runs, _END.encode()])


def media_type(action: str) -> str:
    return f'{MEDIA_TYPE}; action="{action}"'
