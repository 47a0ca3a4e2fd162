"""Installs the stacks that need a Python of their own: `python -m benchmarks.rivals [NAME...]`.

Each gets a virtual environment in `.cache/rivals`, or in the folder that BENCHMARK_RIVALS names.
The rclpy wheels are a third party's build of ROS 2 Jazzy, for Linux on x86_64.
"""

import argparse
import os
import subprocess
import venv
from pathlib import Path

from tests.support.needs import ROOT

PACKAGES = {
    "rclpy": (
        "ros-jazzy-rclpy==7.1.6",
        "ros-jazzy-rmw-fastrtps-cpp==8.4.3",
        "ros-jazzy-sensor-msgs==5.3.6",
        "ros-jazzy-std-srvs==5.3.6",
        "numpy",
    ),
    "dora": ("dora-rs==1.1.0", "dora-rs-cli==1.1.0", "numpy"),
}


def program(rival: str, name: str = "python") -> Path:
    folder = Path(os.environ.get("BENCHMARK_RIVALS") or ROOT / ".cache" / "rivals")
    return folder.absolute() / rival / "bin" / name


def missing(rival: str) -> str | None:
    """How to get it, if it is not installed."""
    if program(rival).exists():
        return None
    return f"{rival} is not in {program(rival).parents[1]}: python -m benchmarks.rivals {rival}"


def install(rival: str) -> None:
    venv.create(program(rival).parents[1], with_pip=True, symlinks=True)
    subprocess.run([program(rival), "-m", "pip", "install", *PACKAGES[rival]], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PACKAGES))
    names = parser.parse_args().names
    if unknown := set(names) - set(PACKAGES):
        parser.error(f"no rival {', '.join(sorted(unknown))}; choose from {', '.join(PACKAGES)}")
    for name in names or PACKAGES:
        install(name)
