"""Messages, PUT and PATCH, and what bad ones get."""

import asyncio
import gzip
import json

import pytest

from tests.support.needs import need_shared
from tests.support.web import served


async def test_a_message_gives_its_reply_or_204(site):
    assert (await site.post("counter:Add", {"terms": [1, 2]})).json == {"total": 3}
    assert (await site.post("counter:IsEven")).json is True
    assert (await site.post("counter:Increment")).status == 204
    assert (await site.post("counter:IsEven")).json is False


async def test_a_body_sent_as_curl_sends_it_is_read_as_json(site):
    headers = {"Content-Type": "application/x-www-form-urlencoded"}
    await site.request("POST", "counter:Increment", data='{"times": 3}', headers=headers)
    assert (await site.state("counter"))["count"] == 3


async def test_a_service_can_be_created_used_and_dropped(site):
    created = await site.post("constructor:Create", {"contract": "document", "service": "a/b"})
    assert (created.json, created.headers["Location"]) == ({"service": site.url + "a/b"}, "/a/b")
    entry = {"path": "/data/k", "value": 1}
    assert (await site.post("a/b:InsertEntry", entry)).status == 204
    assert (await site.post("a/b:InsertEntry", entry)).problem(409)["fault"] == "DuplicateEntry"
    missing = await site.post("a/b:DeleteEntry", {"path": "/data/x"})
    assert missing.problem(404)["fault"] == "UnknownEntry"
    assert (await site.post("a/b:Drop")).status == 204
    (await site.get("a/b")).problem(404)


async def test_a_safe_message_can_be_sent_by_get(site):
    await site.patch("shelf", {"parts": {"a": {"serial": "1"}, "b": {"serial": "2"}}})
    query = {"path": "/parts", "where": '{"serial": "2"}'}
    assert (await site.get("shelf:ListKeys", params=query)).json["keys"] == ["b"]
    assert (await site.get("shelf:ListKeys")).problem(400)["parameter"] == "path"


async def test_get_never_changes_anything(site):
    for message in ("Increment", "Drop", "Add"):
        reply = await site.get(f"counter:{message}")
        reply.problem(405)
        assert reply.headers["Allow"] == "POST, OPTIONS"
    assert (await site.state("counter"))["count"] == 0


async def test_options_tells_what_a_service_takes(site):
    writable, sealed = [await site.request("OPTIONS", name) for name in ("doc", "estop")]
    assert {"PUT", "PATCH"} <= set(writable.headers["Allow"].split(", "))
    assert "application/merge-patch+json" in writable.headers["Accept-Patch"]
    assert sealed.headers["Allow"] == "GET, HEAD, POST, PUT, OPTIONS"
    assert (await site.request("PUT", "estop", json={"engaged": True})).status == 204
    assert (await site.state("estop"))["engaged"] is False
    assert (await site.request("DELETE", "doc")).headers["Allow"] == writable.headers["Allow"]


async def test_get_edit_put_leaves_what_is_not_writable(site):
    state = await site.state("counter")
    await site.post("counter:Increment")
    assert (await site.request("PUT", "counter", json={**state, "step": 5})).status == 204
    assert await site.state("counter") == {"count": 1, "step": 5}


async def test_get_edit_put_works_in_xml(site):
    got = await site.get("counter?format=xml")
    headers = {"Content-Type": "application/xml", "If-Match": got.headers["ETag"]}
    edited = got.body.replace(b"Step>1<", b"Step>9<")
    assert (await site.request("PUT", "counter", data=edited, headers=headers)).status == 204
    assert (await site.state("counter"))["step"] == 9
    wrong = await site.request("PUT", "counter", data=b"<Other/>", headers=headers)
    assert "CounterState" in wrong.problem(400)["detail"]


async def test_a_write_with_a_query_or_no_body_is_refused_and_wipes_nothing(site):
    await site.patch("doc", {"data": {"kept": 1}})
    (await site.request("PUT", "doc?path=/data/x", json={})).problem(400)
    (await site.request("PUT", "doc")).problem(400)
    assert await site.state("doc") == {"data": {"kept": 1}}


async def test_a_patch_is_atomic_and_names_the_operation_that_failed(site):
    patch = [
        {"op": "replace", "path": "/label", "value": "new"},
        {"op": "replace", "path": "/reading", "value": "high"},
    ]
    problem = (await site.patch("shelf", patch)).problem(400)
    assert (problem["operation"], problem["path"]) == (1, "/reading")
    assert (await site.state("shelf"))["label"] == ""


async def test_a_merge_patch_merges_and_removes(site):
    await site.patch("doc", {"data": {"a": {"b": 1, "c": 2}}})
    await site.patch("doc", {"data": {"a": {"b": None, "d": 3}}})
    assert await site.state("doc") == {"data": {"a": {"c": 2, "d": 3}}}


async def test_a_patch_of_another_type_is_told_which_to_use(site):
    reply = await site.request("PATCH", "doc", json={"data": 1})
    reply.problem(415)
    assert "application/json-patch+json" in reply.headers["Accept-Patch"]


@pytest.mark.slow
async def test_every_enabled_case_of_the_public_json_patch_suite_passes(site):
    folder = need_shared("json-patch-tests")
    cases = [c for f in sorted(folder.glob("*.json")) for c in json.loads(f.read_text("utf-8"))]
    enabled = [case for case in cases if "patch" in case and not case.get("disabled")]
    assert len(enabled) > 100
    for case in enabled:
        await site.request("PUT", "doc", json={"data": case["doc"]})
        reply = await site.patch("doc", [under_data(step) for step in case["patch"]])
        assert reply.status in ((400, 404, 409) if "error" in case else (204,)), (case, reply.body)
        expected = case["doc"] if "error" in case else case["expected"]
        got = (await site.state("doc"))["data"]
        assert json.dumps(got, sort_keys=True) == json.dumps(expected, sort_keys=True), case


def under_data(step):
    pointers = {
        key: "/data" + step[key]
        for key in ("path", "from")
        if isinstance(step.get(key), str) and step[key][:1] in ("", "/")
    }
    return {**step, **pointers}


async def test_every_write_honours_if_match(site):
    stale = {"If-Match": (await site.get("counter")).headers["ETag"]}
    assert (await site.post("counter:Increment", headers=stale)).status == 204
    (await site.post("counter:Increment", headers=stale)).problem(412)
    (await site.request("PUT", "counter", json={"step": 2}, headers=stale)).problem(412)
    (await site.patch("counter", {"step": 2}, stale)).problem(412)
    (await site.post("counter:Drop", headers=stale)).problem(412)
    tag = (await site.get("counter")).headers["ETag"]
    (await site.patch("counter", {"step": 2}, {"If-Match": f"W/{tag}"})).problem(412)
    assert await site.state("counter") == {"count": 1, "step": 1}
    assert (await site.patch("counter", {"step": 2}, {"If-Match": f'"x", {tag}'})).status == 204
    assert (await site.patch("counter", {"step": 3}, {"If-Match": "*"})).status == 204


async def test_of_writers_with_one_tag_only_one_wins(site):
    tag = {"If-Match": (await site.get("counter")).headers["ETag"]}
    replies = await asyncio.gather(*(site.post("counter:Increment", headers=tag) for _ in range(8)))
    assert sorted(reply.status for reply in replies) == [204] + [412] * 7


async def test_a_repeated_idempotency_key_gets_the_first_reply(site):
    key, entry = {"Idempotency-Key": '"abc"'}, {"path": "/data", "value": 1}
    replies = await asyncio.gather(*(site.post("doc:AddEntry", entry, headers=key) for _ in "123"))
    assert len({reply.body for reply in replies}) == 1
    assert list((await site.state("doc"))["data"]) == [replies[0].json["key"]]
    (await site.post("doc:AddEntry", {**entry, "value": 2}, headers=key)).problem(409)


async def test_a_lease_travels_in_a_header(site):
    await site.post("motor:TakeLease", {"holder": "me", "duration": 600})
    command = {"target_power": 0.5}
    (await site.post("motor:SetMotorPower", command)).problem(409)
    assert (
        await site.post("motor:SetMotorPower", command, headers={"DSSP-Lease": "me"})
    ).status == 204


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b'{"label": ', 400, "malformed JSON"),
        (b'{"label": "\xff"}', 400, "malformed JSON"),
        (b'{"reading": NaN}', 400, "malformed JSON"),
        (b"[1]", 400, "expected an object"),
        (b'{"label": 1}', 400, "/label: expected a string"),
        (b'{"lable": "x"}', 400, 'Did you mean "label"'),
        (b'{"fixed": 1}', 400, "not writable"),
        (b'{"spare": {"mass": -1}}', 400, "/spare/mass: -1.0 is out of range"),
        (b'{"label": "a\\u0000"}', 400, "U+0000"),
        (b'{"label": "\\ud800"}', 400, "malformed JSON"),
        (b'{"notes": %b}' % (b"[" * 101 + b"]" * 101), 413, "nested more than 100"),
        (b"[" * 100_000, 413, "nested more than 100"),
        (b'{"label": "%b"}' % (b"x" * 2**23), 413, "limit body_bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:Sending a large body")
async def test_bad_input_gets_a_fault_that_names_the_cause(site, body, status, cause):
    before = await site.get("shelf")
    problem = (await site.request("POST", "shelf:Update", data=body)).problem(status)
    assert cause in problem["detail"]
    assert (await site.get("shelf")).headers["ETag"] == before.headers["ETag"]


async def test_a_chunked_body_is_held_to_the_limit_too():
    async def chunks():
        for _ in range(20):
            yield b" " * 100

    async with served(limits={"body_bytes": 1000}) as site:
        reply = await site.request("POST", "counter:Increment", data=chunks())
        assert reply.problem(413)["fault"] == "InsufficientResources"
        assert "Retry-After" in reply.headers


async def test_a_compressed_body_is_refused_unopened(site):
    options = {"data": gzip.compress(b"{}"), "headers": {"Content-Encoding": "gzip"}}
    (await site.request("POST", "counter:Increment", **options)).problem(415)


async def test_a_misspelt_message_gets_the_near_match(site):
    problem = (await site.post("counter:Incremnt")).problem(400)
    assert problem["fault"] == "MessageNotSupported"
    assert '"Increment"' in problem["detail"]


async def test_json_sent_to_the_soap_url_is_told_where_to_go(site):
    assert "/counter:MESSAGE" in (await site.post("counter", {})).problem(415)["detail"]


async def test_a_handler_that_raises_gives_500_and_a_logged_traceback(site, caplog):
    assert (await site.post("counter:Explode")).problem(500)["fault"] == "OperationFailed"
    assert "RuntimeError: boom" in caplog.text
    assert (await site.state("counter"))["count"] == 0


@pytest.mark.parametrize("wrap", [lambda ops: ops, lambda ops: {"operations": json.dumps(ops)}])
async def test_the_patch_message_takes_its_operations_bare_or_as_text(site, wrap):
    await site.post("doc:Patch", wrap([{"op": "add", "path": "/data/a", "value": 1}]))
    assert await site.state("doc") == {"data": {"a": 1}}
