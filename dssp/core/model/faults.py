"""Faults: the ways a request fails, with their SOAP codes (DSSP 4.2) and HTTP statuses."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Literal, Self

#: Why an actuator refused: a stop has ended the command, it was older than `command_timeout`, or
#: a trigger of the emergency stop has yet to report.
Cause = Literal["stop", "late", "triggers"]


def escape_key(key: str) -> str:
    """A key as one step of a JSON Pointer."""
    return key.replace("~", "~0").replace("/", "~1")


class Fault(Exception):
    """A request that failed. Raised as it is, it tells the sender that the request was wrong."""

    code: ClassVar[str] = "Sender"
    subcode: ClassVar[str] = "OperationFailed"
    status: ClassVar[int] = 400

    def __init__(
        self,
        detail: str,
        *,
        path: str | None = None,
        operation: int | None = None,
        retry_after: float | None = None,
        maybe_applied: bool = False,
        cause: Cause | None = None,
    ) -> None:
        super().__init__(detail)
        self.detail = detail
        self.path = path
        self.operation = operation  # index into a patch or a batch
        self.retry_after = retry_after
        self.maybe_applied = maybe_applied
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}: {self.detail}" if self.path else self.detail

    def within(self, *keys: str) -> Self:
        """Say that the value at fault lies under these keys."""
        self.path = "".join(f"/{escape_key(key)}" for key in keys) + (self.path or "")
        return self

    def to_json(self) -> dict[str, Any]:
        """The members that a problem document, and every other transport, carries."""
        problem: dict[str, Any] = {
            "fault": self.subcode,
            "reason": standard_class(self).__name__,
            "detail": str(self),
        }
        for name in ("path", "operation", "retry_after", "cause"):
            if getattr(self, name) is not None:
                problem[name] = getattr(self, name)
        if self.maybe_applied or isinstance(self, Unreachable):
            problem["maybe_applied"] = self.maybe_applied
        return problem

    @staticmethod
    def from_json(problem: Mapping[str, Any]) -> "Fault":
        """Rebuild a fault that another node sent."""
        by_subcode = FAULTS.get(str(problem.get("fault")), Fault)
        kind = FAULTS.get(str(problem.get("reason")), by_subcode)
        path = problem.get("path")
        return kind(
            str(problem.get("detail", "")).removeprefix(f"{path}: "),
            path=path,
            operation=problem.get("operation"),
            retry_after=problem.get("retry_after"),
            maybe_applied=bool(problem.get("maybe_applied")),
            cause=problem.get("cause"),
        )


class InvalidValue(Fault):
    """A value of the wrong type or range, or a field that is unknown or not writable."""


class ActionNotSupported(Fault):
    """The service does not answer this verb."""

    subcode = "ActionNotSupported"


class MessageNotSupported(Fault):
    """The service answers this verb, but not this message."""

    subcode = "MessageNotSupported"


class UnknownService(Fault):
    """No service has this name."""

    status = 404


class UnknownContract(Fault):
    """The constructor has no implementation of this contract."""

    subcode, status = "UnknownContract", 404


class UnknownEntry(Fault):
    """The state holds nothing at this place."""

    subcode, status = "UnknownEntry", 404


class DuplicateEntry(Fault):
    """The write would break a uniqueness constraint."""

    subcode, status = "DuplicateEntry", 409


class DuplicateSubscriber(Fault):
    """This subscriber is already subscribed."""

    subcode, status = "DuplicateSubscriber", 409


class Refused(Fault):
    """A sound request that is not allowed now: the emergency stop, a lease, or a late command."""

    status = 409


class EmergencyStopped(Refused):
    """A command that the emergency stop refused, or cut short."""


class Stale(Fault):
    """The state has moved on from the revision that the request was made against."""

    status = 412


class Unauthorized(Fault):
    """The caller showed no valid credentials."""

    status = 401


class Forbidden(Fault):
    """The caller lacks the right."""

    status = 403


class ServiceFailed(Fault):
    """The receiver could not carry out the request."""

    code, status = "Receiver", 500


class Unreachable(ServiceFailed):
    """The service is down or did not answer. `maybe_applied` says whether it may have acted."""

    status = 503


class InsufficientResources(Fault):
    """The request would take the node past one of its limits."""

    code, subcode, status = "Receiver", "InsufficientResources", 503


class TooLarge(InsufficientResources):
    """A body or a state over its size limit."""

    status = 413


class TooManyRequests(InsufficientResources):
    """A caller over its request rate."""

    status = 429


FAULTS: dict[str, type[Fault]] = {
    name: kind
    for name, kind in list(globals().items())
    if isinstance(kind, type) and issubclass(kind, Fault)
}


def standard_class(fault: Fault) -> type[Fault]:
    """The nearest of our own classes, since an author's subclass may be built in another way."""
    return next(kind for kind in type(fault).__mro__ if kind.__module__ == __name__)


def faults_behind(error: BaseException) -> list[Fault]:
    """The faults that an exception is, groups or was raised because of."""
    seen: list[BaseException] = [error]
    for each in seen:
        grouped = each.exceptions if isinstance(each, BaseExceptionGroup) else ()
        earlier = each.__cause__ or each.__context__
        seen += [other for other in (*grouped, earlier) if other and other not in seen]
    return [each for each in seen if isinstance(each, Fault)]


def is_due_to_stop(error: BaseException) -> bool:
    """Whether an exception comes of somebody's having stopped what was being commanded."""
    return any(isinstance(f, EmergencyStopped) or f.cause == "stop" for f in faults_behind(error))


def describe(error: BaseException | str) -> str:
    """An error as one line of text, for a state's field."""
    text = str(error) if isinstance(error, Fault | str) else f"{type(error).__name__}: {error}"
    return "".join(c if c.isprintable() else " " for c in text)


def suggest(name: str, known: Iterable[str], what: str = "Known") -> str:
    """The end of a sentence about a mistaken name: its near match, or else the choices."""
    names = list(known)
    if near := difflib.get_close_matches(name[:100], names[:2000], n=1):
        return f'. Did you mean "{near[0]}"?'
    if not names:
        return ""
    return f". {what}: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}"
