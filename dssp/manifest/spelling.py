"""Converts names and addresses between the spellings of MRDS and of TOML manifests."""

import re
from urllib.parse import unquote

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4}|000[0-9A-Fa-f]{5}|0010[0-9A-Fa-f]{4})_")
_NEEDS_ESCAPE = re.compile(r"^[^A-Za-z_]|[^A-Za-z0-9_.-]|_(?=x[0-9A-Fa-f]{4})")
_WORD = re.compile(r"[A-Z]+(?![a-z])[0-9]*|[A-Z]?[^\W_A-Z]+")
_ADDRESS = re.compile(r"(?s)[A-Za-z][\w+.-]+://([^/]*)(.*)")


def unescape(name: str) -> str:
    """``Pan_x002F_Tilt`` is how an XML name says ``Pan/Tilt``."""
    return _ESCAPE.sub(_character, name)


def _character(escape: re.Match[str]) -> str:
    character = chr(int(escape[1], 16))
    return character if character.isprintable() else escape[0]


def escape(name: str) -> str:
    def code(found: re.Match[str]) -> str:
        point = ord(found[0])
        return f"_x{point:04X}_" if point <= 0xFFFF else f"_x{point:08X}_"

    return _NEEDS_ESCAPE.sub(code, name)


def snake_case(name: str) -> str:
    return "_".join(_WORD.findall(name)).lower() or name


def base_contract(contract: str) -> str:
    """A contract ending ``.user.html`` is a user's rebuild of the ``.html`` one."""
    return re.sub(r"(?i)\.user\.html$", ".html", contract)


def name_after(contract: str) -> str:
    last = re.split(r"[/:]", base_contract(contract).rstrip("/"))[-1]
    return re.sub(r"[^\w.-]", "-", re.sub(r"(?i)\.html?$", "", last)).strip(".") or "service"


def path_of(address: str) -> str:
    """The service's name in an address. `urlsplit` would reject some that MRDS took."""
    found = _ADDRESS.match(address)
    return unquote(found[2] if found else address).strip("/")


def is_this_node(address: str) -> bool:
    found = None if address.startswith("dssp:") else _ADDRESS.match(address)
    return found is not None and found[1].lower() in ("localhost", "localhost:0", "localhost:80")
