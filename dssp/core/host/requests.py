"""The second half of a request's path: from the host to the reply. The router is the first."""

import asyncio
from typing import Any

from ..changes.checked import Parts, forget, large_parts, remember
from ..model import generic
from ..model.aside import aside
from ..model.call import Call
from ..model.faults import (
    Fault,
    MessageNotSupported,
    Refused,
    ServiceFailed,
    Unreachable,
)
from ..model.generic import Request
from ..model.messages import Stop
from ..model.pointer import Path
from ..model.sizes import is_large
from ..service.contract import Operation
from .generic_requests import answer_read, answer_write, undo_write
from .host import Host
from .status import COMING_UP
from .transaction import READ_ONLY, WRITE, Transaction, current, is_stray

_NO_PARTS: Parts = ()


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
    is_own = operation is not None and not operation.generic
    operation = operation or host.type.operation_for(message)
    parent, hooks = current.get(), host.hooks
    if parent is not None and parent.atomic and parent.open and not operation.verb.safe:
        raise Refused(
            f"{parent.host.name} sends {operation.name} to {host.name}, which cannot be undone, "
            "so it cannot be part of an atomic batch"
        )
    transaction, parts = None, _NO_PARTS
    if operation.is_unbounded and _is_slow_to_check(operation, message, call):
        if (
            within is None
            and operation.verb.generates_event
            and not issubclass(operation.cls, Stop)
        ):
            transaction = Transaction(host, call, WRITE, parent)
        request, parts = await _check_aside(host, operation, message, transaction)
    else:
        request = operation.request.checked(message) if is_own else operation.validate(message)  # type: ignore[arg-type]
        if hooks:
            hooks.check(request)

    # 2. Answer what needs no lock and no commit. A batch has the lock, and commits at its end.
    if within is not None:
        if operation.generic and operation.verb.safe:
            return await answer_read(host, within.latest().state, request)
        return await _execute(host, within, operation, request, parts)
    if not operation.verb.generates_event:
        if operation.generic:
            return await _answer(host, request, call)
        reader = Transaction(host, call, READ_ONLY, parent)
        return await _query(host, reader, operation, request)

    # 3. Take the write lock. A Stop has acted by then, and is never refused for a full queue.
    arrival = None
    if transaction is None:
        transaction = Transaction(host, call, WRITE, parent)
        arrival = hooks.arrive(transaction, request) if hooks else None
        if not host.lock.try_acquire(transaction):
            bounded = not (hooks and isinstance(request, Stop))
            await wait_for_lock(host, transaction, bounded=bounded)

    # 4. Run the handler, and commit what it changed.
    try:
        if hooks:
            hooks.begin(transaction, request, arrival or hooks.arrive(transaction, request))
        reply = await _execute(host, transaction, operation, request, parts)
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


def _is_slow_to_check(operation: Operation, message: Request, call: Call) -> bool:
    # The body of these two is checked as it is applied, against the state's own shape.
    is_state = operation.cls is generic.UpdateFields or operation.cls is generic.ReplaceState
    # An array from outside may be meant for a list, which takes it number by number.
    return not is_state and is_large(message, binary=call.caller is None)


async def _check_aside(
    host: Host, operation: Operation, message: Request, write: Transaction | None
) -> tuple[Any, Parts]:
    """Step 1 in a thread. A `write` takes the lock first, so that it keeps its place."""
    hooks = host.hooks

    def check() -> tuple[Any, Parts]:
        request = operation.validate(message)
        if hooks:
            hooks.check(request)
        return request, _NO_PARTS if operation.generic else large_parts(operation.request, request)

    if write is None:
        return await aside(check)
    if not host.lock.try_acquire(write):
        await wait_for_lock(host, write)
    try:
        checked = await aside(check)
        if write.interruption is not None:
            raise write.interruption
    except BaseException:
        write.close()
        host.lock.release(write)
        raise
    return checked


async def wait_for_lock(host: Host, transaction: Transaction, *, bounded: bool = True) -> None:
    kind = host.type
    await host.lock.acquire(transaction, bounded=bounded)
    fault = transaction.interruption
    if host.type is not kind:
        fault = Unreachable(f"{host.name} was replaced while the request waited")
    if fault is not None:
        host.lock.release(transaction)
        raise fault


async def _execute(
    host: Host,
    transaction: Transaction,
    operation: Operation,
    request: Any,
    parts: Parts = _NO_PARTS,
) -> Any:
    """Run a handler, or a generic write and `on_write`, in a transaction."""
    call, service = transaction.call, host.service
    if host.status != "running" or call.deadline is not None or call.if_match is not None:
        _check_ready(host, call)
    if service is None:
        raise host.not_running()
    transaction.begin_handler()
    token = current.set(transaction)
    try:
        if parts:
            remember(parts)
        if operation.generic:
            reply = await answer_write(host, transaction, request)
        elif operation.handler is None:
            raise MessageNotSupported(f"{host.type.name} does not implement {operation.name}")
        else:
            # From the class, since a partner or an attribute may have the handler's name.
            reply = await getattr(type(service), operation.handler)(service, request)
            if operation.is_unbounded and reply is not None and is_large(reply, binary=True):
                reply = await aside(operation.checked_reply, reply)
            elif reply is not None or operation.reply is not None:
                reply = operation.checked_reply(reply)
        is_limited = call.caller is not None or transaction.atomic
        if is_limited and (draft := transaction.draft) is not None and not draft.is_light():
            await host.revisions.weigh(draft, host.env.limits.state_bytes)
    except (Exception, asyncio.CancelledError, SystemExit) as error:
        transaction.end_handler(error)
        if isinstance(error, Fault | asyncio.CancelledError) and not is_stray(error):
            raise
        host.log.error("%s failed in %s", host.name, operation.name, exc_info=error)
        problem = f"{host.name} failed in {operation.name}: {type(error).__name__}: {error}"
        raise ServiceFailed(problem) from error
    finally:
        current.reset(token)
        if parts:
            forget(parts)
    transaction.end_handler(None)
    return reply


def _check_ready(host: Host, call: Call) -> None:
    if host.status != "running" and host.status not in COMING_UP:
        raise host.not_running()
    if call.deadline is not None and host.env.clock.now() > call.deadline:
        raise Refused(f"the request reached {host.name} after its time, and was not applied")
    host.check_revision(call)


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
    return await answer_read(host, host.feed.state, request)
