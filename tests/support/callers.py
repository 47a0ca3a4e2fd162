"""Requests made in the name of someone with limited rights."""

import dssp
from dssp.access.rights import Rights
from dssp.core.model.call import Call


class Limited:
    name = "guest"

    def __init__(self, *rights):
        self._rights = rights

    def may(self, service, verb, message=""):
        return any(rights.lack(service, verb) is None for rights in self._rights)

    def check(self, service, verb, message):
        if not self.may(service, verb):
            raise dssp.Forbidden(f"guest may not {verb} {service}")

    def check_url(self, url):
        raise dssp.Forbidden(f"guest may not reach {url}")

    def record(self, *outcome):
        pass


def as_guest(bench, name, *, operate=(), read=()):
    """`bench[name]` for a caller who may operate some services and read others."""
    held = [Rights(role, tuple(on)) for role, on in (("operate", operate), ("read", read)) if on]
    return bench._node.partner(name, call=Call(Limited(*held)))
