"""Real nodes on a disk that does not answer."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from dssp.access import Credentials, Rights
from dssp.store.backups import INCOMING, OUTCOME
from tests.support.fleet import wait_for
from tests.support.process import running

pytestmark = pytest.mark.slow

MANIFEST = """
[services.talker]
use = "tests.access.talkative:Talkative"

[services.doc]
use = "document"
persist = true
"""

# Once the file "stall" exists, this hangs every `stat` of a chosen name, and every stored write.
STALLING = """
import os, threading
import dssp
from dssp.store.database import Database

def stalling(call, chosen):
    def stalled(*arguments, **options):
        if chosen(*arguments) and os.access("stall", os.F_OK):
            open("stalled", "w").close()
            threading.Event().wait()
        return call(*arguments, **options)
    return stalled

os.stat = stalling(os.stat, lambda path: str(path).endswith(os.environ["STALLED_NAME"]))
Database.append = stalling(Database.append, lambda *_: True)

class Disk(dssp.Service[dssp.State]):
    pass
"""
WRITE = "doc:UpsertEntry", {"path": "/data/key", "value": 1}


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_manifest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("disk.py").write_text(STALLING)
    Path("m.toml").write_text(MANIFEST)
    Path("disk.toml").write_text(MANIFEST + '[services.disk]\nuse = "./disk.py:Disk"')


def answers_and_ends(node, **options):
    assert node.request("estop:Engage", {}, **options)[0] == 204
    assert node.stop() == 0


@pytest.mark.parametrize("name", ["disk.toml", INCOMING, "access.json"])
def test_polling_a_file_holds_up_nothing(name):
    with Credentials(Path("access.json")).editing(create=True) as file:
        headers = {"Authorization": f"Bearer {file.add_token('pilot', Rights('operate'))}"}
    options = "--watch", "--store=store", "--access=access.json"
    with running("disk.toml", *options, env={"STALLED_NAME": name}) as node:
        Path("stall").touch()
        wait_for(Path("stalled").exists)
        assert node.request("doc", headers={"Authorization": "Bearer unknown"})[0] == 401
        answers_and_ends(node, headers=headers)


def test_reporting_a_restore_holds_up_nothing():
    with running("m.toml", "--store=store") as node:
        os.mkfifo(Path("store", OUTCOME))
        Path("store", INCOMING).write_text("not a backup")
        node.wait_for_log("the restore failed")
        answers_and_ends(node)


def test_a_stalled_audit_log_does_not_change_how_the_process_ends():
    with running("m.toml", "--store=store", "--audit=audit") as node:
        os.remove("audit")
        os.mkfifo("audit")
        answers_and_ends(node)
        assert "lacks its last entries" in node.log


@pytest.mark.parametrize(("way", "status"), [("raise in", 500), ("warn in", 204)])
def test_quoting_a_source_file_holds_up_nothing(way, status):
    os.mkfifo("source.py")
    with running("m.toml", "--store=store") as node:
        assert node.request("talker:Talk", {"way": way, "text": "source.py"})[0] == status
        answers_and_ends(node)


def test_a_signal_ends_the_process_while_a_write_waits_for_the_store():
    with running("disk.toml", "--store=store", env={"STALLED_NAME": "nothing"}) as node:
        Path("stall").touch()
        with ThreadPoolExecutor() as threads:
            write = threads.submit(node.request, *WRITE)
            wait_for(Path("stalled").exists)
            assert node.stop() == 1 and "has not answered" in node.log
            assert write.exception() or write.result()[0] >= 400
