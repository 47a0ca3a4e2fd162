"""The tutorial's steps, in order, as they are printed. Only its install step is left to CI."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.manifest.writing import check, said
from tests.support.needs import ROOT
from tests.support.process import PATIENCE, running

pytestmark = pytest.mark.slow

PRINTED_URL = "http://127.0.0.1:50000/"


def steps():
    """Each as (a file's name or a command, the file's text or the command's output)."""
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        if language == "console":
            yield from re.findall(r"^(\$ .*)\n((?:(?!\$ ).*\n)*)", block, re.M)
        elif language != "sh":
            yield block.split()[1], block


def output_of(words, url):
    done = subprocess.run(
        [sys.executable, "-B", "-m", *words],
        env={**os.environ, "DSSP_URL": url},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=PATIENCE,
    )
    assert (done.returncode != 0) == ("Error:" in done.stdout), done.stdout
    return done.stdout


def test_a_newcomer_gets_from_nothing_to_a_service_wired_to_the_rover():
    url, done = PRINTED_URL, 0
    with contextlib.ExitStack() as terminal:
        for step, text in steps():
            words = shlex.split(step)[1:]
            if not words:
                Path(step).write_text(text, encoding="utf-8")
            elif words[0] == "cd":
                os.chdir(words[1])
            elif words[:2] == ["dssp", "run"]:
                terminal.close()
                url = terminal.enter_context(running(*words[2:])).url
            else:
                output = output_of(words, url).replace(url, PRINTED_URL)
                pattern = ".*".join(map(re.escape, text.strip().split("...")))
                assert re.fullmatch(pattern, output.strip(), re.S), f"{step}\n{output}"
            done += 1
    assert done > 15


def test_the_manifests_of_the_reference_pass_the_check():
    text = (ROOT / "docs/reference/manifests.md").read_text(encoding="utf-8")
    examples = re.findall(r"^```toml\n(.*?)^```", text, re.M | re.S)
    assert examples and [said(check(example)) for example in examples] == [[]] * len(examples)
