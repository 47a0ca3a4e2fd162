"""What it takes to start one service."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ..model.clock import Clock
from ..model.faults import InvalidValue
from .service import Service

_FORBIDDEN = re.compile(r"[:?#%\\\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")
RESERVED = frozenset({"health", "metrics", "openapi.json"})


@dataclasses.dataclass(frozen=True, slots=True)
class Restart:
    """Restart on failure. The wait doubles each time, and a minute's good running resets both."""

    limit: int = 5
    backoff: float = 0.5


@dataclasses.dataclass(frozen=True, slots=True)
class Spec:
    name: str
    cls: type[Service[Any]]
    state: Any = None  # a State, or some of its fields as JSON; None for the defaults
    partners: Mapping[str, str | Sequence[str]] = dataclasses.field(default_factory=dict)
    state_service: str | None = None  # a service to GET the initial state from (DSSP 3.1)
    overrides: Any = None  # the fields given by --set, for the store to rank above its own
    aliases: Sequence[str] = ()
    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    restart: Restart | None = None
    persist: bool = False
    created: bool = False  # by CREATE or SUBSCRIBE, so no manifest would bring it back
    listed: bool = True  # in the directory
    guarded_as: tuple[str, str] | None = None  # callers need the right to this service and verb
    clock: Clock | None = None  # its own, in place of the node's

    def partners_in(self, role: str) -> Sequence[str]:
        given = self.partners.get(role, ())
        return [given] if isinstance(given, str) else given

    def targets(self) -> list[str]:
        """Every service that this one needs."""
        partners = (name for role in self.partners for name in self.partners_in(role))
        return [*partners, *filter(None, [self.state_service])]


def check_name(name: str) -> None:
    """Raise unless the name can be a URL's path."""
    parts = name.split("/")
    if bad := _FORBIDDEN.search(name):
        problem = f"it cannot hold {bad[0]!a}"
    elif len(name) > 200:
        problem = "it is longer than 200 characters"
    elif any(part in ("", ".", "..") or part != part.strip() for part in parts):
        problem = 'each part between slashes must be a word, not empty, "." or ".."'
    elif name in RESERVED or name[0] == "_":
        problem = "the node serves that path itself"
    else:
        return
    raise InvalidValue(f"{name[:60]!a} cannot be a service's name: {problem}")
