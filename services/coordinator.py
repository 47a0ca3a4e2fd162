"""Shares the work out among several robots, wherever they run."""

import asyncio
import contextlib
from collections.abc import Mapping
from typing import Annotated

import dssp
from dssp import Field, Writable
from dssp.contracts import Drive

_POLL_PERIOD = 0.5
_BELOW_ANY_OPERATOR = -1


class Rover(dssp.State):
    reachable: bool = False
    resting: bool = False
    distance: Annotated[float, Field(unit="m", doc="Driven while the coordinator looked on")] = 0.0


class CoordinatorState(dssp.State):
    at_once: Writable[Annotated[int, Field(ge=0, doc="How many may drive at a time")]] = 2
    shift: Writable[Annotated[float, Field(unit="s", ge=1, finite=True)]] = 4.0
    rovers: Annotated[Mapping[str, Rover], Field(live=True)] = {}


class Coordinator(dssp.Service[CoordinatorState]):
    """Lets only some rovers drive at once, and rests the others in turn.

        [services.coordinator]
        use = "coordinator"
        partners = { drives = ["r1/drive", "r2/drive", "r3/drive"] }

    It rests a rover by holding the lease on its drive, so one that it cannot reach is soon free.
    """

    drives: list[dssp.Partner[Drive]]

    def __init__(self) -> None:
        self._rests: dict[str, asyncio.Task[None]] = {}
        self._rested: dict[str, int] = {}  # the number of the last shift that each sat out
        self._travel: dict[str, tuple[float, float]] = {}

    async def run(self) -> None:
        self.change(rovers={drive.name: Rover() for drive in self.drives})
        shift_ends, decided_for = 0.0, None
        while True:
            await asyncio.gather(*map(self._poll, self.drives))
            present = [drive for drive in self.drives if self.state.rovers[drive.name].reachable]
            if self.clock.now() >= shift_ends or decided_for != (present, self.state.at_once):
                shift_ends = self.clock.now() + self.state.shift
                decided_for = present, self.state.at_once
                self._start_shift(present)
            await self.clock.sleep(_POLL_PERIOD)

    async def _poll(self, drive: dssp.Partner[Drive]) -> None:
        try:
            state = await drive.get(timeout=2 * _POLL_PERIOD)
        except dssp.Fault:
            self._travel.pop(drive.name, None)  # it may come back restarted, counting from zero
            self._update_rover(drive.name, reachable=False)
            return
        now = state.left_wheel.travel, state.right_wheel.travel
        before, self._travel[drive.name] = self._travel.get(drive.name, now), now
        driven = abs(sum(now) - sum(before)) / 2
        distance = self.state.rovers[drive.name].distance + driven
        self._update_rover(drive.name, reachable=True, distance=distance)

    def _start_shift(self, present: list[dssp.Partner[Drive]]) -> None:
        last_rested_first = sorted(present, key=lambda drive: -self._rested.get(drive.name, 0))
        resting = {drive.name: drive for drive in last_rested_first[self.state.at_once :]}
        self._rested.update(dict.fromkeys(resting, max(self._rested.values(), default=0) + 1))
        for name in self._rests.keys() - resting.keys():
            self._rests.pop(name).cancel()
        for name in resting.keys() - self._rests.keys():
            self._rests[name] = self.spawn(self._rest(resting[name]))

    async def _rest(self, drive: dssp.Partner[Drive]) -> None:
        while True:
            with contextlib.suppress(dssp.Fault):  # an operator has it, or the link has failed
                async with drive.lease(_BELOW_ANY_OPERATOR, holder=self.name):
                    self._update_rover(drive.name, resting=True)
                    try:
                        await asyncio.Event().wait()
                    finally:
                        self._update_rover(drive.name, resting=False)
            await self.clock.sleep(_POLL_PERIOD)

    def _update_rover(self, name: str, **fields: object) -> None:
        self.put_entry(("rovers", name), dssp.replace(self.state.rovers[name], **fields))
