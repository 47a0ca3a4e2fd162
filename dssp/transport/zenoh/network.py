"""A node's Zenoh sessions, and the threads that send what may have to wait.

A node that connects to others does so twice. Commands use the first session and whatever is large
uses the second, so that they share no socket. Zenoh can also spread priorities over the links of
one session, but then loses messages unnoticed when only one of the links fails.
"""

import asyncio
import dataclasses
import functools
import json
import logging
import queue
import re
import threading
import time
from collections.abc import Callable
from typing import Any

import zenoh
from zenoh.handlers import Callback

from ...access import Access
from . import shared_memory
from .admission import access_control, check_exposure
from .frames import Route
from .keys import Keys, Lane
from .payloads import Remainders
from .settings import FleetError, Links, configuration

log = logging.getLogger("dssp.fleet")

_IDLE_SECONDS = 30.0
_REDIAL_SECONDS = 0.3
_RUST_PLACE = re.compile(r"\.? at /\S+\.rs:\d+\.?")


def on_loop(
    function: Callable[[Any], object], ended: Callable[[], object] | None = None
) -> "Callback[Any]":
    """A Zenoh handler that runs `function` on this event loop.

    By default the binding starts a thread per handler, which for queries is a thread per call.
    With `partial`, Zenoh's thread runs no Python frame, and so has no frame stack to set up.
    """
    soon: Callable[..., object] = asyncio.get_running_loop().call_soon_threadsafe
    drop = None if ended is None else functools.partial(soon, ended)
    return Callback(functools.partial(soon, function), drop, indirect=False)


class _Sender:
    """Runs in order the sends that may wait on a slow link. Its thread ends when it is idle."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def submit(self, job: Callable[[], object]) -> None:
        with self._lock:
            self._jobs.put(job)
            if self._thread is None:
                self._thread = threading.Thread(target=self._work, name=self._name, daemon=True)
                self._thread.start()

    def finish(self) -> threading.Thread | None:
        """Tell the thread to end as soon as it has no more work, and return it."""
        with self._lock:
            self._jobs.put(None)
            return self._thread

    def _work(self) -> None:
        while True:
            try:
                job = self._jobs.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                job = None
            if job is None:
                with self._lock:
                    if self._jobs.empty():
                        self._thread = None
                        return
                continue
            try:
                job()
            except BaseException:  # as a panic in Zenoh is. Later sends need this thread.
                log.exception("%s: a send failed", self._name)


class Network:
    def __init__(self, keys: Keys, node: str, run: str, links: Links, access: Access) -> None:
        check_exposure(links, access)
        self.keys, self.node, self.run, self.links, self.access = keys, node, run, links, access
        self.sessions: dict[Lane, zenoh.Session] = {}
        self.remainders = Remainders()
        self.pool = shared_memory.Pool()
        self._senders: dict[tuple[str, str], _Sender] = {}
        self._waiting_calls = 0
        self._started = time.monotonic()
        self._dialling: asyncio.Task[None] | None = None
        self._closing = False
        self.failure: asyncio.Future[FleetError] = asyncio.get_running_loop().create_future()

    async def open(self, opened: Callable[[Lane, zenoh.Session], None]) -> None:
        """Open the sessions and hand each to `opened`, later if their router is not there yet."""
        plans: dict[Lane, Links] = {"@call": self.links}
        if self.links.mode != "router" and (self.links.connect or self.links.multicast):
            plans["@bulk"] = dataclasses.replace(self.links, listen=())
        if self.links.mode == "client":
            self._dialling = asyncio.create_task(self._dial(plans, opened))
            return
        for lane, links in plans.items():
            self.sessions[lane] = await asyncio.to_thread(self._open, links)
            opened(lane, self.sessions[lane])

    async def _dial(
        self, plans: dict[Lane, Links], opened: Callable[[Lane, zenoh.Session], None]
    ) -> None:
        # A client reconnects by itself, but only once it has been connected.
        told = False
        for lane, links in plans.items():
            while lane not in self.sessions and not self._closing:
                try:
                    self.sessions[lane] = await asyncio.to_thread(self._open, links)
                except FleetError:
                    if not told:
                        log.warning("waiting for a router at %s", ", ".join(links.connect))
                    told = True
                    await asyncio.sleep(_REDIAL_SECONDS)
                else:
                    opened(lane, self.sessions[lane])

    def _open(self, links: Links) -> zenoh.Session:
        try:
            if shared_memory.is_possible():
                try:
                    return self._open_with(
                        configuration(links, self.access.tls, shared_memory=True)
                    )
                except zenoh.ZError as error:
                    if "shm" not in str(error).lower():
                        raise
            return self._open_with(configuration(links, self.access.tls))
        except zenoh.ZError as error:
            reason = _RUST_PLACE.sub("", str(error))
            raise FleetError(f'node "{self.node}" cannot join its fleet: {reason}') from None

    def _open_with(self, settings: dict[str, Any]) -> zenoh.Session:
        if rules := access_control(self.keys, self.node, self.run, self.access):
            settings["access_control"] = rules
        return zenoh.open(zenoh.Config.from_json5(json.dumps(settings)))

    def has_shared_memory(self) -> bool:
        """Whether Zenoh has found that some node that we are linked to can read ours."""
        links = self.sessions["@call"].info.transports()
        return any(getattr(link, "is_shm", False) for link in links)

    @property
    def uptime(self) -> float:
        return time.monotonic() - self._started

    def fail(self, reason: str) -> None:
        if not self.failure.done():
            self.failure.set_result(FleetError(reason))

    def name_is_taken(self) -> None:
        problem = f'a node named "{self.node}" is already running in fleet "{self.keys.fleet}"'
        self.fail(f"{problem}: stop it, or give this one another name")

    @property
    def calls_are_clear(self) -> bool:
        """Whether a small call may be sent from the loop: it would neither overtake nor wait."""
        return not self._waiting_calls

    def send_later(self, route: Route, node: str, job: Callable[[], object]) -> None:
        """Run a send in a thread that only `node` can hold up."""
        is_call = route in ("quick", "ordered")
        key = ("calls" if is_call else route, node)
        sender = self._senders.get(key)
        if sender is None:
            sender = self._senders[key] = _Sender(f"{key[0]} to {node or 'clients'}")
        self._waiting_calls += is_call
        sender.submit(functools.partial(self._send, job, is_call, asyncio.get_running_loop()))

    def _send(
        self, job: Callable[[], object], is_call: bool, loop: asyncio.AbstractEventLoop
    ) -> None:
        try:
            job()
        except zenoh.ZError as error:  # whoever waits for it times out, and says so
            log.debug("a send failed: %s", error)
        finally:
            if is_call and not loop.is_closed():
                loop.call_soon_threadsafe(self._call_sent)

    def _call_sent(self) -> None:
        self._waiting_calls -= 1

    async def close(self) -> None:
        self._closing = True
        if self._dialling is not None:
            await self._dialling  # cancelled, it would leak the session that its thread is opening
        await asyncio.to_thread(self._close, list(self._senders.values()))

    def _close(self, senders: list[_Sender]) -> None:
        _join([sender.finish() for sender in senders], 0.2)  # the last replies and events
        # Closing drops the callbacks at once, then waits for any attempt to connect to time out.
        closing = [
            threading.Thread(target=_close_session, args=[session], daemon=True)
            for session in self.sessions.values()
        ]
        for thread in closing:
            thread.start()
        _join([*closing, *(sender.finish() for sender in senders)], 1.0)
        self.pool.close()


def _close_session(session: zenoh.Session) -> None:
    try:
        session.close()  # type: ignore[no-untyped-call]
    except zenoh.ZError as error:
        log.debug("a session did not close cleanly: %s", error)


def _join(threads: list[threading.Thread | None], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for thread in filter(None, threads):
        thread.join(max(0.0, deadline - time.monotonic()))
