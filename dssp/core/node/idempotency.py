"""Recent replies, kept so that a repeated request is applied once."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec

from ..model.aside import aside
from ..model.faults import Fault, InsufficientResources, InvalidValue, Refused, Unreachable
from ..model.plain import fingerprint
from ..model.sizes import footprint, is_large

_MOST_REPLIES = 10_000
_MOST_BYTES = 32 * 2**20
_LONGEST_KEY = 200


class _Outcome(msgspec.Struct):
    target: Any
    mark: "int | asyncio.Future[int]"  # the body's fingerprint
    running: bool = True
    ended: asyncio.Event | None = None  # made by the first repeat that has to wait
    reply: Any = None
    problem: dict[str, Any] | None = None
    size: int = 0


async def _value(mark: "int | asyncio.Future[int]") -> int:
    return mark if isinstance(mark, int) else await asyncio.shield(mark)


class IdempotencyCache:
    """A repeat of a key waits for the first request, then gets the same reply or fault."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[str, str], _Outcome] = OrderedDict()
        self._bytes = 0

    async def once(
        self, key: tuple[str, str], target: Any, body: Any, work: Callable[[], Awaitable[Any]]
    ) -> Any:
        """The result of `work`, or of its first run under this caller and key."""
        if len(key[1]) > _LONGEST_KEY:
            problem = f"a message id or idempotency key has up to {_LONGEST_KEY} characters"
            raise InvalidValue(problem)
        # A large body is read beside the request, which would lose its place if it waited.
        mark = aside(fingerprint, body) if is_large(body, binary=True) else fingerprint(body)
        while (known := self._kept.get(key)) is not None:
            if known.target != target or await _value(known.mark) != await _value(mark):
                raise Refused(f"the key {key[1]!a} was already used for another request")
            if known.running:
                known.ended = known.ended or asyncio.Event()
                await known.ended.wait()
            elif known.problem is not None:
                raise Fault.from_json(known.problem)
            elif self._kept.get(key) is known:  # or else it has just been refused, and forgotten
                return known.reply
        outcome = self._kept[key] = _Outcome(target, mark)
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
            if outcome.running:
                self._kept.pop(key, None)
            if outcome.ended is not None:
                outcome.ended.set()
        return outcome.reply

    def _keep(self, outcome: _Outcome) -> None:
        kept, outcome.running = self._kept, False
        if (answer := outcome.problem or outcome.reply) is not None:
            outcome.size = footprint(answer)
            self._bytes += outcome.size
        while len(kept) > _MOST_REPLIES or self._bytes > _MOST_BYTES:
            key, oldest = kept.popitem(last=False)
            if oldest.running:
                kept[key] = oldest
                return
            self._bytes -= oldest.size
