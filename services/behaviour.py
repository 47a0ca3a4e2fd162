"""What the services that move a robot by themselves have in common."""

import asyncio
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar
from urllib.parse import urljoin

import dssp
from dssp import Field

STOPS = "AllStop", "Halt"


class BehaviourState(dssp.State):
    enabled: Annotated[dssp.Writable[bool], Field(doc="Stopping the robot switches it off")] = True


S = TypeVar("S", bound=BehaviourState)


class Behaviour(dssp.Service[S]):
    """Runs `act`, as one task, exactly while `enabled` is true.

    An emergency stop, or a stop sent to one of its actuators, sets `enabled` to false. Only a
    client sets it back, which is refused while an emergency stop is engaged.
    """

    _acting: asyncio.Task[None] | None = None
    _engaged: frozenset[str] = frozenset()

    def actuators(self) -> Sequence[dssp.Partner[Any]]:
        """What it commands."""
        raise NotImplementedError

    async def act(self) -> None:
        """Do the work until cancelled."""
        raise NotImplementedError

    async def attempt(self, actuator: dssp.Partner[Any], command: dssp.Update) -> bool:
        """Send a command. A refusal is ordinary: someone holds a lease, or a device is away."""
        try:
            await actuator.send(command)
        except dssp.Fault as fault:
            # It may be one that we cannot watch, such as that of a drive's own motors.
            if isinstance(fault, dssp.EmergencyStopped):
                self._switch_off("the emergency stop was engaged")
            return False
        return True

    def heed_stop(self, actuator: dssp.Partner[Any], event: dssp.Event[Any]) -> bool:
        """Switch off if an event is somebody's stop, and say whether it was.

        A stop under a lease does not switch it off: that is part of the holder's driving.
        """
        if stopped := event.message in STOPS and getattr(event.state, "lease", None) is None:
            self._switch_off(f"{event.message} was sent to {actuator.name}")
        return stopped

    async def run(self) -> None:
        # An actuator reached by URL answers to its own node's emergency stop. A fleet shares one.
        urls = (each.name for each in self.actuators() if each.name.startswith(("http:", "https:")))
        for estop in {urljoin(url, "/estop") for url in urls}:
            self.spawn(self._watch_remote_estop(estop))
        await self._watch_estop("estop")

    async def on_write(self, old: S, new: S) -> None:
        if new.enabled and not old.enabled and self._engaged:
            raise dssp.Refused(
                f"the emergency stop is engaged; send Release to {min(self._engaged)} first"
            )
        self._start_or_stop(new.enabled)

    async def _watch_estop(self, estop: str) -> None:
        async for event in self.find(estop).watch():
            self._engaged -= {estop}
            if dssp.to_json(event.state, "/engaged"):
                self._engaged |= {estop}
                self._switch_off("the emergency stop was engaged")
            self._start_or_stop(self.state.enabled)

    async def _watch_remote_estop(self, estop: str) -> None:
        try:
            await self._watch_estop(estop)
        except dssp.Fault as fault:
            self._engaged -= {estop}
            self.log.warning("%s cannot watch the emergency stop %s: %s", self.name, estop, fault)

    def _switch_off(self, why: str) -> None:
        if self.state.enabled:
            self.change(enabled=False)
            self._start_or_stop(False)
            self.log.warning(
                "%s is off, since %s. To go on: dssp set %s enabled=true", self.name, why, self.name
            )

    def _start_or_stop(self, enabled: bool) -> None:
        if enabled and self._acting is None:
            self._acting = self.spawn(self.act())
        elif not enabled and self._acting is not None:
            self._acting.cancel()
            self._acting = None
