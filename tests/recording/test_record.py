import base64
import json
import resource
import signal
import time

import jsonschema
import pytest
from mcap.reader import make_reader

from dssp.recording.reader import Recording
from tests.support.commands import invoke, started
from tests.support.process import PATIENCE, running

pytestmark = pytest.mark.slow

MANIFEST = """
[services.notes]
use = "document"
[services.world]
use = "sim.world"
[services.laser]
use = "sim.laser"
state = { range_max = 1 }
[services.camera]
use = "sim.camera"
"""


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    manifest = tmp_path_factory.mktemp("record") / "node.toml"
    manifest.write_text(MANIFEST)
    with running(manifest) as node:
        yield node


def stock_read(path, topic):
    with path.open("rb") as file:
        found = make_reader(file, validate_crcs=True).iter_messages(topics=[topic])
        return [(schema, json.loads(message.data)) for schema, _, message in found]


def wait_for_messages(path, topic, count):
    """What the recorder has flushed so far. A read that meets a flush halfway is tried again."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        try:
            if len(found := stock_read(path, topic)) >= count:
                return found
        except Exception:
            pass
        time.sleep(0.05)
    raise AssertionError(f"{topic} has only {len(stock_read(path, topic))} messages")


def test_the_stock_reader_gets_every_change_in_order_and_an_index(node, tmp_path):
    path = tmp_path / "out.mcap"
    with started("record", path, "notes", "--json", "--url", node.url) as record:
        wait_for_messages(path, "/notes", 1)
        for number in range(50):
            node.request("notes:Update", {"data": number})
        wait_for_messages(path, "/notes", 51)
        record.send_signal(signal.SIGINT)
        assert record.wait() == 0
        assert json.load(record.stdout)["messages"] == 51
    assert [state["data"] for _, state in stock_read(path, "/notes")[1:]] == list(range(50))
    with path.open("rb") as file:
        assert make_reader(file).get_summary().statistics.message_count == 51


def test_after_kill_9_the_stock_reader_opens_it_and_messages_fit_their_schemas(node, tmp_path):
    path = tmp_path / "out.mcap"
    with started("record", path, "--url", node.url) as record:
        wait_for_messages(path, "/camera:QueryFrame", 1)
        node.request("constructor:Create", {"contract": "document", "service": "late"})
        wait_for_messages(path, "/late", 1)
        record.kill()
        record.wait()
    for topic in ("/laser", "/camera", "/camera:QueryFrame", "/late", "/estop"):
        schema, message = stock_read(path, topic)[-1]
        assert schema.encoding == "jsonschema"
        jsonschema.validate(message, json.loads(schema.data))
    assert "Infinity" in stock_read(path, "/laser")[-1][1]["ranges"]
    frame = stock_read(path, "/camera:QueryFrame")[0][1]
    assert base64.b64decode(frame["data"]).startswith(b"\xff\xd8")
    assert Recording(path).damage is None


def test_a_full_disk_ends_it_with_an_error_and_a_file_that_opens(node, tmp_path):
    path = tmp_path / "out.mcap"

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    node.request("notes:Update", {"data": "kept"})
    with started("record", path, "notes", "--url", node.url, preexec_fn=limit_files) as record:
        wait_for_messages(path, "/notes", 1)
        node.request("notes:Update", {"data": [str(hash(str(n))) for n in range(10_000)]})
        assert record.wait() == 1
        assert f"Error: {path}: File too large" in record.stderr.read()
    assert [state for _, state in stock_read(path, "/notes")] == [{"data": "kept"}]


def test_it_ends_after_its_time_and_replays(node, tmp_path):
    result = invoke("record", tmp_path / "out.mcap", "world", "--for", "1", "--url", node.url)
    assert result.exit_code == 0
    with started("replay", tmp_path / "out.mcap", "--exit", "--port", "0") as replay:
        assert replay.wait() == 0
        assert replay.stdout.read().startswith("ready: http://127.0.0.1:")
        assert "(100%)" in replay.stderr.read()


def test_it_never_overwrites_a_file(node, tmp_path):
    (tmp_path / "out.mcap").write_text("yesterday")
    result = invoke("record", tmp_path / "out.mcap", "--url", node.url)
    assert (result.exit_code, (tmp_path / "out.mcap").read_text()) == (1, "yesterday")
    assert "File exists" in result.stderr


def test_an_unknown_service_leaves_no_file(node, tmp_path):
    result = invoke("record", tmp_path / "out.mcap", "notes", "lazer", "--url", node.url)
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert 'Did you mean "laser"' in result.stderr
