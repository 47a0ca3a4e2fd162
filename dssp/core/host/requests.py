"""The life of one request at a service in this process."""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..changes.draft import Draft
from ..changes.edits import resolve
from ..changes.search import matching_keys
from ..changes.writes import write
from ..model import generic
from ..model.call import LOCAL, Call
from ..model.faults import (
    ActionNotSupported,
    Fault,
    InsufficientResources,
    InvalidValue,
    MessageNotSupported,
    Refused,
    ServiceFailed,
    Stale,
    UnknownService,
    Unreachable,
)
from ..model.frozen import MISSING
from ..model.generic import Request
from ..model.messages import Message
from ..model.pointer import Path, parse_pointer
from ..service.contract import Operation
from .transaction import READING, WRITING, Transaction, current, is_stray

if TYPE_CHECKING:
    from .host import Host


def identify(host: "Host", message: Request) -> Operation:
    if isinstance(message, generic.Named):
        return host.type.operation(message.name)
    if not isinstance(message, Message):
        raise TypeError(
            f"{message!r} is not a message: send an instance of a dssp.Update or the like"
        )
    operation = host.type.by_class.get(type(message))
    # A class of the same name from another module stands for it, as it would over the network.
    return operation or host.type.operation(type(message).__name__, message.verb)


def validate(operation: Operation, message: Request) -> Any:
    if isinstance(message, generic.Named):
        return operation.parse(message.body)
    if type(message) is not operation.cls:
        return operation.parse({name: getattr(message, name) for name in message.__struct_fields__})
    if operation.cls is generic.UpdateFields or operation.cls is generic.ReplaceState:
        return message  # checked against the state's own shape
    return operation.request.load(message)


async def serve(
    host: "Host", message: Request, call: Call, changed: list[Path] | None = None
) -> Any:
    """Answer a request. `changed` is told the paths that it wrote."""
    operation = host.type.by_class.get(type(message))  # type: ignore[arg-type]
    if operation is None or operation.generic:
        operation = operation or identify(host, message)
        request = validate(operation, message)
    else:
        request = operation.request.checked(message)  # type: ignore[arg-type]
    parent = current.get()
    if parent is not None and parent.atomic and parent.open and not operation.verb.safe:
        raise Refused(
            f"{parent.host.name} sends {operation.name} to {host.name}, which cannot be undone, "
            "so it cannot be part of an atomic batch"
        )
    if not operation.verb.generates_event:
        if operation.generic:
            return await _answer(host, request, call)
        return await _run_beside(host, operation, request, Transaction(host, call, READING, parent))
    turn, turnstile, guard = Transaction(host, call, WRITING, parent), host.lock, host.guard
    arrival = guard.arrive(turn, request) if guard else None
    if turnstile.holder is None:
        turnstile.holder = turn
    else:
        await wait_for_turn(turn, bounded=not (arrival and arrival.stops))
    try:
        if guard and arrival:
            guard.begin(turn, request, arrival)
        reply = await execute(turn, operation, request)
        draft = turn.latest()
        stored = host.publish(host.advance(draft, operation, request, call.caller is not None))
    except BaseException as error:
        turn.open = False
        if guard:
            guard.abandon(turn, request, error)
        raise
    else:
        if guard:
            guard.succeed(turn, request)
    finally:
        turnstile.release(turn)
    turn.open = False
    if turn.notices:
        finish(turn)
    if turn.before_reply is not None:
        await turn.before_reply()
    if stored is not None and (fault := await asyncio.shield(stored)):
        if operation.generic:
            await take_back(host, draft)
        raise fault
    if changed is not None:
        changed += [op.path for op in draft.ops]
    return reply


async def wait_for_turn(turn: Transaction, *, bounded: bool = True) -> None:
    host, kind = turn.host, turn.host.type
    await host.lock.wait(turn, bounded=bounded)
    if host.type is not kind:
        turn.interruption = Unreachable(f"{host.name} was replaced while the request waited")
    if turn.interruption is not None:  # before its handler has begun
        host.lock.release(turn)
        raise turn.interruption


async def take_back(host: "Host", draft: Draft) -> None:
    """Tell an `on_write` that has seen a draft that it was not committed after all."""
    service = host.service
    if service is None or not (host.type.has_write_hook and draft.ops):
        return
    turn = Transaction(host, LOCAL, WRITING, current.get())  # what the hook changes in it is let go
    token = current.set(turn)
    try:
        await host.lock.wait(turn, bounded=False, first=True)
        if host.service is service:
            await service.on_write(draft.state, host.head)
    except Exception:
        host.log.exception("%s failed to take back a write", host.name)
    finally:
        current.reset(token)
        turn.open = False
        if host.guard is not None:
            host.guard.halt("a write was taken back", failure=True)
        host.lock.release(turn)


def finish(turn: Transaction) -> None:
    """Close a turn that has committed, and send the notices that it held back."""
    turn.open = False
    for notice in turn.notices:
        turn.host.announce(notice)


def check_ready(host: "Host", call: Call) -> None:
    if host.status not in ("running", "starting", "restarting"):
        raise not_running(host)
    if call.deadline is not None and host.node.clock.now() > call.deadline:
        raise Refused(f"the request reached {host.name} after its time, and was not applied")
    if call.if_match is not None and f"{host.feed.epoch}-{host.revision}" not in call.if_match:
        raise Stale(
            f"{host.name} has changed, and is now at revision {host.revision}: GET it again"
        )


def not_running(host: "Host") -> Fault:
    if host.status in ("stopping", "stopped"):
        return UnknownService(f"{host.name} has been dropped")
    return Unreachable(f"{host.name} is not running ({host.status}): {host.error or 'try again'}")


async def execute(turn: Transaction, operation: Operation, request: Any) -> Any:
    """Run a handler, or a generic write and its hook, in a turn."""
    host, call = turn.host, turn.call
    if host.status != "running" or call.deadline is not None or call.if_match is not None:
        check_ready(host, call)
    service = host.service
    if service is None:
        raise not_running(host)
    turn.task = asyncio.current_task()
    token = current.set(turn)
    try:
        if operation.generic:
            reply = await _write(turn, request)
        elif operation.handler is None:
            raise MessageNotSupported(f"{host.type.name} does not implement {operation.name}")
        else:
            # From the class, since a partner or an attribute may have the handler's name.
            reply = await getattr(type(service), operation.handler)(service, request)
            if reply is not None or operation.reply is not None:
                reply = _checked_reply(operation, reply)
    except (Exception, asyncio.CancelledError, SystemExit) as error:
        _raise_as_fault(turn, operation, error)
        raise
    finally:
        current.reset(token)
    if turn.interruption is not None:
        _raise_as_fault(turn, operation, None)
    turn.task = None
    return reply


def _checked_reply(operation: Operation, reply: Any) -> Any:
    if operation.reply is None:
        name, verb = operation.name, operation.verb.name.title()
        raise TypeError(
            f"the handler returned a value, but {name} has no reply. "
            f"Declare one, as in `class {name}(dssp.{verb}[{type(reply).__name__}])`"
        )
    try:
        return operation.reply.load(reply)
    except Fault as fault:
        raise TypeError(f"the reply to {operation.name} is wrong: {fault}") from None


def _raise_as_fault(turn: Transaction, operation: Operation, error: BaseException | None) -> None:
    """Raise what the caller should see, unless that is `error` itself."""
    task, turn.task = turn.task, None
    # With no task, the handler was halted by its own call, so how it then failed is its own.
    if turn.interruption is not None and (task is not None or error is None):
        if task is not None and task.uncancel() and isinstance(error, asyncio.CancelledError):
            return  # somebody else cancelled the caller as well
        raise turn.interruption from None
    if not isinstance(error, Fault | asyncio.CancelledError) or is_stray(error):
        turn.host.log.error("%s failed in %s", turn.host.name, operation.name, exc_info=error)
        problem = f"{turn.host.name} failed in {operation.name}: {type(error).__name__}: {error}"
        raise ServiceFailed(problem) from error


async def _write(turn: Transaction, request: Any) -> Any:
    host = turn.host
    # REPLACE leaves alone what is not writable, even if that is everything.
    if not host.type.writable and type(request) is not generic.ReplaceState:
        raise ActionNotSupported(f"{host.name} has no writable field: send one of its messages")
    staged = turn.latest()
    old = staged.state
    draft, reply = write(host.type.state, old, request)
    if host.guard is not None:
        host.guard.writing(turn, draft.ops)
    host.measure(draft, turn.call.caller is not None)
    # Staged first, so that the hook can add to the write, or correct it, with change().
    staged.state = draft.state
    staged.ops += draft.ops
    if host.type.has_write_hook and draft.ops:
        assert host.service is not None
        await host.service.on_write(old, draft.state)
    return reply


async def _run_beside(host: "Host", operation: Operation, request: Any, turn: Transaction) -> Any:
    if host.status in ("starting", "restarting") and host.lock.holder is not None:
        await wait_for_turn(turn)
        host.lock.release(turn)
    if host.readers is None:
        host.readers = set()
    if len(host.readers) >= host.node.limits.queue_length:
        problem = f"{host.name} has {len(host.readers)} requests in hand (limit queue_length)"
        raise InsufficientResources(problem, retry_after=1)
    host.readers.add(turn)
    try:
        return await execute(turn, operation, request)
    finally:
        turn.open = False
        host.readers.discard(turn)


async def _answer(host: "Host", request: Any, call: Call) -> Any:
    """The generic requests that change no state."""
    if isinstance(request, generic.Drop):
        if host.status != "failed":
            check_ready(host, call)
        return await host.node.drop(host.name)
    if isinstance(request, generic.Select) and request.path is None and request.xpath is not None:
        return tuple(await host.feed.selection(request.xpath).start(host.feed.state))
    if not isinstance(request, generic.Subscribe):
        return read(host, host.feed.state, request)
    if host.node.subscribe_handler is None:
        raise ActionNotSupported("this node serves no URLs: subscribe with watch()")
    return await host.node.subscribe_handler(host, request, call)


def read(host: "Host", state: Any, request: Any) -> Any:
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
