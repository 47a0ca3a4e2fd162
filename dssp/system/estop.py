"""The emergency stop."""

import asyncio
import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Annotated, Any, Protocol

from ..core.host.host import Host
from ..core.host.stamping import stamp_of
from ..core.model.faults import Refused
from ..core.model.messages import Update
from ..core.model.state import Field, State
from ..core.node.node import NodeService
from ..core.service.partner import Partner
from ..core.service.service import on
from .trigger import Trigger

_PATIENCE = 2.0
_DISK_SECONDS = 0.5
_QUIET_WAIT_SECONDS = 2.0


class EmergencyStopState(State):
    engaged: bool = False
    reason: Annotated[str, Field(doc="Who or what engaged it")] = ""
    waiting_for: Annotated[
        tuple[str, ...], Field(doc="The triggers that have yet to report. Nothing moves until then")
    ] = ()


class Engage(Update):
    """Halts every actuator, and refuses commands until Release."""

    reason: str = ""


class Release(Update):
    """Allows commands again. Nothing resumes by itself."""


class Latch(Protocol):
    """Where the stop is kept through a restart."""

    engaged_for: str | None  # the reason that was stored, or None if the stop was not engaged

    def store(self, reason: str | None) -> "asyncio.Future[None]":
        """Returns at once. The future is done when the write has ended, well or not."""


class EmergencyStop(NodeService[EmergencyStopState]):
    """Latches. A contact sensor among its `triggers` engages it when pressed, failed or lost.

    Until each has reported for the first time, nothing moves, but the stop is not engaged.
    """

    contract = "urn:dssp:estop"

    triggers: list[Partner[Any]]

    async def on_start(self) -> None:
        node = self._node
        self._latch: Latch | None = getattr(node.store, "latch", None)
        self._names: Sequence[str] = ()
        self._own: Collection[str] = ()
        self._patience = _PATIENCE
        self._watched: dict[str, Trigger] = {}
        self._held: set[str] = set()  # why it cannot be released
        self._launching = False
        self._announcing = 0  # the engagements by triggers that its state has yet to show
        node.listeners.append(self._service_changed)
        if self._latch is not None and (reason := self._latch.engaged_for) is not None:
            node.safety.engage()
            self.change(engaged=True, reason=reason)
            self.log.warning("the emergency stop is still engaged from the last run: %r", reason)

    async def on_stop(self) -> None:
        self._node.listeners.remove(self._service_changed)
        for trigger in self._watched.values():
            trigger.close()

    @on
    async def _engage(self, request: Engage) -> None:
        self._node.safety.engage(stamp_of(self._transaction))
        # Also if it is engaged already: that may not be on disk yet.
        self._store(self.state.reason if self.state.engaged else request.reason)
        if not self.state.engaged:
            self.change(engaged=True, reason=request.reason)
            self.log.warning(
                "emergency stop engaged%s", f": {request.reason!r}" * bool(request.reason)
            )

    @on
    async def _release(self, request: Release) -> None:
        safety, stamp = self._node.safety, stamp_of(self._transaction)
        if self._held:
            raise Refused(f"the emergency stop is held: {'; '.join(sorted(self._held))}")
        if safety.emergency and (self._announcing or safety.stops.ending(stamp)):
            raise Refused("the emergency stop was engaged after this Release was sent")
        safety.release(stamp)
        if self.state.engaged:
            self.change(engaged=False, reason="")
            self._store(None)
            self.log.warning("emergency stop released")

    def _store(self, reason: str | None) -> None:
        """Only the reply waits for the disk, and not for long: a timeout of 0 not at all."""
        if self._latch is None:
            return
        stored = self._latch.store(reason)

        async def wait() -> None:
            await asyncio.wait([stored], timeout=_DISK_SECONDS)
            if not stored.done():
                self.log.error("the emergency stop is not on disk yet; a restart may not show it")

        if self._transaction.call.timeout != 0:
            self._transaction.delay_reply(wait)

    def set_triggers(
        self, names: Sequence[str], own: Collection[str] | None = None, patience: float = _PATIENCE
    ) -> None:
        """Watch these contact sensors, and no others. They need not have started yet.

        A node with no actuator watches only its `own`, which by default are all of them.
        `patience` is how many seconds one in another process may take to answer.
        """
        self._names, self._own, self._patience = names, names if own is None else own, patience
        self._choose_triggers()

    @contextlib.contextmanager
    def launching(self) -> Iterator[None]:
        """If a launch fails, its triggers are dropped with the rest, which is no emergency."""
        self._launching = True
        try:
            yield
        finally:
            self._launching = False

    def _choose_triggers(self) -> None:
        before = self._watched
        names = [name for name in self._names if name in self._own or self._node.safety.guards]
        self._watched = {
            name: before.get(name) or Trigger(self._node, name, self._patience, self._review)
            for name in names
        }
        for name in before.keys() - set(names):
            before[name].close()
        self.triggers = [self.find(name) for name in names]
        for trigger in self._watched.values():
            trigger.look()
        self._review()
        self._host.show_partners({"triggers": names} if names else {})

    def _service_changed(self, host: Host) -> None:
        if host in self._node.safety.guards and len(self._watched) < len(self._names):
            self._choose_triggers()  # the node's first actuator
        for name in (host.name, *host.spec.aliases):
            if name in self._watched:
                self._watched[name].look()

    def _review(self) -> None:
        """Act on what is known of the triggers, before anything else can run."""
        safety = self._node.safety
        if safety.closing:
            return
        held, awaited = set[str](), list[str]()
        for trigger in self._watched.values():
            if (trouble := trigger.trouble) is None:
                continue
            if trouble.unknown and (not trigger.heard or (self._launching and trigger.dropped)):
                awaited.append(trigger.name)
            else:
                held.add(trouble.text)
        news, self._held = held - self._held, held
        if news:
            self._node.at_once(safety.engage)
            self._announcing += 1
            self.spawn(self._announce(min(news)))
        if awaited != list(safety.awaited):
            self._node.at_once(lambda: self._wait_for(awaited))

    async def _announce(self, reason: str) -> None:
        """As a request, so that subscribers and the other nodes hear of it like any other."""
        self._announcing -= 1
        await self._node.request(self.name, Engage(reason=reason))

    def _wait_for(self, names: Sequence[str]) -> None:
        news = [name for name in names if name not in self._node.safety.awaited]
        self._node.safety.wait_for(names)
        self.change(waiting_for=tuple(names))
        for name in news:
            self.log.info("waiting for the trigger %s: nothing moves until it reports", name)
        if news:
            self.spawn(self._complain(news))
        elif not names and not self._node.safety.emergency:
            self.log.info("every trigger is clear, so actuators may move")

    async def _complain(self, names: Sequence[str]) -> None:
        await self.clock.sleep(_QUIET_WAIT_SECONDS)
        for name in set(names) & set(self.state.waiting_for):
            trouble = self._watched[name].trouble
            self.log.warning("still waiting, so nothing moves: %s", trouble and trouble.text)
