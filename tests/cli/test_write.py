import json
import signal

import pytest

import dssp
from tests.support.commands import started

FORWARD = ["drive", "SetDrivePower", "left_wheel_power=.5", "right_wheel_power=0.5"]


@pytest.fixture
def left(node):
    with dssp.connect_blocking(node.url + "left") as motor:
        yield motor
    node.request("estop:Release", {})


@pytest.mark.slow
def test_call_sends_fields_and_prints_the_reply(cli):
    assert cli.text("call", "counter", "Add", "terms=[1, 2.5]") == "total: 3.5\n"
    assert cli.json("call", "counter", "Add", '{"terms": [2]}') == {"total": 2}


def test_a_call_with_no_reply_prints_nothing_or_null(cli):
    before = cli.json("get", "counter", "count")
    assert cli.text("call", "counter", "Increment", "times=2") == ""
    assert cli.json("call", "counter", "Increment") is None
    assert cli.json("get", "counter", "count") == before + 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_body_comes_from_a_file_as_any_editor_saves_it(cli, document, tmp_path, encoding):
    (tmp_path / "body").write_bytes('{"data":\r\n "café"}\r\n'.encode(encoding))
    cli.text("set", document, f"@{tmp_path / 'body'}")
    assert cli.json("get", document, "data") == "café"


def test_a_body_in_a_legacy_encoding_is_refused_by_name(cli, document, tmp_path):
    (tmp_path / "body").write_bytes('{"data": "café"}'.encode("cp1252"))
    assert "Save it as UTF-8" in cli.error(1, "set", document, f"@{tmp_path / 'body'}")


def test_a_batch_comes_from_standard_input(cli, document):
    write = {"service": document, "message": "Update", "body": {"data": 5}}
    reply = cli.text("call", "batch", "Apply", "-", input=json.dumps({"requests": [write]}))
    assert "ok: true" in reply
    assert cli.json("get", document, "data") == 5


def test_call_without_a_message_lists_them(cli):
    assert "DriveDistance distance=<m> [power=<number>]" in cli.text("call", "drive")


@pytest.mark.parametrize(
    ("status", "arguments", "cause"),
    [
        (1, ["counter", "Incremnt"], 'Did you mean "Increment"'),
        (1, ["counter", "Increment", "times=many"], "/times"),
        (1, ["counter", "Increment", "time=1"], '"times"'),
        (1, ["counter", "Increment", "@missing.json"], "missing.json"),
        (2, ["counter", "Increment", "times"], "FIELD=VALUE"),
        (2, ["counter", "Increment", "times=\udcff"], "not utf-8"),
        (2, ["counter:Increment", "Get"], "cannot be a service's name"),
        (2, ["counter", "Increment", "times=1", "times=2"], "twice"),
        (2, ["counter", "Increment", "{times: 1}"], "malformed JSON"),
        (2, ["counter", "Increment", "--repeat"], "commands to an actuator"),
        (2, ["counter", "Increment", "--output", "x"], "no file"),
        (2, ["drive", "DriveDistance", "distance=1", "--repeat"], "would restart it"),
        (2, [*FORWARD, "--for", "nan"], "not a number of seconds"),
    ],
)
def test_a_bad_call_names_its_cause_and_changes_nothing(cli, status, arguments, cause):
    before = cli.json("get", "counter")
    assert cause in cli.error(status, "call", *arguments)
    assert cli.json("get", "counter") == before


def test_a_picture_goes_to_a_file_or_a_pipe(cli, tmp_path):
    cli.text("call", "camera", "QueryFrame", "-o", tmp_path / "frame.jpg")
    assert (tmp_path / "frame.jpg").read_bytes().startswith(b"\xff\xd8")
    assert cli.run("call", "camera", "QueryFrame").stdout_bytes.endswith(b"\xff\xd9")


def test_set_reads_each_value_as_its_fields_type(cli):
    cli.text("set", "shelf", "label=007", "reading=inf", "numbers=[1, 2]", "notes=007 a=b")
    cli.text("set", "shelf", "numbers.0=5", "parts.p1={}", "seen=null", "colour=Green")
    state = cli.json("get", "shelf")
    assert (state["label"], state["reading"], state["notes"]) == ("007", "Infinity", "007 a=b")
    assert (state["numbers"], list(state["parts"]), state["colour"]) == ([5, 2], ["p1"], "Green")


def test_set_applies_all_its_fields_or_none(cli):
    cli.text("set", "shelf", "label=kept")
    assert "/fixed" in cli.error(1, "set", "shelf", "label=lost", "fixed=1")
    assert cli.json("get", "shelf", "label") == "kept"


def test_create_prints_the_url_and_drop_ends_the_service(cli, node, document):
    cli.text("set", document, "data.a=1")
    created = cli.text("create", "document", "copy", "--state-from", document, "--label", "k=v")
    assert created == f"{node.url}copy\n"
    assert cli.json("get", "copy", "data") == {"a": 1}
    assert list(cli.json("ls", "--label", "k=v")["services"]) == ["copy"]
    cli.text("drop", "copy")
    assert node.request("copy")[0] == 404


def test_a_repeated_role_makes_a_list_of_partners(cli, node):
    cli.text("create", "group", "both", "--partner", "members=left", "--partner", "members=right")
    results = cli.json("call", "both", "FanOut", "message=Halt")["results"]
    assert [(each["service"], each["ok"]) for each in results] == [("left", True), ("right", True)]


def test_estop_latches_until_it_is_released(cli, left):
    cli.text("estop", "--reason", "a cat")
    assert cli.json("get", "estop") == {"engaged": True, "reason": "a cat", "waiting_for": []}
    assert "emergency stop" in cli.error(1, "call", *FORWARD)
    assert cli.json("estop", "--release") == {"engaged": False}
    cli.text("call", *FORWARD)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_repeated_command_holds_its_lease_until_a_signal_stops_it(cli, node, left, number):
    with started("call", *FORWARD, "--repeat", "--lease", "5", "--url", node.url) as call:
        assert "in force" in call.stderr.readline()
        assert node.get("drive")["lease"]["priority"] == 5
        assert "leased" in cli.error(1, "call", *FORWARD)
        with dssp.connect_blocking(node.url + "drive") as drive:
            # Well past where one command would have lapsed.
            start = drive.get().left_wheel.travel
            drive.until(lambda state: state.left_wheel.travel > start + 0.25, timeout=30)
        call.send_signal(number)
        assert call.wait() == 0
    assert node.get("drive")["lease"] is None
    left.until(lambda state: state.current_power == 0, timeout=30)


@pytest.mark.slow
def test_for_stops_the_command_even_where_it_would_never_lapse(cli, node):
    cli.text("set", "drive", "command_timeout=0")
    cli.text("call", *FORWARD, "--for", "0.2")
    assert node.get("drive")["left_wheel"]["motor_state"]["current_power"] == 0
    cli.text("set", "drive", "command_timeout=0.5")


def test_for_cuts_a_move_short(cli):
    cli.text("call", "drive", "DriveDistance", "distance=100", "--for", "0.2", "--lease", "1")
    assert cli.json("get", "drive", "drive_distance_stage") == "Canceled"


@pytest.mark.slow
def test_the_emergency_stop_ends_a_repeated_command_as_a_failure(cli, node, left):
    with started("call", *FORWARD, "--repeat", "--url", node.url) as call:
        call.stderr.readline()
        cli.text("estop")
        assert call.wait() == 1
        assert "emergency stop" in call.stderr.read()
