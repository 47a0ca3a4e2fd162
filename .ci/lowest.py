"""Checks the lower bounds in pyproject.toml, by installing exactly those releases.

It tries the project with no extras, with each extra alone, and with all of them. The dependencies
of those releases are the newest that fit, as they are for a user. It needs the `lint` extra.
"""

import ast
import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
OPTIONAL = PROJECT["optional-dependencies"]
EXTRAS = re.search(r"\[(.*)\]", OPTIONAL["all"][0])[1].split(",")
OLDEST_PYTHON = PROJECT["requires-python"].removeprefix(">=")  # old releases lack newer wheels
# An import proves little, so the quick tests run too, and these slow ones for what they miss.
SLOW_TESTS = [
    "tests/hardware/test_contracts.py",  # the devices' libraries
    "tests/fleet/test_partners.py",  # Zenoh
    "tests/fleet/test_processes.py::test_a_child_that_cannot_start_ends_the_run",  # anyio
    "tests/access/test_urls.py",  # yarl
    *("-k", "not firmata"),  # its emulator is slow, and the others use pyserial too
]


def run(*command, **options):
    command = [str(word) for word in command]
    if subprocess.run(command, **options).returncode:
        sys.exit(f"failed at the lowest versions: {' '.join(command)}")


def use_the_index_of_pip():
    """uv reads none of pip's settings, so pass on where the packages come from."""
    listed = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    settings = dict(line.split("=", 1) for line in listed.splitlines())
    variables = {
        "index-url": "UV_DEFAULT_INDEX",
        "extra-index-url": "UV_INDEX",
        "cert": "SSL_CERT_FILE",
    }
    for section in (":env:", "install", "global"):  # the first wins, as in pip
        for setting, variable in variables.items():
            if value := settings.get(f"{section}.{setting}"):
                os.environ.setdefault(variable, " ".join(ast.literal_eval(value).split()))
    os.environ.setdefault("UV_INDEX_STRATEGY", "unsafe-best-match")  # pip's way to merge indexes


def uv(*arguments):
    run(sys.executable, "-m", "uv", "--quiet", *arguments)


def pinned(requirement):
    if ">=" not in requirement:
        sys.exit(f'pyproject.toml: give "{requirement}" a lower bound')
    return requirement.replace(">=", "==", 1)


def install(python, extras, *others):
    """Leave in the environment only what this install needs."""
    requirements = PROJECT["dependencies"] + [each for extra in extras for each in OPTIONAL[extra]]
    uv("pip", "install", "--exact", "--python", python, *map(pinned, requirements), *others)


def main(scratch):
    use_the_index_of_pip()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # compile each library once, not at each start
    uv("build", "--python", sys.executable, "--out-dir", scratch, ROOT)
    (wheel,) = scratch.glob("*.whl")
    uv("venv", "--python", OLDEST_PYTHON, scratch / "venv")
    python = scratch / "venv/bin/python"

    for extras in ([], *([extra] for extra in EXTRAS), EXTRAS):
        print("--", ", ".join(extras) or "no extras", flush=True)
        install(python, extras, wheel)
        run(python, ROOT / ".ci/try_imports.py", *extras)
        if extras in ([], EXTRAS):
            run(python, ROOT / ".ci/try_rover.py")

    print("-- tests", flush=True)
    tools = [each for each in OPTIONAL["test"] if not each.startswith(PROJECT["name"])]
    install(python, EXTRAS, "--editable", ROOT, *tools)
    for selection in (["-m", "not slow"], SLOW_TESTS):
        run(python, "-m", "pytest", "--quiet", *selection, cwd=ROOT)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder))
