"""Rays cast with numpy, beside pymunk's own queries."""

import math
import random
import subprocess
import sys

import pytest

import dssp.testing
from dssp.contracts import Pose, SetDrivePower, Vector3
from dssp.hardware.sim.mechanics import Link
from dssp.hardware.sim.physics import Arena
from dssp.hardware.sim.rays import Fan
from dssp.hardware.sim.scene import Point, Post, RobotState, Wall, WorldState
from dssp.testing import use

FAR = 100.0
AROUND = [math.tau * ray / 360 for ray in range(360)]


def cluttered(rng, posts):
    """An arena with every kind of shape: posts, walls, a wall of no length, robots and an arm."""

    def point():
        return {"x": rng.uniform(-5, 5), "y": rng.uniform(-5, 5)}

    walls = [Wall(points=tuple(Point(**point()) for _ in range(3)), closed=True) for _ in range(2)]
    walls.append(Wall(points=(Point(**point()),) * 2))
    scattered = tuple(Post(**point(), radius=rng.uniform(0.01, 0.2)) for _ in range(posts))
    arena = Arena(WorldState(width=10, height=10, walls=tuple(walls), posts=scattered))
    for name in "abcd":
        arena.add_robot(name, RobotState()).place(*point().values(), rng.uniform(-7, 7))
    arena.links["arm"] = Link((*point().values(), 0), None, length=2, lag=0, angle=rng.random())
    arena.place_rods()
    return arena


@pytest.mark.parametrize("seed", range(12))
def test_numpy_and_pymunk_measure_the_same(seed):
    rng = random.Random(seed)
    arena = cluttered(rng, posts=rng.choice([0, 10, 300]))
    angles = [rng.uniform(-20, 20) for _ in range(300)]
    fan = Fan(angles)
    for robot in arena.robots.values():
        mount = Pose(position=Vector3(x=rng.uniform(-1, 1), y=rng.uniform(-1, 1)))
        distances, _ = fan.cast(robot.sight(mount))
        assert distances.tolist() == pytest.approx(robot.cast(mount, angles, FAR), abs=1e-7)


@pytest.mark.parametrize(
    "spot",
    [(0, 0), (1.5, 0.005), (1, 0), (0.995, 0), (1.5, 0.0101), (0, 1.05), (2.5, 0.011), (9, 9)],
    ids=[
        "end on",
        "in a wall",
        "at its end",
        "in its end",
        "grazing",
        "in a post",
        "behind",
        "out",
    ],
)
def test_they_agree_in_line_with_a_wall_and_inside_things(spot):
    wall = Wall(points=(Point(x=1, y=0), Point(x=2, y=0)))
    robot = Arena(WorldState(walls=(wall,), posts=(Post(x=0, y=1),))).add_robot("a", RobotState())
    robot.place(*spot, 0)
    distances, _ = Fan(AROUND).cast(robot.sight(Pose()))
    assert distances.tolist() == pytest.approx(robot.cast(Pose(), AROUND, FAR), abs=1e-7)


def test_a_wall_seen_end_on_begins_at_its_round_end():
    # Here pymunk is no reference: it gives the point where the ray leaves the wall again.
    wall = Wall(points=(Point(x=0.5, y=0), Point(x=2, y=0)))
    robot = Arena(WorldState(walls=(wall,))).add_robot("a", RobotState())
    (distance,), _ = Fan([0.017]).cast(robot.sight(Pose()))
    hit = distance * math.cos(0.017), distance * math.sin(0.017)
    assert distance < 0.5 and math.dist(hit, (0.5, 0)) == pytest.approx(0.01)


def test_a_ray_has_the_color_of_the_nearest_thing():
    posts = Post(x=1, y=0, color="#ff0000"), Post(x=2, y=0), Post(x=0, y=2)
    wall = Wall(points=(Point(x=-1, y=1), Point(x=1, y=1)), color="#00ff00")
    arena = Arena(WorldState(walls=(wall,), posts=posts))
    arena.add_robot("other", RobotState(x=-1, y=0, color="#0000ff"))
    sight = arena.add_robot("me", RobotState(x=0, y=0)).sight(Pose())
    assert Fan([0, math.pi / 2, math.pi]).cast(sight)[1].tolist() == [0xFF0000, 0x00FF00, 0x0000FF]


async def scan(rays, seed=0, **state):
    laser = use("sim.laser", state={"rays": rays, "angle_increment": math.tau / rays, **state})
    world = use("sim.world", state={"seed": seed, "posts": [{"x": 1, "y": 0.3}]})
    services = {"world": world, "drive": "sim.drive", "laser": laser}
    async with dssp.testing.start(services=services) as bench:
        await bench["drive"].send(SetDrivePower(left_wheel_power=0.3, right_wheel_power=0.6))
        await bench.advance(0.4)
        return (await bench["laser"].get()).ranges


async def test_a_dense_laser_reads_as_a_sparse_one_does():
    limits = {"noise": 0, "range_min": 0.9, "range_max": 3.5}
    dense = await scan(1440, **limits)
    assert dense[::8] == await scan(180, **limits)
    assert math.inf in dense and {type(each) for each in dense} == {float}


async def test_a_dense_lasers_noise_has_its_deviation_and_follows_the_seed():
    true, noisy = await scan(1440, noise=0), await scan(1440, noise=0.02)
    deviation = math.dist(true, noisy) / math.sqrt(1440)
    assert deviation == pytest.approx(0.02, rel=0.1)
    assert await scan(1440, noise=0.02) == noisy != await scan(1440, seed=1, noise=0.02)


WATCH_IMPORTS = """
import asyncio, sys, threading, dssp.testing

def audit(event, arguments):
    if event == "import" and arguments[0].startswith(("numpy", "PIL")):
        threads.add("loop" if threading.current_thread() is threading.main_thread() else "other")

async def main():
    async with dssp.testing.start("rover", settings=sys.argv[2:]) as bench:
        await bench.advance(0.5)
        for message in sys.argv[1].split():
            await bench["camera"].send(getattr(dssp.contracts, message)())

threads = set()
sys.addaudithook(audit)
asyncio.run(main())
print(*threads)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "threads"),
    [([""], ""), (["", "laser.rays=1440"], "other"), (["QueryImage QueryFrame"], "other")],
    ids=str,
)
def test_numpy_is_imported_only_when_needed_and_never_on_the_loop(arguments, threads):
    command = [sys.executable, "-c", WATCH_IMPORTS, *arguments]
    assert subprocess.check_output(command, text=True).strip() == threads
