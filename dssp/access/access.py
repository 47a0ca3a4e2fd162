"""Identifies callers by address, token or certificate, whatever the transport."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import InitVar, dataclass
from typing import Any
from weakref import WeakValueDictionary

from dssp.access.addresses import Network, is_loopback, parse_address
from dssp.access.caller import Caller, CredentialState
from dssp.access.credentials import Credentials, Holder, token_digest
from dssp.access.errors import AccessError
from dssp.access.policy import Policy
from dssp.access.reloader import Reloader
from dssp.access.rights import EVERYTHING
from dssp.access.tls import Tls, subject_of
from dssp.core.model.faults import Forbidden, Unauthorized
from dssp.core.model.limits import Limits

log = logging.getLogger("dssp.access")

REMOTE_REQUEST_RATE = Limits().request_rate
_REMEMBERED_CALLERS = 4096
_UNLISTED = Holder(EVERYTHING)  # A caller who is let in without an entry in the access file.

_Identity = tuple[str, Holder]


@dataclass(kw_only=True, eq=False)
class Access(Policy):
    """A node's access rules. With no arguments: open to anyone, on loopback only.

    `token` has full rights, and is the one that the node shows to its own partners.
    Callers are cached. An edit to the access file clears the cache, and revokes the
    `CredentialState` of each entry that changed, which ends that caller's subscriptions.
    """

    credentials: Credentials | None = None
    insecure: bool = False
    allow: InitVar[Iterable[Network]] = ()
    request_rate: float | None = None
    tls: Tls | None = None

    def __post_init__(self, allow: Iterable[Network]) -> None:
        token, credentials, tls = self.token, self.credentials, self.tls
        self.requires_credentials = bool(token or credentials or (tls and tls.mutual))
        self.certificate_suffices = not (token or credentials)
        self.allow_list = tuple(allow)
        self._callers: dict[tuple[str | None, str | bytes | None, str | None], Caller] = {}
        self._credential_states = WeakValueDictionary[tuple[_Identity, bool], CredentialState]()
        self._reloader = Reloader(credentials, self._file_changed) if credentials else None
        self._follow_file()

    def check_listen(self, host: str) -> None:
        """Raise unless the node may listen on `host`."""
        if is_loopback(host):
            return
        if not (self.requires_credentials or self.insecure):
            raise AccessError(
                f"listening on {host} would let anyone on the network command this node. "
                "Make a token with `dssp token new NAME` and add --access access.json, "
                "or set DSSP_TOKEN, or add --insecure"
            )
        if not self.requires_credentials:
            log.warning("--insecure: anyone who can reach %s has full rights", host)
        elif self.tls is None:
            log.warning("tokens and state reach %s unencrypted; --tls-cert prevents that", host)

    def admits(self, address: str | None) -> bool:
        """Whether the allow-list lets `address` in. A Zenoh request has none to judge."""
        if address is None or not self.allow_list:
            return True
        parsed = parse_address(address)
        return parsed is not None and any(parsed in network for network in self.allow_list)

    def identify(
        self,
        address: str | None,
        *,
        token: str | None = None,
        certificate: Mapping[str, Any] | None = None,
        digest: bytes | None = None,
        common_name: str | None = None,
    ) -> Caller:
        """The caller at `address` who shows `token`, or a `certificate` that TLS has verified.

        A transport that has itself verified proof of either passes its `digest` or `common_name`.
        """
        subject = subject_of(certificate) if certificate else common_name
        key = (address, (token or digest) if self.requires_credentials else None, subject)
        caller = self._callers.get(key)
        if caller is None:
            caller = self._admit(address, token_digest(token) if token else digest, subject)
            if len(self._callers) >= _REMEMBERED_CALLERS:
                del self._callers[next(iter(self._callers))]
            self._callers[key] = caller
        return caller

    @property
    def has_file(self) -> bool:
        return self._reloader is not None

    async def look_up(
        self,
        address: str | None,
        *,
        token: str | None = None,
        certificate: Mapping[str, Any] | None = None,
    ) -> None:
        """Reread the access file if `identify` would not know these credentials.

        That way a token works as soon as it is made, and a known caller never waits for the disk.
        """
        subject = subject_of(certificate) if certificate else None
        if self._reloader is None or not (token or subject):
            return
        if (address, token, subject) not in self._callers and self.admits(address):
            try:
                self._authenticate(address, token_digest(token) if token else None, subject)
            except Unauthorized:
                await self._reloader.catch_up()

    def digests(self) -> dict[bytes, _Identity]:
        """The digest of every token that is good at the moment, and whose it is."""
        known = {
            bytes.fromhex(holder.token_digest): (name, holder)
            for name, holder in self._holders().items()
            if holder.token_digest is not None
        }
        if self.token:
            known[token_digest(self.token)] = "DSSP_TOKEN", _UNLISTED
        return known

    def common_names(self) -> list[str]:
        """The certificates that have a role."""
        return [name for name, holder in self._holders().items() if holder.token_digest is None]

    def adopt_token(self, token: str) -> None:
        """Make `token` this node's own. The nodes that one command starts share one."""
        self.token = token
        self._callers.clear()

    def _holders(self) -> dict[str, Holder]:
        return self.credentials.holders if self.credentials else {}

    def _admit(self, address: str | None, digest: bytes | None, subject: str | None) -> Caller:
        if not self.admits(address):
            raise self.refuse(Forbidden(f"{address} is not on the allow-list"), None, address)
        self._follow_file()
        try:
            identity = self._authenticate(address, digest, subject)
        except Unauthorized as fault:
            raise self.refuse(fault, None, address) from None
        remote = address is not None and not is_loopback(address)
        name, holder = identity
        state = self._credential_state(identity, remote)
        return Caller(self, name, address, (holder.rights,), state)

    def _credential_state(self, identity: _Identity, remote: bool) -> CredentialState:
        name, holder = identity
        rate = self.request_rate or (REMOTE_REQUEST_RATE if remote else None)
        fingerprint = "" if holder is _UNLISTED else holder.fingerprint(name)
        new = CredentialState(rate, fingerprint)
        return self._credential_states.setdefault((identity, remote), new)

    def credential_state_of(self, fingerprint: str) -> CredentialState | None:
        """The credentials that had this fingerprint, or None if they have changed since."""
        if not fingerprint or self.credentials is None:
            return CredentialState(None)
        self._follow_file()
        name = fingerprint.rpartition(":")[0]
        holder = self.credentials.holders.get(name)
        if holder is None or holder.fingerprint(name) != fingerprint:
            return None
        return self._credential_state((name, holder), False)

    def _authenticate(
        self, address: str | None, digest: bytes | None, subject: str | None
    ) -> _Identity:
        if not self.requires_credentials:
            return address or "fleet", _UNLISTED
        if digest is not None:
            # Timing this look-up could reveal only a digest, which is of no use as a token.
            if identity := self.digests().get(digest):
                return identity
            raise Unauthorized("this node does not know that token")
        if subject is not None:
            if self.certificate_suffices:
                return subject, _UNLISTED
            if subject in self.common_names():
                return subject, self._holders()[subject]
            raise Unauthorized(f'the certificate of "{subject}" has no role on this node')
        raise Unauthorized("this node needs a token (Authorization: Bearer)")

    def _follow_file(self) -> None:
        """Called at each use too, since this object may have been made before the event loop."""
        if self._reloader is not None:
            self._reloader.start()

    def _file_changed(self) -> None:
        self._callers.clear()
        for key, state in list(self._credential_states.items()):
            name, holder = key[0]
            if holder is not _UNLISTED and self._holders().get(name) != holder:
                del self._credential_states[key]
                state.revoke()

    def close(self) -> None:
        if self._reloader is not None:
            self._reloader.close()
        self.audit.close()
