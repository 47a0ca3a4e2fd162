"""Recognises the retries of each calling node (an origin), so that a request is applied once."""

import asyncio
from collections import OrderedDict

from ...core.model.faults import Unreachable
from .exchange import Outcome, faulted
from .frames import SMALL_BYTES, Request

_ORIGINS = 4096
_OUTCOMES = 2048


def _unknown() -> Outcome:
    detail = "the link failed, and the answer to the first attempt is no longer known"
    return faulted(Unreachable(detail, maybe_applied=True))


class Origin:
    """Request numbers rise, so one that has been forgotten is still never applied again."""

    def __init__(self, forgotten: int) -> None:
        self._outcomes: OrderedDict[int, Outcome | list[asyncio.Future[Outcome]]] = OrderedDict()
        self._forgotten = forgotten

    def begin(self, request: Request) -> asyncio.Future[Outcome] | None:
        """None for a new request, which must then `end`. For a repeat, the first one's outcome."""
        known = self._outcomes.get(request.id)
        if known is None and request.id > self._forgotten:
            self._outcomes[request.id] = []
            return None
        future: asyncio.Future[Outcome] = asyncio.get_running_loop().create_future()
        if isinstance(known, list):
            known.append(future)
        else:
            future.set_result(known or _unknown())
        return future

    def end(self, request: Request, outcome: Outcome) -> None:
        waiting = self._outcomes.pop(request.id)
        for future in waiting if isinstance(waiting, list) else ():
            if not future.done():
                future.set_result(outcome)
        self._outcomes[request.id] = outcome if len(outcome[1]) <= SMALL_BYTES else _unknown()
        if len(self._outcomes) > _OUTCOMES:
            oldest = next(n for n, kept in self._outcomes.items() if not isinstance(kept, list))
            del self._outcomes[oldest]
            self._forgotten = max(self._forgotten, oldest)


class Origins:
    def __init__(self) -> None:
        self._origins: OrderedDict[tuple[str, str], Origin] = OrderedDict()
        self._has_forgotten = False

    def of(self, holder: str, request: Request) -> Origin:
        """Kept apart by credential, so that nobody can ask for another's replies."""
        key = holder, request.origin
        origin = self._origins.get(key)
        if origin is not None:
            self._origins.move_to_end(key)
            return origin
        doubtful = self._has_forgotten and request.attempt
        origin = self._origins[key] = Origin(request.id if doubtful else 0)
        if len(self._origins) > _ORIGINS:
            self._origins.popitem(last=False)
            self._has_forgotten = True
        return origin
