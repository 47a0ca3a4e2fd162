"""The access file: which tokens and client certificates hold which rights."""

import hashlib
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Self

import msgspec

from dssp.access.errors import AccessError
from dssp.access.rights import Rights

_VERSION = 1
TOKEN_PREFIX = "dssp_"


class Holder(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The holder of a token or, with no token, of a certificate with that common name."""

    rights: Rights
    token_digest: Annotated[str, msgspec.Meta(pattern=r"^[0-9a-f]{64}\Z")] | None = None

    def fingerprint(self, name: str) -> str:
        """Identifies this version of the entry. It is no secret, and grants nothing."""
        return f"{name}:{hashlib.sha256(msgspec.json.encode(self)).hexdigest()[:16]}"


class _Header(msgspec.Struct):
    version: int


class _File(_Header, forbid_unknown_fields=True):
    callers: dict[str, Any]


def token_digest(token: str) -> bytes:
    """SCRAM's StoredKey (RFC 5802, section 3), so that nodes can prove a token without sending it.

    A token is 256 random bits, so a slow password hash would add nothing.
    """
    client_key = hashlib.sha256(token.encode("utf-8", "surrogatepass")).digest()
    return hashlib.sha256(client_key).digest()


class Credentials:
    """The holders listed in an access file, by name. The file keeps only a hash of each token."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.holders: dict[str, Holder] = {}
        self._stamp: tuple[int, ...] | None = None

    def _current_stamp(self) -> tuple[int, ...] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns

    def has_changed(self) -> bool:
        """Whether the file differs from when it was last read, or tried."""
        return self._current_stamp() != self._stamp

    def load(self, holders: dict[str, Holder] | None = None) -> None:
        """Take on `holders` that another thread has read, or else read the file."""
        self.holders = self.read() if holders is None else holders

    def read(self) -> dict[str, Holder]:
        """The holders that the file lists now. It leaves `holders` as they are."""
        self._stamp = self._current_stamp()
        try:
            return _decode(self.path.read_bytes())
        except FileNotFoundError:
            raise AccessError(
                f"{self.path}: no such access file. Make one with: "
                f"dssp token new NAME --access {self.path}"
            ) from None
        except OSError as error:
            raise AccessError(f"{self.path}: {error.strerror}") from None
        except ValueError as error:
            raise AccessError(f"{self.path}: cannot read this access file: {error}") from None

    def add_token(self, name: str, rights: Rights) -> str:
        token = TOKEN_PREFIX + secrets.token_urlsafe(32)
        self._add(name, Holder(rights, token_digest(token).hex()))
        return token

    def add_certificate(self, common_name: str, rights: Rights) -> None:
        self._add(common_name, Holder(rights))

    def _add(self, name: str, holder: Holder) -> None:
        if not name.strip() or not name.isprintable():
            raise AccessError(f"{name!r} cannot name a caller: use printable text")
        if name in self.holders:
            raise AccessError(f'{self.path} already lists "{name}". Revoke it first to replace it')
        self.holders[name] = holder

    def revoke(self, name: str) -> None:
        if self.holders.pop(name, None) is None:
            listed = ", ".join(self.holders) or "nobody"
            raise AccessError(f'{self.path} does not list "{name}". It lists: {listed}')

    @contextmanager
    def editing(self, *, create: bool) -> Iterator[Self]:
        """Load, and save afterwards, one editor at a time so that no revocation is overwritten."""
        with _locked(self.path.resolve().parent):
            if self.path.exists() or not create:
                self.load()
            yield self
            self._save()

    def _save(self) -> None:
        """Replace the file in one step, since a running node may read it at any moment."""
        text = msgspec.json.format(msgspec.json.encode(_File(_VERSION, self.holders)))
        target = self.path.resolve()
        draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}")
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(text + b"\n")
                file.flush()
                os.fsync(file.fileno())
            _inherit_permissions(draft, target)
            draft.replace(target)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise AccessError(f"cannot write {self.path}: {error.strerror}") from None


@contextmanager
def _locked(directory: Path) -> Iterator[None]:
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _inherit_permissions(draft: Path, target: Path) -> None:
    """Keep the file readable by the node's account when root revokes a token."""
    if target.exists():
        status = target.stat()
        draft.chmod(status.st_mode)
        if hasattr(os, "chown") and os.geteuid() == 0:
            os.chown(draft, status.st_uid, status.st_gid)


def _decode(data: bytes) -> dict[str, Holder]:
    import json  # Unlike msgspec, it detects UTF-16 and byte-order marks, and counts lines.

    document = json.loads(data)
    place, holders = "", {}
    try:
        version = msgspec.convert(document, _Header).version
        if version != _VERSION:
            raise ValueError(f"its format is version {version}, and this dssp reads {_VERSION}")
        for name, entry in msgspec.convert(document, _File).callers.items():
            place = f'the caller "{name}": '
            holders[name] = msgspec.convert(entry, Holder)
    except msgspec.ValidationError as error:
        raise ValueError(f"{place}{error}") from None
    return holders
