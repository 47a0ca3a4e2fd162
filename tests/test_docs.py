"""The README's and the manual's examples, run as they are printed."""

import asyncio
import importlib.util
import math
import re
import runpy
import shlex
import subprocess
import sys

import pytest

import dssp.testing
from tests.support.needs import ROOT, need
from tests.support.process import dssp_command, running

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
DEFAULT_URL = "http://127.0.0.1:50000/"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def saved(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    for path, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", text)):
        if "://" not in path:
            target = page.parent / path if path else page
            assert target.exists(), path
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else []
            slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
            assert not anchor or anchor in slugs, f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []


@pytest.mark.slow
def test_the_readmes_commands_drive_the_rover():
    (script,) = [block for block in blocks("README.md", "sh") if block.startswith("dssp ls")]
    with running("rover") as node:
        for program, *arguments in map(shlex.split, script.splitlines()):
            if program == "curl":
                assert "yaw" in node.get(arguments[0].removeprefix(DEFAULT_URL))
            else:
                done = dssp_command(*arguments, "--url", node.url)
                assert done.returncode == 0, done.stderr
                assert arguments[0] != "watch" or "UPDATE" in done.stdout
        assert node.get("estop")["engaged"]
        assert node.get("drive")["drive_distance_stage"] in ("Canceled", "Completed")


@pytest.mark.slow
async def test_the_readmes_service_counts_bumps(tmp_path):
    saved(tmp_path, "bumps.py", *blocks("README.md", "python"))
    async with dssp.testing.start(
        saved(tmp_path, "robot.toml", *blocks("README.md", "toml"))
    ) as bench:
        await bench["bumps"].until(lambda state: state.bumps == 2, timeout=120)
        await bench["bumps"].call("Reset")
        assert (await bench["bumps"].get()).bumps == 0


def test_the_testing_example_passes(tmp_path):
    names = runpy.run_path(saved(tmp_path, "t.py", *blocks("docs/reference/testing.md", "python")))
    names["test_the_rover_drives_half_a_metre"]()


@pytest.mark.slow
def test_the_safety_script_takes_the_rover_and_hands_it_back(tmp_path):
    script = blocks("docs/how-to/safety.md", "python")[0]
    with running("rover", "--set", "wander.enabled=false") as node:
        runpy.run_path(saved(tmp_path, "script.py", script.replace(DEFAULT_URL, node.url)))
        assert node.get("odometry")["x"] > 0.05
        assert node.get("drive")["lease"] is None


async def test_the_example_actuator_lapses(tmp_path):
    saved(tmp_path, "valve.py", blocks("docs/how-to/safety.md", "python")[1])
    manifest = saved(tmp_path, "m.toml", '[services.valve]\nuse = "./valve.py:Valve"')
    async with dssp.testing.start(manifest) as bench:
        await bench["valve"].call("Open", {"opening": 1})
        assert bench["valve"].local.output == 1
        await bench.advance(0.5)
        assert bench["valve"].local.output == 0


CAMERAS = "docs/how-to/cameras.md"


def post_follower(folder, variant=0):
    """The camera how-to's files, and its manifest with one of the tables for `follow`."""
    for name, code in zip(("vision", "pooled", "points"), blocks(CAMERAS, "python"), strict=True):
        saved(folder, f"{name}.py", code)
    manifests = blocks(CAMERAS, "toml")
    robot, header, _ = manifests[0].partition("[services.follow]")
    return saved(folder, "robot.toml", robot + header + manifests[variant].partition(header)[2])


def assert_is_at_the_red_post(world):
    post, robot = world["posts"][0], world["robots"]["robot"]
    x, y = post["x"] - robot["x"], post["y"] - robot["y"]
    assert post["radius"] + robot["radius"] < math.hypot(x, y) < 0.6
    assert robot["yaw"] == pytest.approx(math.atan2(y, x), abs=0.2)


@pytest.mark.slow
async def test_the_camera_example_reaches_the_post_the_same_way_each_time(tmp_path):
    manifest, ends = post_follower(tmp_path), []
    for _ in range(2):
        async with dssp.testing.start(manifest) as bench:
            await bench["follow"].until(lambda state: state.arrived)
            await bench.advance(1)
            ends.append(await bench["world"].call("Get"))
    assert_is_at_the_red_post(ends[0])
    assert ends[0] == ends[1]


@pytest.mark.slow
@pytest.mark.parametrize("variant", range(3), ids=["thread", "process pool", "node"])
async def test_the_camera_example_reaches_the_post_wherever_it_computes(tmp_path, variant):
    need(variant < 2 or importlib.util.find_spec("zenoh"), 'pip install ".[zenoh]"')
    with running(post_follower(tmp_path, variant)) as node:
        async with dssp.connect(node.url + "follow") as follow, asyncio.timeout(90):
            async for event in follow.watch():
                if event.state["arrived"]:
                    break
        assert_is_at_the_red_post(node.get("world"))
        assert node.stop() == 0 and "Traceback" not in node.log


async def test_the_array_example_publishes_the_walls_as_points(tmp_path):
    manifest = post_follower(tmp_path)
    robot = manifest.read_text().partition("[services.follow]")[0]
    manifest.write_text(robot + blocks(CAMERAS, "toml")[3])
    async with dssp.testing.start(manifest) as bench:
        points = (await bench["points"].until(lambda state: state.points is not None)).points
    assert (points.shape, points.dtype) == ((1440, 2), "float32")
    assert points[720].tolist() == pytest.approx([1.35, 0], abs=0.03)  # the green post
    assert abs(points).max() == pytest.approx(3, abs=0.03)


TYPED = """
from dssp.contracts import Drive, QueryFrame, Camera

async def check(drive: dssp.Partner[Drive], camera: dssp.Partner[Camera], me: Bumps) -> None:
    reveal_type((await drive.get()).is_enabled)
    reveal_type(await camera.send(QueryFrame()))
    async for event in me.bumper.watch():
        reveal_type(event.state.sensors[0].pressed)
    me.state.bumps = 1
"""


@pytest.mark.slow
def test_the_type_checker_knows_states_events_and_replies(tmp_path):
    example = saved(tmp_path, "bumps.py", blocks("README.md", "python")[0] + TYPED)
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", example]
    command += ["--cache-dir", tmp_path / "cache"]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    revealed = [name.split(".")[-1] for name in re.findall(r'Revealed type is "(.*)"', report)]
    assert revealed == ["bool", "Media", "bool"], report
    (error,) = re.findall("error: (.*)", report)
    assert '"bumps"' in error and "read-only" in error
