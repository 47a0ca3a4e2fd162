"""A request's `Stamp` says how old it is. Over HTTP, for JSON and SOAP alike, it is a header.

    DSSP-Stamp: clock=5f0c2a91be07, sent=812.402, since=809.117
    DSSP-Clock: 5f0c2a91be07 812.403

Its times are on the receiving node's clock, which the reply to any stamped request reports.
"""

import contextlib
import functools
import math
import re
import time
from collections.abc import Awaitable, Callable, Mapping

from ..core.model.call import DEFAULT_TIMEOUT, Call, Stamp
from ..core.model.clock import instant
from ..core.model.faults import Fault, InvalidValue, Unreachable
from ..core.model.messages import Stop
from ..core.safety.tracking import CANCEL
from ..core.service.contract import Operation
from .remote_clock import RemoteClock, clock_id

STAMP, CLOCK = "DSSP-Stamp", "DSSP-Clock"

_FRESH_SECONDS = 30.0  # by when drift may have taken 30 ms from a command's time
_TIMES = ("began", "since", "sent")
_NAMES = ("owner", "sender", "intent")
_WORD = re.compile(r"[\w.+-]{0,64}", re.ASCII)


def is_stop(service: str, name: str, operation: Operation | None) -> bool:
    """Whether a request only ever stops things, and so must wait for nothing."""
    if operation is not None and issubclass(operation.cls, Stop):
        return True
    return name in ("Halt", "AllStop", CANCEL) or (name, service) == ("Engage", "estop")


def received(
    sent: float | None,
    since: float | None = None,
    began: float | None = None,
    owner: str = "",
    sender: str = "",
    intent: str = "",
    from_afar: bool = True,
    void: bool = False,
) -> Stamp:
    """A stamp from a client's times, capped so that began <= since <= sent <= now."""
    if not all(map(_WORD.fullmatch, (owner, sender, intent))):
        raise InvalidValue("a name in a stamp has up to 64 letters and digits")
    now = instant()
    sent = now if sent is None else min(sent, now)
    since = sent if since is None else min(since, sent)
    began = since if began is None else min(began, since)
    return Stamp(began, since, sent, owner, sender, intent, from_afar, void)


def read_stamp(header: str) -> Stamp:
    members = dict(member.strip().partition("=")[::2] for member in header.split(","))
    times = {name: _time(name, members[name]) for name in _TIMES if name in members}
    if times and members.get("clock") != clock_id():  # as after a reboot: it may be of any age
        times = {"sent": -math.inf}
    sent, since, began = map(times.get, reversed(_TIMES))
    owner, sender, intent = (members.get(name, "") for name in _NAMES)
    return received(sent, since, began, owner, sender, intent, void="void" in members)


def _time(name: str, text: str) -> float:
    with contextlib.suppress(ValueError):
        if not math.isnan(seconds := float(text)):
            return seconds
    raise InvalidValue(f"{STAMP}: {name} must be a number of seconds, not {text[:40]!a}")


def clock_header() -> str:
    return f"{clock_id()} {instant()!r}"


class NodeClock:
    """What this process knows of the clock of a node that it reaches over HTTP."""

    def __init__(self) -> None:
        self._id: str | None = None  # "" if the server does not tell its time
        self._clock = RemoteClock()
        self._heard = (-math.inf, -math.inf)  # on both our clocks, since one stops during sleep

    @property
    def is_stale(self) -> bool:
        if self._id == "" or self._clock.is_ours:
            return False
        return max(instant() - self._heard[0], time.time() - self._heard[1]) > _FRESH_SECONDS

    async def prepare(self, call: Call, ask: Callable[[float], Awaitable[object]]) -> float:
        """Refresh a stale estimate with `ask`, before a write. Returns the timeout that is left."""
        timeout, started = DEFAULT_TIMEOUT if call.timeout is None else call.timeout, instant()
        if call.stamp is None or not self.is_stale:
            return timeout
        try:
            await ask(timeout)
        except Fault as fault:  # a refusal tells the time as well as an answer does
            if isinstance(fault, Unreachable) and self.is_stale:
                raise
        return round(max(timeout - (instant() - started), 0.001), 3)

    def headers(self, stamp: Stamp | None) -> dict[str, str]:
        if stamp is None:
            return {STAMP: "clock=?"} if self.is_stale else {}
        members = {"clock": self._id or "?"}
        if self._id:
            far = self._clock.translate(stamp)
            members |= {name: repr(getattr(far, name)) for name in _TIMES}
        members |= {name: text for name in _NAMES if (text := getattr(stamp, name))}
        if stamp.void:
            members["void"] = "1"
        return {STAMP: ", ".join(map("=".join, members.items()))}

    def observe(self, status: int, headers: Mapping[str, str], asked: float) -> None:
        """Take in the reply to a request that had a stamp, and was sent at `asked`."""
        name, _, text = headers.get(CLOCK, "").partition(" ")
        try:
            theirs, now = float(text), instant()
        except ValueError:
            if self._id is None and status < 502:  # or else it is a proxy that has lost the node
                self._id = ""
            return
        if not (math.isfinite(theirs) and name and _WORD.fullmatch(name)):
            return
        if name != self._id:
            self._id, self._clock = name, RemoteClock()
        self._clock.identify(name, theirs, asked, now)
        self._clock.observe(theirs, now)
        self._heard = now, time.time()


@functools.lru_cache(maxsize=1024)
def clock_of(origin: str) -> NodeClock:
    """Shared by a node's endpoints, so that this process's stamps for that node stay in order."""
    return NodeClock()
