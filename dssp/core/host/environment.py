"""The little that a host needs from its node."""

import asyncio
import dataclasses
import itertools
import secrets
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Protocol

from ..events.feed import Selection
from ..model.call import Call
from ..model.clock import Clock
from ..model.generic import Drop, Subscribe
from ..model.limits import Limits
from ..service.contract import ServiceType
from .commit_queue import CommitQueue


class StopTimes(Protocol):
    """What a request's stamp depends on. `safety.interlock.Interlock` implements it."""

    @property
    def released_at(self) -> float: ...
    def earliest_sending(self, arrived: float) -> float: ...
    def froze_since(self, moment: float, within: float = ...) -> bool: ...


@dataclasses.dataclass(slots=True)
class Environment:
    """Shared by all of a node's hosts. Make it on the node's event loop."""

    clock: Clock
    limits: Limits
    commits: CommitQueue
    stops: StopTimes
    url_of: Callable[[str], str]
    xpath: Callable[[ServiceType, str], Selection]
    #: Answers the two requests that act on the node, given the name of the service.
    answer: Callable[[str, Drop | Subscribe, Call], Awaitable[Any]]
    id: str = dataclasses.field(default_factory=lambda: secrets.token_hex(4))
    loop: asyncio.AbstractEventLoop = dataclasses.field(default_factory=asyncio.get_running_loop)
    thread: int = dataclasses.field(default_factory=threading.get_ident)
    _ids: Iterator[int] = dataclasses.field(default_factory=lambda: itertools.count(1))

    def new_id(self) -> str:
        """One that no other node, and no other run of this one, gives out."""
        return f"{self.id}{next(self._ids):x}"

    def off_loop(self) -> bool:
        return threading.get_ident() != self.thread
