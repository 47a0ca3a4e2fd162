"""Who may do what, decided in one place for every transport, and the record of what they did."""

from dssp.access.audit import Audit
from dssp.access.caller import Caller
from dssp.access.credentials import Credentials
from dssp.access.errors import AccessError
from dssp.access.gate import Access
from dssp.access.health import health
from dssp.access.rights import ROLES, Rights
from dssp.access.tls import Tls
from dssp.access.urls import UrlPolicy

__all__ = [
    "ROLES",
    "Access",
    "AccessError",
    "Audit",
    "Caller",
    "Credentials",
    "Rights",
    "Tls",
    "UrlPolicy",
    "health",
]
