"""Roles, which can be limited to some services and verbs."""

from typing import Literal

import msgspec

Role = Literal["read", "operate", "administer"]

READS = frozenset({"GET", "LOOKUP", "QUERY", "SUBSCRIBE"})
_OPERATIONS = READS | {"INSERT", "UPDATE", "UPSERT", "REPLACE", "DELETE", "SUBMIT"}

ROLES: dict[Role, frozenset[str]] = {
    "read": READS,
    "operate": _OPERATIONS,
    "administer": _OPERATIONS | {"CREATE", "DROP"},
}


def is_emergency_stop(service: str, message: str) -> bool:
    return message == "Engage" and service == "estop"


def needs_no_right(service: str, verb: str, message: str) -> bool:
    """Whether any identified caller may make this request, whatever its rights."""
    if service == "estop":
        return message == "Engage" or verb in READS
    # A batch does nothing of its own: each request in it is checked against the same caller.
    return service == "batch" and message == "Apply"


class Rights(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A role, held on `services` and for `verbs` only. Leaving either empty means all of them."""

    role: Role
    services: tuple[str, ...] = ()
    verbs: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for verb in self.verbs:
            if verb not in ROLES[self.role]:
                known = ", ".join(sorted(ROLES[self.role]))
                raise ValueError(f"the role {self.role} has no verb {verb}. Its verbs: {known}")

    def lack(self, service: str, verb: str) -> str | None:
        """Why these rights do not cover the request, or None if they do."""
        if verb not in ROLES[self.role]:
            needed = "operate" if verb in _OPERATIONS else "administer"
            return f"that needs the role {needed}, not {self.role}"
        if self.verbs and verb not in self.verbs:
            return f"its verbs are {', '.join(self.verbs)}"
        if self.services and not any(_covers(pattern, service) for pattern in self.services):
            return f"its services are {', '.join(self.services)}"
        return None


def _covers(pattern: str, service: str) -> bool:
    if pattern.endswith("*"):
        return service.startswith(pattern[:-1])
    return service == pattern


EVERYTHING = Rights("administer")
