"""Work on large values, done in a thread so that the event loop goes on serving."""

import asyncio
import contextlib
import gc
import sys
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from .sizes import is_large

T = TypeVar("T")
Block = contextlib.AbstractContextManager[None]

_NEVER = 2**31 - 1
#: After each system call the loop waits this long for the interpreter lock. Python's own is 5 ms.
_SWITCH_SECONDS = 0.0005

# Each further thread would take a turn at the interpreter lock before the loop gets it back.
_threads = ThreadPoolExecutor(3, "dssp-large")
_running: weakref.WeakKeyDictionary[Any, set[asyncio.Future[Any]]] = weakref.WeakKeyDictionary()


def _shared(setting: Callable[[], Iterator[None]]) -> Callable[[], Block]:
    """A setting of the whole process, in force while any thread is inside a block that asks."""
    lock, stack, inside = threading.Lock(), contextlib.ExitStack(), 0

    @contextlib.contextmanager
    def block() -> Iterator[None]:
        nonlocal inside
        with lock:
            if not inside:
                stack.enter_context(contextlib.contextmanager(setting)())
            inside += 1
        try:
            yield
        finally:
            with lock:
                inside -= 1
                if not inside:
                    stack.close()

    return block


@_shared
def without_full_collections() -> Iterator[None]:
    """What the block builds is long-lived, so a full collection would scan it for nothing."""
    young, middle, old = gc.get_threshold()
    gc.set_threshold(young, middle, _NEVER)
    yield
    gc.set_threshold(young, middle, old)


@_shared
def _switching_often() -> Iterator[None]:
    usual = sys.getswitchinterval()
    sys.setswitchinterval(min(usual, _SWITCH_SECONDS))
    yield
    sys.setswitchinterval(usual)


def considerately(work: Callable[..., T], *arguments: Any) -> T:
    """Call `work`, in a thread that is not the event loop's, so that it delays the loop little."""
    with _switching_often(), without_full_collections():
        return work(*arguments)


def aside(work: Callable[..., T], *arguments: Any) -> "asyncio.Future[T]":
    """Start `work` in a thread. It must change nothing shared, and make no long call into C."""
    loop = asyncio.get_running_loop()
    future = loop.run_in_executor(_threads, considerately, work, *arguments)
    running = _running.setdefault(loop, set())
    running.add(future)
    future.add_done_callback(running.discard)
    return future


async def aside_if(large: bool, work: Callable[..., T], *arguments: Any) -> T:
    return await aside(work, *arguments) if large else work(*arguments)


async def offload(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function: in a thread if its arguments are large, and otherwise at once."""
    return await aside_if(is_large(arguments), function, *arguments)


def shared_aside(
    cache: dict[Any, Any], key: Hashable, work: Callable[..., T], *arguments: Any
) -> "asyncio.Future[T]":
    """`aside`, once for all who ask before it is done. Its result is then `cache[key]`."""

    def keep(done: "asyncio.Future[T]") -> None:
        del cache[key, "working"]
        if not done.cancelled() and done.exception() is None:
            cache[key] = done.result()

    if (key, "working") not in cache:
        cache[key, "working"] = aside(work, *arguments)
        cache[key, "working"].add_done_callback(keep)
    return asyncio.shield(cache[key, "working"])


def work_aside() -> set["asyncio.Future[Any]"]:
    """What this loop has set aside and is not yet done. A virtual clock waits for it."""
    return _running.get(asyncio.get_running_loop(), set())
