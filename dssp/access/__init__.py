"""Access control for every transport, and what an operator sees of a running node.

A transport asks `Access` (access.py) who is calling, and gets a `Caller` (caller.py). The core
checks each request with that caller, against its `rights` and the node's `policy`. `credentials` is
the access file, `reloader` follows edits to it, and `urls` limits where callers can send the node.

`audit`, `logs` and `metrics` report. Output goes through `stdio` and `output_queue`, so that a
stalled terminal never holds up a stop.
"""

from dssp.access.access import Access
from dssp.access.audit import Audit
from dssp.access.caller import Caller
from dssp.access.credentials import Credentials
from dssp.access.errors import AccessError
from dssp.access.metrics import health
from dssp.access.rights import Rights
from dssp.access.tls import Tls
from dssp.access.urls import UrlPolicy

__all__ = [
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
