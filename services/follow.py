"""One arm copying another."""

import asyncio
import contextlib
from collections.abc import Sequence

import dssp
from dssp.contracts import Joint, JointState, MoveJoint

from .behaviour import STOPS, Behaviour, BehaviourState

_PERIOD = 0.02
_RETRY = 0.2


class Follow(Behaviour[BehaviourState]):
    """Turns each follower to its leader's position, within the follower's own limits.

    [services.follow]
    use = "follow"
    partners.leaders = ["leader/shoulder", "leader/elbow"]
    partners.followers = ["follower/shoulder", "follower/elbow"]
    """

    leaders: list[dssp.Partner[Joint]]
    followers: list[dssp.Partner[Joint]]

    async def on_start(self) -> None:
        leaders, followers = len(self.leaders), len(self.followers)
        if leaders != followers or not leaders:
            raise dssp.InvalidValue(
                f"it has {leaders} leaders and {followers} followers: give one of each per joint"
            )
        for follower in self.followers:
            self.spawn(self._watch_stops(follower))

    def actuators(self) -> Sequence[dssp.Partner[Joint]]:
        return self.followers

    async def act(self) -> None:
        async with asyncio.TaskGroup() as pairs:
            for leader, follower in zip(self.leaders, self.followers, strict=True):
                pairs.create_task(self._track(leader, follower))

    async def _watch_stops(self, follower: dssp.Partner[Joint]) -> None:
        async for event in follower.watch(messages=STOPS):
            self.heed_stop(follower, event)

    async def _track(self, leader: dssp.Partner[Joint], follower: dssp.Partner[Joint]) -> None:
        while True:
            with contextlib.suppress(dssp.Fault):
                await self._copy(leader, follower)
            await self.clock.sleep(_RETRY)

    async def _copy(self, leader: dssp.Partner[Joint], follower: dssp.Partner[Joint]) -> None:
        """Pass positions on until one is refused, so that a retry starts from the newest."""
        limits = await follower.get()
        if not isinstance(limits, JointState):
            return
        sent = None
        with contextlib.closing(leader.watch(min_interval=_PERIOD, latest=True)) as events:
            async for event in events:
                if getattr(event.state, "health", None) != "ok":
                    continue
                position = min(max(event.state.position, limits.min_position), limits.max_position)
                if position != sent and not await self.attempt(
                    follower, MoveJoint(position=position)
                ):
                    return
                sent = position
