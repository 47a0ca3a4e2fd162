"""An identified caller, whose rights and request rate the core checks on every request."""

from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from dssp.access.logs import redact
from dssp.access.policy import Policy
from dssp.access.rate import Bucket
from dssp.access.rights import EVERYTHING, READS, Rights, is_emergency_stop, needs_no_right
from dssp.core.model.faults import Fault, Forbidden, TooManyRequests, Unauthorized


class CredentialState:
    """What all the requests made with one credential share: their rate, and its revocation."""

    __slots__ = ("__weakref__", "bucket", "fingerprint", "listeners", "revoked")

    def __init__(self, rate: float | None, fingerprint: str = "") -> None:
        self.fingerprint = fingerprint  # Of its access file entry, to find it after a restart.
        self.bucket = None if rate is None else Bucket(rate)
        self.revoked = False
        self.listeners: set[Callable[[], object]] = set()

    def revoke(self) -> None:
        self.revoked = True
        while self.listeners:
            self.listeners.pop()()

    def on_revoke(self, callback: Callable[[], object]) -> Callable[[], None]:
        """Returns the way to take the callback off again."""
        self.listeners.add(callback)
        return lambda: self.listeners.discard(callback)


class Caller:
    """A named client at an address. A request must be allowed by every one of `rights`."""

    __slots__ = ("_policy", "_rights", "_unrestricted", "address", "credential", "name")

    def __init__(
        self,
        policy: Policy,
        name: str,
        address: str | None,
        rights: tuple[Rights, ...],
        credential: CredentialState,
    ) -> None:
        self.name = name
        self.address = address
        self._policy = policy
        self._rights = tuple(each for each in rights if each != EVERYTHING)
        self.credential = credential
        self._unrestricted = not (self._rights or policy.read_only or credential.bucket)

    def check(self, service: str, verb: str, message: str) -> None:
        """Count one request, and raise the fault that refuses it, if any does."""
        if self._unrestricted and not self.credential.revoked:
            return
        fault = self._lack_of_rights(service, verb, message) or self._over_rate(service, message)
        if fault is not None:
            raise self._policy.refuse(fault, self.name, self.address, (service, verb, message))

    def may(self, service: str, verb: str, message: str = "") -> bool:
        """Whether the caller has the right, without counting or logging the question."""
        return self._lack_of_rights(service, verb, message) is None

    def holds(self, service: str, verb: str) -> bool:
        """Whether the caller's credentials cover this, even if the node is read-only."""
        return not self.credential.revoked and not any(r.lack(service, verb) for r in self._rights)

    def _lack_of_rights(self, service: str, verb: str, message: str) -> Fault | None:
        if self.credential.revoked:
            return Unauthorized(f'the credentials of "{self.name}" were revoked or changed')
        if needs_no_right(service, verb, message):
            return None
        if self._policy.read_only and verb not in READS:
            return Forbidden(f"cannot {verb} {service}: this node is read-only")
        for rights in self._rights:
            if reason := rights.lack(service, verb):
                return Forbidden(f'"{self.name}" may not {verb} {service}: {reason}')
        return None

    def _over_rate(self, service: str, message: str) -> Fault | None:
        bucket = self.credential.bucket
        if bucket is None or is_emergency_stop(service, message) or bucket.take():
            return None
        return TooManyRequests(
            f'"{self.name}" is over {bucket.rate:g} requests a second (limit request_rate)',
            retry_after=1,
        )

    def check_url(self, url: str) -> None:
        """Raise unless this caller may make the node connect to `url`."""
        if reason := self._policy.urls.objection(url, self.address):
            shown = redact(url, filter(None, [self._policy.token]))[:200]
            fault = Forbidden(f"this node will not connect to {shown}: {reason}")
            raise self._policy.refuse(fault, self.name, self.address)

    def record(
        self,
        service: str,
        verb: str,
        message: str,
        fault: Fault | None,
        seconds: float,
        changed: Sequence[tuple[str, ...]] = (),
    ) -> None:
        """Note how a request ended, in the metrics and the audit log."""
        policy = self._policy
        code = None if fault is None else type(fault).__name__
        policy.metrics.observe(verb, code or "ok", seconds)
        if policy.audit.path is not None and verb not in READS:
            policy.audit.changed(self.name, self.address, (service, verb, message), changed, code)

    def rights(self) -> Any:
        """This caller's rights as JSON, for a request that is passed on to another node."""
        held = (*self._rights, Rights("read")) if self._policy.read_only else self._rights
        return msgspec.to_builtins(held)

    def acting_for(self, name: str, rights: Any) -> "Caller":
        """The caller that this one speaks for, who gets only what both of them have."""
        try:
            theirs = msgspec.convert(rights, tuple[Rights, ...])
        except msgspec.ValidationError as error:
            fault = Forbidden(f"cannot read the rights passed on by {self.name}: {error}")
            raise self._policy.refuse(fault, self.name, self.address) from None
        both = (*self._rights, *theirs)
        return Caller(self._policy, f"{name} via {self.name}", self.address, both, self.credential)
