"""Where a node listens and connects, and the Zenoh configuration that says so."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from ...access import Tls

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}")
_ENDPOINT = re.compile(
    r"(?P<protocol>tcp|tls|quic)/(?P<host>\[[^\]\s]+\]|[\w.-]+):(?P<port>[0-9]{1,5})(#\S+)?"
)
_WILDCARD_HOSTS = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}

# Priorities reorder only what is still in Zenoh's queues. Nothing overtakes what is already in a
# socket or on its way, so that is kept small.
_SEND_BUFFER_BYTES = 64 * 1024
_BATCH_BYTES = 16 * 1024
# Zenoh closes a link that takes longer over one message, however steadily it goes. Requests, and
# replies to plain clients, are not sent in pieces. A dead link is found sooner, by its lease.
_LONGEST_MESSAGE_SECONDS = 60
_LONGEST_FORWARDING_SECONDS = 5  # since all that a router forwards waits behind it


class FleetError(OSError):
    """A reason why a node cannot be part of its fleet, told in one line."""


def name_problem(name: str) -> str | None:
    """What is wrong with the name of a node or a fleet, if anything."""
    if _NAME.fullmatch(name):
        return None
    return f'"{name}" cannot be a name here: use up to 64 letters, digits, "_", "-" and "."'


def endpoint_problem(text: str) -> str | None:
    """What is wrong with a Zenoh endpoint, if anything."""
    match = _ENDPOINT.fullmatch(text)
    if match is None:
        return f'"{text}" is not an endpoint such as "tcp/192.168.1.7:7447" (tcp, tls or quic)'
    if not 0 < int(match["port"]) < 65536:
        return f'"{text}" needs a port from 1 to 65535'
    return None


def host_of(endpoint: str) -> str:
    return endpoint.partition("#")[0].partition("/")[2].rpartition(":")[0]


def is_encrypted(endpoint: str) -> bool:
    return not endpoint.startswith("tcp/")


def dial_address(listen: str) -> str:
    """Where to connect to reach a listener. Its options, such as an interface, are its own."""
    address, host = listen.partition("#")[0], host_of(listen)
    return address.replace(host, _WILDCARD_HOSTS.get(host, host), 1)


@dataclass(frozen=True)
class Links:
    """One node's place in the network. By default it neither listens nor connects."""

    mode: Literal["peer", "client", "router"] = "peer"
    listen: tuple[str, ...] = ()
    connect: tuple[str, ...] = ()
    multicast: bool = False
    timeout: float = 2.0


def configuration(
    links: Links, tls: Tls | None = None, *, shared_memory: bool = False
) -> dict[str, Any]:
    """Zenoh's settings, with discovery off unless the links ask for it."""
    timeout_ms = max(round(links.timeout * 1000), 100)
    return {
        "mode": links.mode,
        "listen": {"endpoints": list(links.listen)},
        "connect": {
            "endpoints": list(links.connect),
            "retry": {"period_init_ms": 50, "period_max_ms": 500},
        },
        "scouting": {
            "delay": 0,
            "multicast": {"enabled": links.multicast},
            "gossip": {"enabled": False},
        },
        "timestamping": {"enabled": False},
        "transport": {
            "unicast": {"open_timeout": timeout_ms, "max_sessions": 10_000},
            # Never by Zenoh's own choice: see shared_memory.py.
            "shared_memory": {
                "enabled": shared_memory,
                "transport_optimization": {"enabled": False},
            },
            "link": {
                "tx": {
                    "lease": timeout_ms,
                    "batch_size": _BATCH_BYTES,
                    "queue": {
                        "size": {"interactive_high": 16},
                        "congestion_control": _congestion_control(timeout_ms, links.mode),
                    },
                },
                "rx": {"max_message_size": 256 * 2**20},
                "tcp": {"so_sndbuf": _SEND_BUFFER_BYTES},
                "tls": {"so_sndbuf": _SEND_BUFFER_BYTES, **_certificates(tls)},
            },
        },
    }


def _congestion_control(timeout_ms: int, mode: str) -> dict[str, Any]:
    seconds = _LONGEST_FORWARDING_SECONDS if mode == "router" else _LONGEST_MESSAGE_SECONDS
    # The event loop sends only what is small and droppable, so it waits 50 ms at worst. Whatever
    # is large enough to be fragmented is sent from a thread, which can afford to be patient.
    return {
        "drop": {"wait_before_drop": 50_000, "max_wait_before_drop_fragments": 30_000_000},
        "block": {"wait_before_close": max(timeout_ms * 1000, seconds * 10**6)},
    }


def _certificates(tls: Tls | None) -> dict[str, Any]:
    if tls is None:
        return {}
    settings: dict[str, Any] = {"enable_mtls": tls.mutual, "close_link_on_expiration": True}
    if tls.ca is not None:
        settings["root_ca_certificate"] = str(tls.ca)
    if tls.cert is not None:
        for side in ("listen", "connect"):
            settings[f"{side}_certificate"] = str(tls.cert)
            settings[f"{side}_private_key"] = str(tls.key or tls.cert)
    return settings
