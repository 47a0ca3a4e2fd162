"""The part of a node's access rules that is the same for every caller."""

from dssp.access.audit import Audit
from dssp.access.metrics import Metrics
from dssp.access.urls import UrlPolicy
from dssp.core.model.faults import Fault


class Policy:
    def __init__(self, token: str | None, read_only: bool, urls: UrlPolicy, audit: Audit) -> None:
        self.token = token
        self.read_only = read_only
        self.urls = urls
        self.audit = audit
        self.metrics = Metrics()

    def token_for(self, url: str) -> str | None:
        """The token to show at `url`. Only a partner that the manifest names is trusted with it."""
        return self.token if self.urls.is_named(url) else None

    def refuse(
        self,
        fault: Fault,
        caller: str | None,
        address: str | None,
        request: tuple[str, str, str] | None = None,
    ) -> Fault:
        """Count and audit a refusal, and return its fault for raising."""
        code = type(fault).__name__
        self.metrics.count_refusal(code)
        self.audit.refused(caller, address, code, str(fault), request)
        return fault
