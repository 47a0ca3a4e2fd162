"""Listening: one socket for everything that a node serves over HTTP."""

import asyncio
import errno
import ipaddress
import socket
import ssl
from collections.abc import Sequence
from dataclasses import dataclass

import anyio.lowlevel

from ...access import Access
from ...core.node.node import Node
from .connections import Connections
from .origins import Origins
from .routes import Routes

_BACKLOG = 1024


class ListenError(OSError):
    """The server cannot start. Its text is the one line to show."""


@dataclass(frozen=True)
class Server:
    url: str
    _listener: asyncio.Server
    _connections: Connections
    _routes: Routes

    async def close(self) -> None:
        """Stop the node first, so that each stream can tell its client why it ends."""
        self._listener.close()
        await self._connections.close()
        await self._routes.close()


async def serve(
    node: Node,
    *,
    host: str = "127.0.0.1",
    port: int = 50000,
    access: Access | None = None,
    tls: ssl.SSLContext | None = None,
    origins: Sequence[str] = (),
    hosts: Sequence[str] = (),
) -> Server:
    """Serve `node`, and set its URL.

    `origins` are the other sites whose pages may use it, and `hosts` the DNS names it goes by.
    """
    await anyio.lowlevel.checkpoint()  # anyio imports its backend now, not while a robot moves
    access = access or Access()
    access.check_listen(host)
    if tls is None and access.tls is not None:
        tls = access.tls.server_context()
    try:
        trusted = Origins(origins, (host, *hosts))
    except ValueError as error:
        raise ListenError(str(error)) from None
    bound = _bind(host, port)
    address, port = bound.getsockname()[:2]
    if ipaddress.ip_address(address).is_unspecified:
        host = hosts[0] if hosts else "::1" if ":" in address else "127.0.0.1"
    url = f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"
    node.serve_at(url)
    routes = Routes(node, access, trusted)
    connections = Connections(routes.handle, access, node.limits)
    listener = await node.loop.create_server(
        connections,
        sock=bound,
        backlog=_BACKLOG,
        ssl=tls,
        ssl_handshake_timeout=node.limits.slow_seconds if tls else None,
    )
    return Server(url, listener, connections, routes)


def _bind(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise ListenError(f"{port} is not a port: give a number from 0 to 65535")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except TypeError:
        raise ListenError(f"{host!r} is not an address or a host name") from None
    except OSError as error:
        raise ListenError(_explain(error, host, port)) from None


def _explain(error: OSError, host: str, port: int) -> str:
    if error.errno == errno.EADDRINUSE:
        return (
            f"port {port} is already in use on {host}. "
            "Stop what is using it, or choose another with --port (0 picks a free one)"
        )
    if error.errno == errno.EACCES:
        return f"no permission to listen on port {port}. Choose one above 1023 with --port"
    if error.errno == errno.EADDRNOTAVAIL:
        return f"cannot listen on {host}: it is not an address of this machine"
    return f"cannot listen on {host} port {port}: {str(error.strerror).partition(' (while')[0]}"
