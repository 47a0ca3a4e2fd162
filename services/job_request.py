"""One job's request, followed until it ends. A move ends long after its reply."""

import contextlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dssp

_REPEAT_PERIOD = 0.1
_POLL_PERIOD = 0.05
_WRITES = "Update", "Patch", "MergePatch"
_SUPERSEDED = "it gave way to another command"


class Preempted(Exception):
    """The actuator gave the move up, for another command or for a halt."""


@dataclass
class JobRequest:
    """Call `send` or `repeat` once, and then `stop`, however that ended."""

    intent: dssp.Intent[Any]
    message: str
    body: Any
    show_progress: Callable[[float], None]
    clock: dssp.Clock
    _moving: bool = False
    _first_event: dssp.Event[Any] | None = None  # of our own first command

    async def send(self, timeout: float) -> Any:
        """Send it once, and wait for the end of any move that it has started."""
        stage = "/" + re.sub(r"\B(?=[A-Z])", "_", self.message).lower() + "_stage"
        is_move = bool(await self.intent.partner.call("Select", {"path": stage}))
        self._moving = True
        reply = await self.intent.partner.call(self.message, self.body, timeout=timeout)
        await (self._follow_move(stage) if is_move else self._follow_moves_elsewhere())
        return reply

    async def repeat(self, seconds: float) -> None:
        """Keep a command in force for a time, unless the actuator is halted or told otherwise."""
        target, clock = self.intent.partner, self.clock
        if not await target.call("Select", {"path": "/command_timeout"}):
            raise dssp.InvalidValue(f"{target.name} is no actuator, so nothing to repeat")
        with contextlib.closing(target.watch()) as events:
            await anext(events)
            end, self._moving = clock.now() + seconds, True
            while (left := end - clock.now()) > 1e-6:
                await target.call(self.message, self.body)
                self.show_progress(1 - min(1.0, left / seconds))
                with contextlib.suppress(TimeoutError):
                    async with clock.timeout(min(left, _REPEAT_PERIOD)):
                        await self._watch_for_preemption(events)

    async def stop(self) -> None:
        """Halt what this request set going, if that is still what the actuator is doing."""
        if self._moving:
            await self.intent.cancel()

    async def _watch_for_preemption(self, events: dssp.Watch[Any]) -> None:
        """Raise when a repeated command is no longer what the actuator should be doing."""
        async for event in events:
            if event.resync:  # another command may be among the events that were missed
                raise Preempted(f"{self.intent.partner.name} restarted, or its events were lost")
            if event.message == self.message:
                self._first_event = self._first_event or event
                if event.body != self._first_event.body:
                    raise Preempted(_SUPERSEDED)
            elif self._first_event is None or event.verb != "UPDATE":
                continue
            elif reason := event.message == "Update" and event.body.get("halt_reason"):
                raise Preempted(reason)
            elif event.message not in _WRITES:
                raise Preempted(f"it gave way to {event.message}")
        raise Preempted(f"{self.intent.partner.name} was dropped")

    async def _follow_move(self, stage: str) -> None:
        with contextlib.closing(self.intent.partner.watch()) as events:
            async for event in events:
                state = dssp.to_json(event.state)
                now = state[stage[1:]]
                if event.message == self.message or now not in ("Started", "Completed"):
                    reason = (await self.intent.partner.call("Get")).get("halt_reason")
                    raise Preempted(reason or _SUPERSEDED)
                if now == "Completed":
                    self._moving = False
                    return
                self.show_progress(state.get("progress", 0.0))
        raise Preempted(f"{self.intent.partner.name} was dropped")

    async def _follow_moves_elsewhere(self) -> None:
        """A group, a batch or somebody's handler may have passed a move on."""
        while (progress := await self.intent.progress()) is not None:
            self.show_progress(min(max(progress, 0.0), 1.0))
            await self.clock.sleep(_POLL_PERIOD)
        self._moving = False
