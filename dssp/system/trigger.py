"""One trigger of the emergency stop, as one node knows it."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

from ..core.events.subscription import ALL, Subscription
from ..core.host.host import Host
from ..core.host.status import GOING_AWAY
from ..core.host.transaction import detach
from ..core.model.call import Call
from ..core.model.faults import Fault
from ..core.model.frozen import MISSING
from ..core.model.generic import Get
from ..core.model.plain import plain
from ..core.node.node import Node
from ..core.service.endpoint import Endpoint

_LOOK_SECONDS = 0.1
_ASK_SECONDS = 0.2


class Trouble(NamedTuple):
    """Why a trigger does not count as clear."""

    text: str
    unknown: bool  # nothing says that it is pressed or broken: there is just no word from it


class Trigger:
    """It is clear only while its service runs, answers, and says that no sensor is pressed.

    Its events show every press, however brief. But events are also silent when nothing changes,
    so a trigger in another process is asked for its state as well, and must answer in time.
    """

    def __init__(
        self, node: Node, name: str, patience: float, changed: Callable[[], object]
    ) -> None:
        self.name = name
        self.trouble: Trouble | None = Trouble(f"{name} has not reported yet", True)
        self.heard = False  # it has been clear, pressed or failed at some time
        self._node, self._patience, self._changed = node, patience, changed
        self._subscription: Subscription | None = None
        self._state: Any = MISSING  # by its last event
        self._answer: Any = MISSING  # to the last question, unless an event has come since
        self._answered: float | None = None  # when, if it has been in reach ever since
        self._tasks = [detach(self._keep_looking()), detach(self._keep_asking())]

    @property
    def dropped(self) -> bool:
        """Whether this node has no such service, or is ending it."""
        service = self._service()
        return service is None or (isinstance(service, Host) and service.status in GOING_AWAY)

    def close(self) -> None:
        self._changed = lambda: None
        for task in self._tasks:
            task.cancel()
        self._forget()

    def _forget(self) -> None:
        """What it said before a break in contact counts for nothing after it."""
        if self._subscription is not None:
            self._subscription.call_when_ready(None)
            self._subscription.close()
        self._subscription = self._answered = None
        self._state = self._answer = MISSING

    def look(self) -> None:
        """Bring `trouble` up to date, calling `changed` for each step on the way."""
        service = self._service()
        if isinstance(service, Host) and service.reachable:
            self._subscribe(service)
        while self._subscription is not None and (event := self._subscription.take()):
            if event.resync and self.heard:
                self._show(Trouble(f"{self.name} restarted, or some of its events were lost", True))
            self._state, self._answer = plain(event.state), MISSING
            self._show(self._judge(service))
        ended = self._subscription is not None and self._subscription.finished
        if (
            ended
            or service is None
            or (isinstance(service, Endpoint) and not self._in_reach(service))
        ):
            self._forget()
        self._show(self._judge(service))

    def _service(self) -> Host | Endpoint | None:
        with contextlib.suppress(Fault):
            return self._node.endpoint(self.name)
        return None

    def _subscribe(self, service: Host | Endpoint) -> None:
        if self._subscription is None:
            self._subscription = service.subscribe(ALL)
            self._subscription.call_when_ready(self.look)

    def _show(self, trouble: Trouble | None) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self.heard |= trouble is None or not trouble.unknown
            self._changed()

    def _judge(self, service: Host | Endpoint | None) -> Trouble | None:
        name = self.name
        if service is None or self.dropped:
            return Trouble(f"its trigger {name} is gone", True) if self.heard else self.trouble
        reachable = self._in_reach(service)
        # What a service shows while it starts is not yet its word.
        if reachable or self.heard:
            # The events of a stored service can be held back by the disk.
            local = service.revisions if isinstance(service, Host) else None
            ahead = local and local.unpublished and plain(local.head)
            for state in (self._state, ahead or self._answer):
                if state is not MISSING and (trouble := self._read(state)):
                    return trouble
        if not reachable:
            return Trouble(f"{name} is out of reach", True)
        return Trouble(f"{name} has not reported yet", True) if self._state is MISSING else None

    def _read(self, state: Any) -> Trouble | None:
        sensors = state.get("sensors") if isinstance(state, dict) else None
        if not (isinstance(sensors, list) and all(isinstance(each, dict) for each in sensors)):
            return Trouble(f"{self.name} is not a contact sensor", False)
        if any(sensor.get("pressed") for sensor in sensors):
            return Trouble(f"{self.name} is pressed", False)
        if state.get("health") == "failed":
            return Trouble(f"{self.name} has failed", False)
        if state.get("awaiting_report"):
            return Trouble(f"{self.name} has not reported yet", True)
        return None

    def _in_reach(self, service: Host | Endpoint) -> bool:
        if isinstance(service, Host) or not service.reachable:
            return service.reachable
        now = self._node.clock.now()
        return self._answered is not None and now - self._answered <= self._patience

    async def _keep_looking(self) -> None:
        async for _ in self._node.clock.every(_LOOK_SECONDS):
            self.look()

    async def _keep_asking(self) -> None:
        while True:
            if isinstance(service := self._service(), Endpoint):
                with contextlib.suppress(Fault):  # `look` notices that answers have stopped
                    await self._ask(service)
                self.look()
            await self._node.clock.sleep(min(_ASK_SECONDS, self._patience / 4))

    async def _ask(self, service: Endpoint) -> None:
        was_running, known = service.reachable, self._state
        answer = await self._node.request(self.name, Get(), Call(timeout=self._patience))
        if was_running:
            self._answered = self._node.clock.now()
            self._subscribe(service)
            self._answer = plain(answer) if self._state is known else MISSING
