"""Proves knowledge of a token without sending it, in the manner of SCRAM (RFC 5802, section 3).

Any peer may declare a queryable and so be sent our requests, which rules out a bearer token.
"""

import hashlib
import hmac
from collections.abc import Iterable

PROOF_SECONDS = 60.0  # how long after it was sent a proof is taken
_HINT_BYTES = 8


def _xor(left: bytes, right: bytes) -> bytes:
    return (int.from_bytes(left) ^ int.from_bytes(right)).to_bytes(32)


def _mac(key: bytes, header: bytes, *payload: bytes) -> bytes:
    if len(payload) == 1 and len(payload[0]) < 4096:
        return hmac.digest(key, header + b"\n" + payload[0], "sha256")
    mac = hmac.new(key, header + b"\n", "sha256")
    for part in payload:
        mac.update(part)
    return mac.digest()


def _hint(stored_key: bytes) -> bytes:
    return hashlib.sha256(stored_key).digest()[:_HINT_BYTES]


class Secret:
    """What both ends know of a token once a proof has passed."""

    __slots__ = ("_client_key", "_hint", "digest")

    def __init__(self, client_key: bytes) -> None:
        self._client_key = client_key
        self.digest = hashlib.sha256(client_key).digest()
        self._hint = _hint(self.digest)

    @classmethod
    def of(cls, token: str) -> "Secret":
        return cls(hashlib.sha256(token.encode("utf-8", "surrogatepass")).digest())

    @classmethod
    def recover(
        cls, proof: bytes, header: bytes, payload: bytes, digests: Iterable[bytes]
    ) -> "Secret | None":
        """The secret behind a request's proof, if it is that of one of `digests`."""
        try:
            raw = bytes.fromhex(proof.decode())
        except ValueError:
            return None
        hint, masked = raw[:_HINT_BYTES], raw[_HINT_BYTES:]
        digest = next((each for each in digests if _hint(each) == hint), None)
        if digest is None or len(masked) != 32:
            return None
        secret = cls(_xor(masked, _mac(digest, header, payload)))
        return secret if hmac.compare_digest(secret.digest, digest) else None

    def prove(self, header: bytes, payload: bytes) -> bytes:
        masked = _xor(self._client_key, _mac(self.digest, header, payload))
        return (self._hint + masked).hex().encode()

    def seal(self, proof: bytes, header: bytes, *payload: bytes) -> bytes:
        """The signature of a reply, which ties it to the request that carried `proof`."""
        return _mac(self._client_key, proof + header, *payload).hex().encode()

    def sealed(self, seal: bytes, proof: bytes, header: bytes, payload: bytes) -> bool:
        return hmac.compare_digest(seal, self.seal(proof, header, payload))


class Seen:
    """The proofs of the last `PROOF_SECONDS` or more. Anything older is refused by its time."""

    def __init__(self) -> None:
        self._rotated = float("-inf")
        self._recent: set[bytes] = set()
        self._older: set[bytes] = set()

    def add(self, proof: bytes, now: float) -> bool:
        """Remember a proof, and say whether it is new."""
        if now - self._rotated > PROOF_SECONDS + 1:
            self._older, self._recent, self._rotated = self._recent, set(), now
        mark = bytes.fromhex(proof.decode())[-12:]  # hex has many spellings of the same bytes
        if mark in self._recent or mark in self._older:
            return False
        self._recent.add(mark)
        return True
