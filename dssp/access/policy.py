"""The part of a node's access rules that is the same for every caller."""

from dataclasses import dataclass, field

from dssp.access.audit import Audit, Request
from dssp.access.metrics import Metrics
from dssp.access.urls import UrlPolicy
from dssp.core.model.faults import Fault


@dataclass(kw_only=True, eq=False)
class Policy:
    token: str | None = field(default=None, repr=False)
    read_only: bool = False
    urls: UrlPolicy = field(default_factory=UrlPolicy)
    audit: Audit = field(default_factory=Audit)
    metrics: Metrics = field(default_factory=Metrics, init=False)

    def token_for(self, url: str) -> str | None:
        """The token to show at `url`. Only a partner that the manifest names is trusted with it."""
        return self.token if self.urls.is_named(url) else None

    def refuse(
        self, fault: Fault, caller: str | None, address: str | None, request: Request | None = None
    ) -> Fault:
        """Count and audit a refusal, and return its fault for raising."""
        self.metrics.count_refusal(type(fault).__name__)
        self.audit.refused(fault, caller, address, request)
        return fault
