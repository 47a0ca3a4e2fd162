"""Keeping other sites in the same browser from commanding or reading the node."""

import ipaddress
import re
import socket
from collections.abc import Iterable
from functools import lru_cache

from aiohttp import hdrs, web

from ...core.model.faults import Forbidden

_AUTHORITY = r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[a-z0-9._-]+))(?::[0-9]{1,5})?"
_HOST = re.compile(_AUTHORITY)
_ORIGIN = re.compile(f"[a-z][a-z0-9+.-]*://{_AUTHORITY}")

PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, HEAD, POST, PUT, PATCH, OPTIONS",
    "Access-Control-Allow-Headers": (
        "Authorization, Content-Type, If-Match, If-None-Match, Idempotency-Key, Last-Event-ID, "
        "DSSP-Lease, DSSP-Timeout, DSSP-Stamp"
    ),
    "Access-Control-Max-Age": "600",
}
_EXPOSED = (
    "ETag, DSSP-Revision, DSSP-Total, DSSP-Clock, Link, Location, Retry-After, Allow, Accept-Patch"
)


class Origins:
    def __init__(self, origins: Iterable[str], hosts: Iterable[str]) -> None:
        self._origins = {_canonical(origin) for origin in origins}
        machine = socket.gethostname()
        names = ("localhost", machine, f"{machine.partition('.')[0]}.local", *hosts)
        self._names = {name.lower().rstrip(".") for name in names}
        self._is_ours = lru_cache(maxsize=256)(self._names_this_node)

    def check(self, request: web.BaseRequest) -> str | None:
        """Raise unless the request may go on. Returns its origin if that is another site's."""
        headers = request.headers
        host = headers.get(hdrs.HOST)
        if host is not None and not self._is_ours(host):
            raise Forbidden(
                f"this node does not answer to the host name {host[:100]!a}. "
                "Use its address, or start it with --allow-host NAME"
            )
        origin = headers.get(hdrs.ORIGIN)
        if origin is None:
            # A picture, a script or a frame is fetched with no Origin. Following a link is fine.
            site = headers.get("Sec-Fetch-Site")
            if site in ("cross-site", "same-site") and headers.get("Sec-Fetch-Dest") != "document":
                raise Forbidden("a page from another site may not embed this node's resources")
            return None
        # A proxy in front may be the one that speaks TLS.
        if origin.lower() in (f"{request.scheme}://{host}".lower(), f"https://{host}".lower()):
            return None
        if origin.lower() not in self._origins:
            raise Forbidden(
                f"a page from {origin[:100]!a} may not use this node. "
                "To let it, start the node with --allow-origin ORIGIN"
            )
        return origin

    def _names_this_node(self, host: str) -> bool:
        """Any address passes, but only known names, which keeps out DNS rebinding."""
        match = _HOST.fullmatch(host.lower())
        if match is None:
            return False
        name = (match["ipv6"] or match["name"]).rstrip(".")
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in self._names
        return True


def _canonical(origin: str) -> str:
    """An origin as a browser sends it."""
    text = origin.lower().removesuffix("/")
    if not _ORIGIN.fullmatch(text):
        raise ValueError(f"{origin!r} is not an origin. Write it as http://localhost:3000")
    return text.removesuffix(":443" if text.startswith("https:") else ":80")


def cors_headers(origin: str) -> dict[str, str]:
    return {
        "Access-Control-Allow-Origin": origin,
        "Access-Control-Expose-Headers": _EXPOSED,
        "Vary": "Accept, Origin",
    }
