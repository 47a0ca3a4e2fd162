"""Faults as problem documents (RFC 9457), and the faults that only HTTP has."""

import math
from http import HTTPStatus
from typing import Any

from ...core.model import faults
from ...core.model.faults import Fault

CONTENT_TYPE = "application/problem+json"
JSON_PATCH = "application/json-patch+json"
MERGE_PATCH = "application/merge-patch+json"
ACCEPT_PATCH = f"{JSON_PATCH}, {MERGE_PATCH}"


class BadParameter(faults.InvalidValue):
    """A query parameter or a header that cannot be used."""

    def __init__(self, parameter: str, detail: str) -> None:
        self.parameter = parameter[:100]
        super().__init__(f"{self.parameter}: {detail}")

    def to_json(self) -> dict[str, Any]:
        return {**super().to_json(), "parameter": self.parameter}


class MethodNotAllowed(faults.ActionNotSupported):
    status = 405

    def __init__(self, method: str, target: str, allowed: str) -> None:
        super().__init__(f"{target[:200]} does not take {method}. It takes {allowed}")
        self.allowed = allowed


class NotAcceptable(Fault):
    status = 406


class TooSlow(faults.InsufficientResources):
    status = 408


class UnsupportedMediaType(faults.MessageNotSupported):
    status = 415


class UnsupportedPatch(UnsupportedMediaType):
    def __init__(self) -> None:
        super().__init__(f"PATCH takes the Content-Type {JSON_PATCH} or {MERGE_PATCH}")


def unexpected() -> Fault:
    """What a client is told of an exception that is not a fault."""
    return faults.ServiceFailed("the node failed; its log says why")


def problem(fault: Fault) -> dict[str, Any]:
    # A fault may quote bytes of a URL or a header that were not UTF-8.
    members = {
        key: value.encode(errors="replace").decode() if isinstance(value, str) else value
        for key, value in fault.to_json().items()
    }
    status = HTTPStatus(fault.status)
    return {"type": "about:blank", "title": status.phrase, "status": status.value, **members}


def advice(fault: Fault) -> dict[str, str]:
    """The headers that tell a client what to do about a fault."""
    if isinstance(fault, faults.Unauthorized):
        return {"WWW-Authenticate": 'Bearer realm="dssp"'}
    if isinstance(fault, MethodNotAllowed):
        return {"Allow": fault.allowed}
    if isinstance(fault, UnsupportedPatch):
        return {"Accept-Patch": ACCEPT_PATCH}
    if isinstance(fault, faults.InsufficientResources) or fault.retry_after is not None:
        return {"Retry-After": str(math.ceil(fault.retry_after or 1))}
    return {}
