"""The Zenoh keys of a fleet. A chunk that starts with "@" is matched by no wildcard."""

from dataclasses import dataclass
from typing import Literal
from urllib.parse import quote, unquote

Lane = Literal["@call", "@bulk"]  # a node's two sessions: for commands, and for what is large
LANES: tuple[Lane, ...] = ("@call", "@bulk")


@dataclass(frozen=True)
class Keys:
    fleet: str

    def state(self, node: str, service: str) -> str:
        return f"dssp/{self.fleet}/{node}/{quote(service)}"

    def states(self, node: str) -> str:
        return f"dssp/{self.fleet}/{node}/**"

    def requests(self, node: str, lane: Lane, run: str, certificate: str | None = None) -> str:
        """Where one run of a node takes requests, so that no other run of that name gets them."""
        key = f"dssp/{self.fleet}/{node}/{lane}/{run}"
        return key if certificate is None else f"{key}/{quote(certificate, safe='')}"

    def presence(self, node: str, run: str) -> str:
        return f"dssp/{self.fleet}/@nodes/{node}/{run}"


def service_in(state: str) -> str:
    return unquote("/".join(state.split("/")[3:]))


def node_and_run(presence: str) -> tuple[str, str]:
    *_, node, run = presence.split("/")
    return node, run


def certificate_in(request: str, run: str) -> str | None:
    """The common name that a request's key claims."""
    *_, before, last = request.split("/")
    return unquote(last) if before == run and "*" not in last else None
