"""Plain HTTP, server-sent events and the WebSocket, on the listening socket that SOAP shares.

`server` listens and `connections` limits the clients. `routes` checks each request (`origins`,
`sessions`) and hands it, as an `exchange`, to a view: `states`, `messages`, `events`, `media`,
`websocket`, `pages` or `reports`. `client` is the other end.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .client import HttpEndpoint
    from .server import ListenError, Server, serve

__all__ = ["HttpEndpoint", "ListenError", "Server", "serve"]


def __getattr__(name: str) -> Any:
    # On use, so that a client command does not wait for the server's imports.
    if name not in __all__:
        raise AttributeError(name)
    module = ".client" if name == "HttpEndpoint" else ".server"
    return getattr(importlib.import_module(module, __name__), name)
