"""The reads and writes that the runtime answers for every service."""

import time
from typing import Any

from ..changes.draft import Draft
from ..changes.edits import resolve, same
from ..changes.effort import is_heavy
from ..changes.search import matching_keys
from ..changes.writes import write
from ..model import generic
from ..model.aside import aside, aside_if
from ..model.call import LOCAL
from ..model.faults import (
    ActionNotSupported,
    InvalidValue,
    Stale,
)
from ..model.frozen import MISSING
from ..model.pointer import Path, format_pointer, parse_pointer
from .host import Host
from .transaction import WRITE, Transaction, current

_MOST_ATTEMPTS = 3
_LONGEST_ON_LOOP = 0.05  # seconds
_SOURCES = {"test": "path", "copy": "from"}


async def answer_write(host: Host, transaction: Transaction, request: Any) -> Any:
    # REPLACE leaves alone what is not writable, even if that is everything.
    if not host.type.writable and type(request) is not generic.ReplaceState:
        raise ActionNotSupported(f"{host.name} has no writable field: send one of its messages")
    limit = None if transaction.call.caller is None else host.env.limits.state_bytes
    old = transaction.latest().state
    if is_heavy(old, request):
        old, draft, reply = await _write_aside(host, transaction, request, limit)
    else:
        draft, reply = write(host.type.state, old, request)
        limit = None if draft.is_light() else limit
        if limit and draft.measure() > 0:
            await host.revisions.weigh(draft, limit)
            if transaction.latest().state is not old:
                old = transaction.latest().state
                draft, reply = write(host.type.state, old, request)
    if host.hooks is not None:
        host.hooks.writing(transaction, draft.ops)
    host.revisions.check_size(draft, limit)
    transaction.latest().extend(draft)  # first, so that `on_write` can add to it or correct it
    if host.type.has_write_hook and draft.ops:
        assert host.service is not None
        await host.service.on_write(old, draft.state)
    return reply


async def _write_aside(
    host: Host, transaction: Transaction, request: Any, limit: int | None
) -> tuple[Any, Draft, Any]:
    """The state, and a generic write's draft on it and its reply, worked out in a thread.

    The lock keeps other requests out meanwhile, but not the service's own tasks.
    """

    def attempt(state: Any) -> tuple[Draft, Any, float]:
        start = time.thread_time()
        return *write(host.type.state, state, request), time.thread_time() - start

    for _ in range(_MOST_ATTEMPTS):
        old = transaction.latest().state
        draft, reply, seconds = await aside(attempt, old)
        if limit:
            await host.revisions.weigh(draft, limit)
        latest = transaction.latest().state
        if latest is old:
            return old, draft, reply
        host.check_revision(transaction.call)
        path = draft.conflict(old, latest) or _changed_source(request, old, latest)
        if path is None:
            return latest, draft.moved_to(latest), reply
    if seconds <= _LONGEST_ON_LOOP:  # where nothing can come between
        return latest, *write(host.type.state, latest, request)
    problem = f"{host.name} kept changing this itself while so large a write was being prepared"
    raise Stale(f"{problem}; send a smaller one", path=format_pointer(path or ()))


def _changed_source(request: Any, old: Any, latest: Any) -> Path | None:
    """A place that a patch has tested or copied, and that has changed since."""
    steps: Any = request.operations if isinstance(request, generic.Patch) else ()
    pointers = {step[_SOURCES[step["op"]]] for step in steps if step["op"] in _SOURCES}
    for path in map(parse_pointer, pointers):
        if not same(resolve(old, path), resolve(latest, path)):
            return path
    return None


async def undo_write(host: Host, draft: Draft) -> None:
    """Call `on_write` in reverse, for a draft that it has seen but that was not committed."""
    service = host.service
    if service is None or not (host.type.has_write_hook and draft.ops):
        return
    transaction = Transaction(host, LOCAL, WRITE, current.get())  # which never commits
    token = current.set(transaction)
    try:
        await host.lock.acquire(transaction, bounded=False, first=True)
        if host.service is service:
            await service.on_write(draft.state, host.head)
    except Exception:
        host.log.exception("%s failed to take back a write", host.name)
    finally:
        current.reset(token)
        transaction.close()
        if host.hooks is not None:
            host.hooks.write_undone()
        host.lock.release(transaction)


async def answer_read(host: Host, state: Any, request: Any) -> Any:
    if isinstance(request, generic.Get):
        return state
    if isinstance(request, generic.Lookup):
        return host.info()
    if isinstance(request, generic.ListKeys):
        draft = Draft(host.type.state, state)
        asked = draft, parse_pointer(request.path), request.where
        keys = await aside_if(is_heavy(state, request), matching_keys, *asked)
        page = keys[request.offset :][: request.limit]
        return generic.Keys(keys=tuple(page), total=len(keys))
    if (request.path is None) == (request.xpath is None):
        raise InvalidValue("Select takes either a path or an XPath")
    if request.xpath is not None:
        return tuple(host.feed.selection(request.xpath)(state))
    value = resolve(state, parse_pointer(request.path))
    return () if value is MISSING else (value,)  # DSSP 3.6: a QUERY with no match succeeds
