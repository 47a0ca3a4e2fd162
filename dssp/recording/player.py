"""The service `replay`: it plays a recording into the replay services, and shows its progress."""

import asyncio
import contextlib
import time
from collections.abc import Collection
from typing import Annotated

from ..core.model.faults import Fault
from ..core.model.state import Field, State, Writable
from ..core.node.virtual_clock import VirtualClock
from ..core.service.service import Service
from .format import MOST_SPEED
from .reader import Recording, Sample
from .replay_services import ReplayService

_TICK = 0.1
_MOST_CATCHING_UP = 0.5
_PASSES = 25


class ReplayClock(VirtualClock):
    """The behaviours' clock. It follows the recording, so they act the same at any speed."""

    def __init__(self) -> None:
        super().__init__(time.time())

    async def _settle(self) -> None:
        # The loop also serves the console and other clients, so it may never fall quiet.
        for _ in range(_PASSES):
            await asyncio.sleep(0)


class ReplayState(State):
    file: str = ""
    duration: Annotated[float, Field(unit="s")] = 0.0
    position: Annotated[float, Field(unit="s", live=True)] = 0.0
    speed: Writable[
        Annotated[float, Field(gt=0, le=MOST_SPEED, finite=True, doc="1 is as it was recorded")]
    ] = 1.0
    paused: Writable[bool] = False
    finished: Annotated[bool, Field(live=True)] = False
    error: Annotated[str, Field(live=True, doc="Why it ended early")] = ""


class Replay(Service[ReplayState]):
    """Plays a recording. Its speed can be changed, and it can be paused."""

    contract = "urn:dssp:replay"

    def play(self, recording: Recording, names: Collection[str], clock: ReplayClock | None) -> None:
        """Begin, once every service has started. `clock` is that of the behaviours, if any run."""
        self._their_clock, self._shown = clock, 0.0
        self._due = 0.0  # how far into the recording the clock has come
        self._ticked = self._reported = self.clock.now()
        self._skipping: set[str] = set()
        self.spawn(self._play(recording, names))

    async def _play(self, recording: Recording, names: Collection[str]) -> None:
        try:
            with contextlib.closing(recording.samples()) as samples:
                for sample in samples:
                    if sample.service in names:
                        await self._wait_for(sample.time)
                        self._deliver(sample)
        except (Fault, OSError) as error:  # the file has changed or gone since it was opened
            self.change(finished=True, error=ascii(str(error))[1:-1])
            return
        await self._wait_for(recording.duration)
        self.change(position=recording.duration, finished=True)
        if self._their_clock is not None:  # the behaviours live on, in real time
            async for seconds in self.clock.every(_TICK):
                await self._their_clock.advance(seconds)

    async def _wait_for(self, moment: float) -> None:
        # However late a sample is, its subscribers get to run before the next one.
        pause = 0.0
        while True:
            await self.clock.sleep(pause)
            self._tick(moment)
            if self._their_clock is not None and (step := min(self._due, moment) - self._shown) > 0:
                self._shown += step
                await self._their_clock.advance(step)
            if self.state.paused:
                pause = _TICK
            elif self._due < moment - 1e-9:
                pause = min(_TICK, (moment - self._due) / self.state.speed)
            else:
                return

    def _tick(self, awaited: float) -> None:
        now, state = self.clock.now(), self.state
        if not state.paused:
            # A machine that cannot keep up runs slow, and catches up only a little.
            self._due += (now - self._ticked) * state.speed
            self._due = min(self._due, awaited + _MOST_CATCHING_UP * state.speed)
        self._ticked = now
        if now - self._reported >= _TICK:
            self._reported = now
            self.change(position=min(self._due, awaited))

    def _deliver(self, sample: Sample) -> None:
        service = self.find(sample.service).local
        if not isinstance(service, ReplayService):  # somebody dropped it
            return
        try:
            if sample.is_frame:
                service.show_frame(sample.jpeg())
            else:
                service.show_sample(sample)
        except Fault as fault:
            if sample.service not in self._skipping:
                self._skipping.add(sample.service)
                self.log.warning(
                    "%s: skipping what does not fit its state, first at %.1f s: %s",
                    *(sample.service, sample.time, fault),
                )
