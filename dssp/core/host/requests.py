"""The second half of a request's path: from the host to the reply. The router is the first."""

import asyncio
from collections.abc import Sequence
from typing import Any

from ..changes.draft import Draft
from ..changes.edits import resolve
from ..changes.search import matching_keys
from ..changes.writes import write
from ..model import generic
from ..model.call import LOCAL, Call
from ..model.faults import (
    ActionNotSupported,
    Fault,
    InvalidValue,
    MessageNotSupported,
    Refused,
    ServiceFailed,
    Stale,
    Unreachable,
)
from ..model.frozen import MISSING
from ..model.generic import Request
from ..model.messages import Stop
from ..model.pointer import Path, parse_pointer
from ..service.contract import Operation
from .host import Host
from .status import COMING_UP
from .transaction import READ_ONLY, WRITE, Transaction, current, is_stray


async def serve(
    host: Host,
    message: Request,
    call: Call,
    within: Transaction | None = None,
    changed: list[Path] | None = None,
) -> Any:
    """Answer a request, `within` a batch's transaction if given. `changed` gets what it wrote."""
    # 1. Check the message.
    operation = host.type.by_class.get(type(message))  # type: ignore[arg-type]
    if operation is None or operation.generic:
        operation = operation or host.type.operation_for(message)
        request = operation.validate(message)
    else:
        request = operation.request.checked(message)  # type: ignore[arg-type]
    parent = current.get()
    if parent is not None and parent.atomic and parent.open and not operation.verb.safe:
        raise Refused(
            f"{parent.host.name} sends {operation.name} to {host.name}, which cannot be undone, "
            "so it cannot be part of an atomic batch"
        )

    # 2. Answer what needs no lock and no commit. A batch has the lock, and commits at its end.
    if within is not None:
        if operation.generic and operation.verb.safe:
            return _read(host, within.latest().state, request)
        return await _execute(host, within, operation, request)
    if not operation.verb.generates_event:
        if operation.generic:
            return await _answer(host, request, call)
        return await _query(host, Transaction(host, call, READ_ONLY, parent), operation, request)

    # 3. Take the write lock. A Stop has acted by then, and is never refused for a full queue.
    transaction, hooks = Transaction(host, call, WRITE, parent), host.hooks
    arrival = hooks.arrive(transaction, request) if hooks else None
    if not host.lock.try_acquire(transaction):
        await wait_for_lock(host, transaction, bounded=not (hooks and isinstance(request, Stop)))

    # 4. Run the handler, and commit what it changed.
    try:
        if hooks and arrival:
            hooks.begin(transaction, request, arrival)
        reply = await _execute(host, transaction, operation, request)
        draft = transaction.latest()
        limit = None if call.caller is None else host.env.limits.state_bytes
        stored = host.publish(host.revisions.advance(draft, operation, request, limit))
    except BaseException as error:
        transaction.close()
        if hooks:
            hooks.failed(transaction, request, error)
        raise
    else:
        if hooks:
            hooks.committed(transaction, request)
    finally:
        host.lock.release(transaction)
    transaction.close()
    for notice in transaction.notices:
        host.announce(notice)

    # 5. Reply, once the change is on disk.
    if transaction.before_reply is not None:
        await transaction.before_reply()
    if stored is not None and (fault := await asyncio.shield(stored)):
        if operation.generic:
            await undo_write(host, draft)
        raise fault
    if changed is not None:
        changed += [op.path for op in draft.ops]
    return reply


async def wait_for_lock(host: Host, transaction: Transaction, *, bounded: bool = True) -> None:
    kind = host.type
    await host.lock.acquire(transaction, bounded=bounded)
    fault = transaction.interruption
    if host.type is not kind:
        fault = Unreachable(f"{host.name} was replaced while the request waited")
    if fault is not None:
        host.lock.release(transaction)
        raise fault


async def _execute(host: Host, transaction: Transaction, operation: Operation, request: Any) -> Any:
    """Run a handler, or a generic write and `on_write`, in a transaction."""
    call, service = transaction.call, host.service
    if host.status != "running" or call.deadline is not None or call.if_match is not None:
        _check_ready(host, call)
    if service is None:
        raise host.not_running()
    transaction.begin_handler()
    token = current.set(transaction)
    try:
        if operation.generic:
            reply = await _write(host, transaction, request)
        elif operation.handler is None:
            raise MessageNotSupported(f"{host.type.name} does not implement {operation.name}")
        else:
            # From the class, since a partner or an attribute may have the handler's name.
            reply = await getattr(type(service), operation.handler)(service, request)
            if reply is not None or operation.reply is not None:
                reply = operation.checked_reply(reply)
    except (Exception, asyncio.CancelledError, SystemExit) as error:
        transaction.end_handler(error)
        if isinstance(error, Fault | asyncio.CancelledError) and not is_stray(error):
            raise
        host.log.error("%s failed in %s", host.name, operation.name, exc_info=error)
        problem = f"{host.name} failed in {operation.name}: {type(error).__name__}: {error}"
        raise ServiceFailed(problem) from error
    finally:
        current.reset(token)
    transaction.end_handler(None)
    return reply


def _check_ready(host: Host, call: Call) -> None:
    revision = host.revisions.revision
    if host.status != "running" and host.status not in COMING_UP:
        raise host.not_running()
    if call.deadline is not None and host.env.clock.now() > call.deadline:
        raise Refused(f"the request reached {host.name} after its time, and was not applied")
    if call.if_match is not None and f"{host.feed.epoch}-{revision}" not in call.if_match:
        raise Stale(f"{host.name} has changed, and is now at revision {revision}: GET it again")


async def _write(host: Host, transaction: Transaction, request: Any) -> Any:
    # REPLACE leaves alone what is not writable, even if that is everything.
    if not host.type.writable and type(request) is not generic.ReplaceState:
        raise ActionNotSupported(f"{host.name} has no writable field: send one of its messages")
    staged = transaction.latest()
    old = staged.state
    draft, reply = write(host.type.state, old, request)
    if host.hooks is not None:
        host.hooks.writing(transaction, draft.ops)
    if transaction.call.caller is not None:
        host.revisions.measure(draft, host.env.limits.state_bytes)
    staged.extend(draft)  # first, so that `on_write` can add to it or correct it with change()
    if host.type.has_write_hook and draft.ops:
        assert host.service is not None
        await host.service.on_write(old, draft.state)
    return reply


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


async def _query(host: Host, transaction: Transaction, operation: Operation, request: Any) -> Any:
    """A handler that changes no state runs beside the others, once the service has started."""
    if host.status in COMING_UP and host.lock.holder is not None:
        await wait_for_lock(host, transaction)
        host.lock.release(transaction)
    with host.reading(transaction):
        return await _execute(host, transaction, operation, request)


async def _answer(host: Host, request: Any, call: Call) -> Any:
    """The generic requests that change no state."""
    if isinstance(request, generic.Drop) and host.status != "failed":
        _check_ready(host, call)
    if isinstance(request, generic.Drop | generic.Subscribe):
        return await host.env.answer(host.name, request, call)
    if isinstance(request, generic.Select) and request.path is None and request.xpath is not None:
        return tuple(await host.feed.selection(request.xpath).start(host.feed.state))
    return _read(host, host.feed.state, request)


def _read(host: Host, state: Any, request: Any) -> Any:
    if isinstance(request, generic.Get):
        return state
    if isinstance(request, generic.Lookup):
        return host.info()
    if isinstance(request, generic.ListKeys):
        draft = Draft(host.type.state, state)
        keys: Sequence[str] = matching_keys(draft, parse_pointer(request.path), request.where)
        page = keys[request.offset :][: request.limit]
        return generic.Keys(keys=tuple(page), total=len(keys))
    if (request.path is None) == (request.xpath is None):
        raise InvalidValue("Select takes either a path or an XPath")
    if request.xpath is not None:
        return tuple(host.feed.selection(request.xpath)(state))
    value = resolve(state, parse_pointer(request.path))
    return () if value is MISSING else (value,)  # DSSP 3.6: a QUERY with no match succeeds
