"""Recent replies, kept so that a repeated request is applied once."""

import asyncio
import dataclasses
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import Any

from ..model.faults import Fault, InsufficientResources, InvalidValue, Refused, Unreachable
from ..model.plain import weight

_MOST_REPLIES = 10_000
_MOST_BYTES = 32 * 2**20
_LONGEST_KEY = 200


@dataclasses.dataclass(slots=True)
class _Outcome:
    request: Any
    running: asyncio.Event | None
    reply: Any = None
    problem: dict[str, Any] | None = None
    size: int = 0


class IdempotencyCache:
    """A repeat of a key waits for the first request, then gets the same reply or fault."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[str, str], _Outcome] = OrderedDict()
        self._bytes = 0

    async def once(
        self, key: tuple[str, str], request: Any, work: Callable[[], Awaitable[Any]]
    ) -> Any:
        """The result of `work`, or of its first run under this caller and key."""
        if len(key[1]) > _LONGEST_KEY:
            problem = f"a message id or idempotency key has up to {_LONGEST_KEY} characters"
            raise InvalidValue(problem)
        while (known := self._kept.get(key)) is not None:
            if known.request != request:
                raise Refused(f"the key {key[1]!a} was already used for another request")
            if known.running is not None:
                await known.running.wait()
            elif known.problem is not None:
                raise Fault.from_json(known.problem)
            else:
                return known.reply
        running = asyncio.Event()
        outcome = self._kept[key] = _Outcome(request, running)
        try:
            outcome.reply = await work()
            self._keep(outcome)
        except Fault as fault:
            # A request that was refused before it ran is worth trying again.
            if fault.maybe_applied or not isinstance(fault, InsufficientResources | Unreachable):
                outcome.problem = fault.to_json()
                self._keep(outcome)
            raise
        finally:
            if outcome.running is not None:
                self._kept.pop(key, None)
            running.set()
        return outcome.reply

    def _keep(self, outcome: _Outcome) -> None:
        outcome.running, outcome.size = None, weight(outcome.problem or outcome.reply)
        self._bytes += outcome.size
        while self._kept and (len(self._kept) > _MOST_REPLIES or self._bytes > _MOST_BYTES):
            if next(iter(self._kept.values())).running is not None:
                self._kept.move_to_end(next(iter(self._kept)))
                return
            self._bytes -= self._kept.popitem(last=False)[1].size
