"""The commands in the how-tos work on the bundled bench."""

import re
import shlex

import pytest

from tests.support.needs import ROOT
from tests.support.process import dssp_command, running

pytestmark = pytest.mark.slow


def test_the_commands_in_the_how_tos_succeed(tmp_path):
    pages = [ROOT / "docs/how-to" / f"{name}.md" for name in ("groups", "history", "jobs")]
    lines = re.findall(r"^dssp ((?:call|get) .*)$", "".join(map(_text, pages)), re.M)
    with running("bench") as node:
        for line in lines:
            done = dssp_command(*shlex.split(line), "--url", node.url, cwd=tmp_path)
            assert done.returncode == 0, f"{line}: {done.stderr}"
        assert node.get("jobs")["jobs"]["1"]["status"] in ("canceled", "completed")
        assert node.get("pump1")["current_power"] == 0
    assert (
        (tmp_path / "pressure.csv").read_text().startswith('"time","revision","/raw_measurement"')
    )


def _text(page):
    return page.read_text(encoding="utf-8")
