"""The base classes of the services that live in a simulated world."""

import random
from typing import Annotated, Any

import dssp
from dssp import Field

from .world import World

Rate = Annotated[float, Field(unit="Hz", gt=0, le=1000, doc="Readings a second")]
Noise = Annotated[float, Field(ge=0, le=1e9, doc="Standard deviation, in the reading's unit")]


class WorldMember(dssp.Service[Any]):
    """A service that is part of a simulated world, and joins it again if the world restarts."""

    world: dssp.Partner[World]

    home: World  # the world's own service object
    random: random.Random

    def join(self) -> None:
        """Put into `self.home` whatever this service adds to it."""

    def leave(self) -> None:
        """Take out what `join` put in."""

    def observe(self) -> None:
        """Look at the world after each of its steps."""

    def noise(self, deviation: float) -> float:
        return self.random.gauss(0, deviation) if deviation else 0.0

    async def on_start(self) -> None:
        if self.world.local is None:
            raise dssp.Fault(f"{self.name} must run on the same node as its sim.world")
        self._enter(self.world.local)
        # Each service has a stream of its own, so adding a sensor changes no other's noise.
        self.random = random.Random(f"{self.home.state.seed}/{self.name}")
        self.spawn(self._follow_world())

    async def on_stop(self) -> None:
        world = self.world.local
        if world is not None and world.remove_observer(self.name):
            self.leave()
            world.show()

    def _enter(self, world: World) -> None:
        self.home = world
        self.join()
        world.add_observer(self.name, self.observe)
        world.show()

    async def _follow_world(self) -> None:
        async for _ in self.world.watch(path="/running"):
            if (world := self.world.local) is not None and world is not self.home:
                self._enter(world)
        raise dssp.UnknownService(f"{self.world.name} was dropped")


class Sensor(WorldMember):
    """Takes `state.rate` readings a second, the first before it has started."""

    def sample(self) -> None:
        raise NotImplementedError

    async def on_start(self) -> None:
        await super().on_start()
        self.sample()
        self.home.show()  # the first reading may have been the first use of its robot

    async def run(self) -> None:
        async for _ in self.clock.every(1 / self.state.rate):
            self.sample()
