"""The Joint contract keeps every setpoint within the limits, with no help from a subclass."""

import asyncio
import math
import random

import pytest

import dssp
import dssp.testing
from dssp.contracts import Joint, JointState, MoveJoint
from dssp.core.node.virtual_clock import VirtualClock
from dssp.core.service.spec import Restart, Spec
from dssp.system import start_node
from dssp.testing import use
from tests.support.stored import persisted, send, state_of, stored_node

LIMITS = {"min_position": 0.5, "max_position": 1.2}


class AdjustableState(JointState):
    min_position: dssp.Writable[float] = -1.5
    max_position: dssp.Writable[float] = 1.5


class Blind(Joint):
    """Cannot measure. Its `__init__` and `on_start` do not call the contract's."""

    state: AdjustableState

    def __init__(self):
        self.sent, self.outside = [], []

    async def on_start(self):
        self.found_at = self.state.position

    async def apply_position(self, position):
        self.sent.append(position)
        if not self.state.min_position <= position <= self.state.max_position:
            self.outside.append(position)


class Measuring(Blind):
    """Follows its goal at its `max_speed`, as a bus servo does."""

    measures = True
    angle = goal = 0.0

    def push(self, angle):
        self.angle = self.goal = angle
        self.report(angle)

    async def apply_position(self, position):
        await super().apply_position(position)
        self.goal = position

    def make_safe(self):
        self.goal = self.angle

    async def run(self):
        async for _ in self.clock.every(0.02):
            stride = self.state.max_speed * 0.02
            self.angle += max(-stride, min(stride, self.goal - self.angle))
            self.report(self.angle)


def start(cls, **state):
    return dssp.testing.start(services={"joint": use(cls, state=state)})


async def finish(joint, position):
    await joint.send(MoveJoint(position=position))
    return (await joint.until(lambda state: state.move_joint_stage != "Started")).move_joint_stage


@pytest.mark.parametrize(("lowest", "highest", "rest"), [(0.5, 1.2, 0.5), (-1.2, -0.5, -0.5)])
async def test_a_joint_that_cannot_measure_starts_at_the_limit_nearest_zero(lowest, highest, rest):
    async with start(Blind, min_position=lowest, max_position=highest) as bench:
        joint = bench["joint"]
        await bench.advance(1)
        state = await joint.get()
        assert state.position == state.target_position == joint.local.found_at == rest
        assert joint.local.sent == []
        assert await finish(joint, 2 * rest) == "Completed"
        assert joint.local.sent[0] == pytest.approx(rest + math.copysign(0.04, rest))


async def test_each_on_start_of_an_implementation_runs_once_and_may_say_where_it_is():
    calls = []

    class Plain(Joint):
        pass

    class Homing(dssp.Service):
        async def on_start(self):
            calls.append("homing")
            self.report(1.0)
            await super().on_start()

    class Wired(Homing, Plain):
        async def on_start(self):
            calls.append("wired")
            await super().on_start()

    class Final(Wired):
        state: JointState

    async with start(Final, **LIMITS) as bench:
        assert (calls, (await bench["joint"].get()).position) == (["wired", "homing"], 1.0)


async def test_a_joint_that_restarts_starts_within_its_limits_again():
    async def crash():
        raise RuntimeError("crashed")

    clock = VirtualClock()
    node = await start_node(clock=clock)
    try:
        await node.start([Spec("joint", Blind, LIMITS, restart=Restart())])
        first = node.host("joint").service
        first.spawn(crash())
        await clock.advance(5)
        second = node.host("joint").service
        assert second is not first
        assert state_of(node, "joint").position == 0.5
        await send(node, "joint", "MoveJoint", position=1.0)
        await clock.advance(1)
        assert (second.outside, second.sent[-1]) == ([], 1.0)
    finally:
        await node.stop()


async def test_a_joint_starts_within_the_limits_that_were_stored(tmp_path):
    async with stored_node(tmp_path, persisted("joint", Blind)) as node:
        await send(node, "joint", "Update", **LIMITS)
    async with stored_node(tmp_path, persisted("joint", Blind)) as node:
        assert state_of(node, "joint").position == 0.5


@pytest.mark.parametrize(("angle", "limit"), [(-2.0, 0.5), (4.0, 1.2)])
async def test_a_joint_far_outside_its_limits_waits_there_and_then_has_time_to_return(angle, limit):
    async with start(Measuring, max_speed=0.5, **LIMITS) as bench:
        joint = bench["joint"]
        joint.local.push(angle)
        await joint.send(dssp.Halt())
        await bench.advance(1)
        assert ((await joint.get()).position, joint.local.sent) == (angle, [])
        assert await finish(joint, 0.8) == "Completed"
        assert joint.local.sent[0] == pytest.approx(limit, abs=0.011)
        assert joint.local.outside == []


async def test_a_halt_on_the_way_back_holds_the_joint_outside_its_limits():
    async with start(Measuring, **LIMITS) as bench:
        joint = bench["joint"]
        joint.local.push(-2.0)
        await joint.send(MoveJoint(position=0.8))
        await bench.advance(0.3)
        await joint.send(dssp.Halt())
        halted = await joint.get()
        await bench.advance(1)
        assert (await joint.get()).position == halted.position < 0
        assert halted.target_position == 0.5
        assert await finish(joint, 0.8) == "Completed"
        assert joint.local.outside == []


@pytest.mark.parametrize("cls", [Blind, Measuring])
@pytest.mark.parametrize(
    ("limits", "stage"),
    [
        ({"max_position": 0.8}, "Canceled"),
        ({"max_position": 0.1}, "Canceled"),
        ({"min_position": 0.9}, "Canceled"),
        ({"min_position": 0.1, "max_position": 1.0}, "Completed"),
    ],
)
async def test_narrower_limits_cancel_a_move_that_no_longer_fits_them(cls, limits, stage):
    async with start(cls) as bench:
        joint = bench["joint"]
        await joint.send(MoveJoint(position=1.0))
        await bench.advance(0.21)
        await joint.set(**limits)
        sent = list(joint.local.sent)
        state = await joint.until(lambda state: state.move_joint_stage != "Started")
        assert state.move_joint_stage == stage
        if stage == "Canceled":
            assert "limits" in (await joint.get()).halt_reason
            assert joint.local.sent == sent
        assert await finish(joint, state.max_position) == "Completed"
        assert joint.local.outside == []


async def test_a_move_after_the_limits_were_narrowed_begins_within_them():
    async with start(Blind) as bench:
        joint = bench["joint"]
        await finish(joint, 1.4)
        await joint.set(max_position=0.5)
        assert await finish(joint, 0) == "Completed"
        assert joint.local.outside == []


class Told(Blind):
    """Measures, and the test says what it reads."""

    measures = True


@pytest.mark.parametrize("reading", [math.nan, math.inf, -math.inf])
async def test_a_reading_that_is_no_number_fails_the_joint_until_the_next_good_one(reading):
    async with start(Told, **LIMITS) as bench:
        joint = bench["joint"]
        joint.local.report(0.6)
        await joint.send(MoveJoint(position=1.2))
        await bench.advance(0.05)
        joint.local.report(reading)
        state = await joint.get()
        assert (state.health, state.move_joint_stage, state.position) == ("failed", "Canceled", 0.6)
        with pytest.raises(dssp.Unreachable, match="not a finite number"):
            await joint.send(MoveJoint(position=1.0))
        joint.local.report(0.6)
        assert await finish(joint, 0.6) == "Completed"
        assert joint.local.outside == []


@pytest.mark.parametrize(
    "lose",
    [
        lambda joint: (joint.report(math.nan), joint.mark_ok()),
        lambda joint: joint.change(position=math.nan),
    ],
    ids=["called healthy", "not reported"],
)
async def test_a_joint_with_no_position_does_not_move_whatever_its_health_says(lose):
    async with start(Told) as bench:
        lose(bench["joint"].local)
        with pytest.raises(dssp.Unreachable, match="not a finite number"):
            await bench["joint"].send(MoveJoint(position=1.0))


async def test_a_good_reading_does_not_clear_a_failure_that_the_adapter_reported():
    async with start(Told) as bench:
        joint = bench["joint"].local
        joint.mark_failed("overheated")
        joint.report(math.nan)
        joint.report(0.1)
        assert (await bench["joint"].get()).error == "overheated"


@pytest.mark.parametrize("waits", [False, True])
async def test_a_halt_from_inside_apply_position_ends_the_move(waits):
    class Tripping(Blind):
        async def apply_position(self, position):
            await super().apply_position(position)
            self.halt("overload")
            if waits:
                await asyncio.sleep(0)

    async with start(Tripping) as bench:
        await bench["joint"].send(MoveJoint(position=0.01))
        await bench.advance(1)
        assert (await bench["joint"].get()).move_joint_stage == "Canceled"
        assert bench["joint"].local.sent == [0.01]


@pytest.mark.parametrize("cls", [Blind, Measuring])
@pytest.mark.parametrize("seed", range(20))
async def test_no_sequence_of_moves_halts_pushes_and_limits_sends_a_setpoint_outside(cls, seed):
    chance = random.Random(seed)

    def limits():
        lowest = chance.uniform(-3, 3)
        width = chance.choice([0, 1e-9, chance.random(), 3 * chance.random(), math.inf])
        return {"min_position": lowest, "max_position": lowest + width}

    def target(state):
        lowest, highest = state.min_position, min(state.max_position, state.min_position + 3)
        return chance.choice([lowest, highest, min(highest, chance.uniform(lowest, highest))])

    async with start(cls, max_speed=chance.choice([1, 7, 100]), **limits()) as bench:
        joint, moving = bench["joint"], False
        for step in ["push", *chance.choices(["move", "move", "halt", "push", "nan", "set"], k=30)]:
            if step == "move":
                speed = chance.choice([None, chance.uniform(0.1, 5)])
                await joint.send(MoveJoint(position=target(await joint.get()), speed=speed))
                moving = True
            elif step == "halt":
                await joint.send(dssp.Halt())
                moving = False
            elif step == "set":
                await joint.set(**limits())
            elif step == "push" and cls.measures:
                joint.local.push(chance.uniform(-4, 4))
            elif step == "nan" and cls.measures:
                joint.local.report(math.nan)
                joint.local.report(joint.local.angle)
                moving = False
            count = len(joint.local.sent)
            await bench.advance(chance.choice([0, 0.01, 0.05, 0.4]))
            assert joint.local.outside == []
            assert moving or len(joint.local.sent) == count
        await joint.send(dssp.Halt())
        assert await finish(joint, target(await joint.get())) == "Completed"
        assert joint.local.outside == []
