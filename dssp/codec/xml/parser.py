"""The one XML parser: no DTDs, no entities, no network, and a bound on depth."""

import codecs
import functools
import re
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from lxml import etree

from ...core.model.faults import InvalidValue, TooLarge

Element = etree._Element
T = TypeVar("T")

# libxml2 refuses a text node longer than this unless it is told that the document is huge.
_HUGE_BYTES = 10_000_000
_POSITION = re.compile(r"\s*, line \d+, column \d+$")
_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_CHARSET = re.compile(r';\s*charset\s*=\s*"?([\w.:-]{1,40})', re.IGNORECASE | re.ASCII)
_NO_DOCTYPE = "a DOCTYPE is not allowed: remove it, and write out any entities"


class XmlError(InvalidValue):
    """XML that is malformed, or that does not fit its type. `line` says where."""

    def __init__(self, detail: str, line: int | None = None) -> None:
        super().__init__(detail)
        self.line = line


class TooDeep(TooLarge, XmlError):
    def __init__(self, max_depth: int, line: int | None) -> None:
        super().__init__(f"the XML is nested more than {max_depth} deep (limit depth)", line)


@functools.lru_cache(maxsize=64)
def _charset(content_type: str) -> str | None:
    return found[1].lower() if (found := _CHARSET.search(content_type)) else None


def _encoding(data: bytes, content_type: str) -> str | None:
    """RFC 7303, 3.2: a byte order mark counts first, then the charset, then the declaration."""
    charset = _charset(content_type)
    if charset is None or data.startswith(_MARKS):
        return None
    if charset == "utf-16":
        return "utf-16be" if data.startswith(b"\0") else "utf-16le"
    return charset


def _parser(huge: bool, encoding: str | None) -> etree.XMLParser:
    return etree.XMLParser(
        encoding=encoding,
        resolve_entities=False,
        load_dtd=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
        collect_ids=False,
        huge_tree=huge,
    )


def _below(depth: int) -> etree.XPath:
    return etree.XPath(f"({'/*' * (depth + 1)})[1]")


class _Tools(threading.local):
    """Each is locked as it runs, so a shared one would make the event loop wait for a thread."""

    def __init__(self) -> None:
        self.parser = functools.lru_cache(maxsize=16)(_parser)
        self.below = functools.cache(_below)


_tools = _Tools()


def parse(data: bytes, *, max_depth: int = 100, content_type: str = "") -> Element:
    """The root of a document in any encoding that it marks or declares, or its type names."""
    encoding = _encoding(data, content_type)
    try:
        root = etree.fromstring(data, _tools.parser(len(data) > _HUGE_BYTES, encoding))
    except LookupError:
        raise XmlError(f"the charset {encoding} is not known here: use UTF-8") from None
    except etree.XMLSyntaxError as error:
        if "Excessive depth" in error.msg:  # libxml2's own limit
            raise TooDeep(max_depth, error.lineno) from None
        raise XmlError(_explain(error, data), error.lineno) from None
    if root.getroottree().docinfo.internalDTD is not None:
        raise XmlError(_NO_DOCTYPE, 1)
    could_be_deep = len(data) > len("<a></a>") * max_depth and (
        len(data) > _HUGE_BYTES or data.count(b"<") > max_depth
    )
    if could_be_deep and (too_deep := _tools.below(max_depth)(root)):
        raise TooDeep(max_depth, too_deep[0].sourceline)
    return root


def _explain(error: etree.XMLSyntaxError, data: bytes) -> str:
    if b"<!DOCTYPE" in data[:4096]:
        return _NO_DOCTYPE
    reason = _POSITION.sub("", error.msg)
    if "Invalid bytes" in reason or "not proper UTF-8" in reason:
        reason = "the bytes do not fit the encoding; use UTF-8, or name the encoding in <?xml ...?>"
    line, column = error.position
    return f"malformed XML at line {line}, column {column}: {reason}"


def consume(reader: Callable[..., T], element: Element, *arguments: Any) -> T:
    """Read a large element, then empty it. For a thread: lxml would free it all in one call."""
    try:
        return reader(element, *arguments)
    finally:
        _empty(element)


def _empty(element: Element) -> None:
    for child in element:
        _empty(child)
    element.clear()


def local_name(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]
