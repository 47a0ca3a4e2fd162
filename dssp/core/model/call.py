"""What travels with a request, beside its message."""

from collections.abc import Sequence
from typing import Protocol

import msgspec

from .faults import Fault


class Caller(Protocol):
    """Someone outside the process. The core asks it before every request made in its name."""

    name: str

    def check(self, service: str, verb: str, message: str) -> None: ...

    def may(self, service: str, verb: str, message: str = "") -> bool: ...

    def check_url(self, url: str) -> None: ...

    def record(
        self,
        service: str,
        verb: str,
        message: str,
        fault: Fault | None,
        seconds: float,
        changed: Sequence[tuple[str, ...]] = (),
    ) -> None: ...


class Stamp(msgspec.Struct, frozen=True, gc=False):
    """How old the wish behind a request is, so that an actuator can tell whether a stop ended it.

    The times are this process's `instant`. For a single command all three are the same. For the
    commands of a `repeat` block or a job, `began` and `since` stay at the start of the block.
    """

    began: float  # an emergency stop after this has ended it
    since: float  # a halt of the actuator after this has ended it
    sent: float  # its age, which `command_timeout` bounds, counts from here
    owner: str = ""  # the halts of one owner do not end what that owner sends after them
    sender: str = ""  # the service's task that sends it, which must hear if a stop cuts it short
    intent: str = ""  # the id of the `Intent` that can cancel it
    from_afar: bool = False  # the times were worked out from another clock, and may be early
    void: bool = False  # the node that it began on has been frozen since


class Call(msgspec.Struct):
    caller: Caller | None = None  # None is the node's own authority
    lease: str = ""  # the holder that the request is made as
    if_match: Sequence[str] | None = None  # event ids, one of which must be the latest
    deadline: float | None = None  # on the node's clock; a request not begun by then is refused
    key: str | None = None  # a repeat of this key gets the first reply
    via: Sequence[str] = ()  # the handlers, on other nodes, that wait for this request
    timeout: float | None = None  # for a remote call; None is DEFAULT_TIMEOUT
    stamp: Stamp | None = None  # None leaves it to be worked out from who is calling


DEFAULT_TIMEOUT = 10.0
LOCAL = Call()
