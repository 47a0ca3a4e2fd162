"""Checks an installed dssp outside its checkout: the rover moves, and stored state is restored."""

import contextlib
import json
import math
import re
import signal
import subprocess
import sys
import tempfile
import urllib.request
from pathlib import Path

import dssp
from dssp.contracts import Camera, Drive, QueryFrame, SetDrivePower

DSSP = str(Path(sys.executable).with_name("dssp"))
STORED = '[services.notes]\nuse = "document"\npersist = true\nstate = { data = { laps = 0 } }'
fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open


@contextlib.contextmanager
def running(*arguments):
    """Yields the process and its URL."""
    command = [DSSP, "run", *arguments, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as node:
        try:
            line = node.stdout.readline()
            assert line.startswith("ready: "), f"dssp run {arguments[0]} did not start"
            yield node, line.split()[1]
        finally:
            node.kill()


def check_that_it_wanders(url):
    watch = [DSSP, "watch", "odometry", "--url", url, "--count", "40", "--json"]
    subprocess.run(watch, check=True, timeout=60, stdout=subprocess.DEVNULL)
    pose = json.load(fetch(url + "odometry"))
    assert math.hypot(pose["x"], pose["y"]) > 0.01, pose


def check_the_console(url):
    page = fetch(urllib.request.Request(url, headers={"Accept": "text/html"})).read().decode()
    assets = re.findall(r'(?:src|href)="/([^"]+\.(?:js|css))"', page)
    assert assets and all(fetch(url + asset).read() for asset in assets), page


def check_the_blocking_client(url):
    with dssp.connect_blocking(url + "wander") as wander:
        wander.set(enabled=False)
    with dssp.connect_blocking(url + "drive", Drive) as drive:
        spin = SetDrivePower(left_wheel_power=-0.125, right_wheel_power=0.125)
        with drive.lease(priority=10) as leased, leased.repeat(spin):
            drive.until(lambda s: s.right_wheel.motor_state.current_power == 0.125, timeout=30)
            assert next(drive.watch()).state.lease
        assert drive.get().lease is None
    with dssp.connect_blocking(url + "camera", Camera) as camera:
        assert camera.send(QueryFrame()).content_type == "image/jpeg"


def check_a_restart():
    """The node is killed, so the second start has to replay the store's log."""
    Path("stored.toml").write_text(STORED)
    for laps in (0, 1):
        with (
            running("stored.toml", "--store", "store") as (_, url),
            dssp.connect_blocking(url + "notes") as notes,
        ):
            assert json.load(fetch(url + "notes"))["data"] == {"laps": laps}
            notes.set(data={"laps": laps + 1})


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    with running("rover") as (node, url):
        check_that_it_wanders(url)
        check_the_console(url)
        check_the_blocking_client(url)
        node.send_signal(signal.SIGINT)
        assert node.wait(30) == 0
    check_a_restart()
    for bundled in ("arm", "bench", "rover-firmata", "rover-gpio", "fleet"):
        subprocess.run([DSSP, "check", bundled], check=True)
    subprocess.run([DSSP, "new", "trial"], check=True, stdout=subprocess.DEVNULL)
print("the installed rover moves")
