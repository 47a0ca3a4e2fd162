import asyncio
import signal

import pytest

from dssp.core.model.generic import Drop
from tests.subscriptions.managers import gone, subscribe
from tests.support.probe import Increment
from tests.support.process import dssp_command, running

MANIFEST = """
[services.counter]
use = "tests.support.probe:Counter"
persist = true
"""


async def test_retries_keep_every_notification_in_order(bench, listener):
    listener.status = 503
    manager = await subscribe(bench._node, subscriber=listener.url, retry_for=600)
    await manager.until(lambda state: state.error)
    for _ in range(3):
        await bench["counter"].send(Increment())
    await manager.until(lambda state: len(state.backlog) == 4)
    listener.status = 202
    await bench.advance(1)
    await manager.until(lambda state: not state.backlog and not state.error)
    posts = [await listener.next() for _ in range(5)]
    assert [post.header("Revision") for post in posts] == ["0", "0", "1", "2", "3"]
    assert not any(post.header("Resync") for post in posts)


async def test_the_wait_doubles_until_the_deadline(bench, listener, monkeypatch):
    waits, sleep = asyncio.Queue(), bench.clock.sleep

    def noting(seconds):
        waits.put_nowait(seconds)
        return sleep(seconds)

    monkeypatch.setattr(bench.clock, "sleep", noting)
    listener.status = 503
    manager = await subscribe(bench._node, subscriber=listener.url, retry_for=3, end_notice=True)
    for expected in (0.25, 0.5, 1, 1.25):
        seconds = await waits.get()
        assert seconds == pytest.approx(expected, abs=0.01)
        await bench.advance(seconds)
    await gone(manager)
    posts = [await listener.next() for _ in range(6)]
    assert posts[-1].body.findtext("{*}Reason") == "unreachable"


async def test_the_backlog_outlives_its_publisher(bench, listener):
    listener.status = 503
    manager = await subscribe(bench._node, subscriber=listener.url, retry_for=600)
    await manager.until(lambda state: state.error)
    await bench["counter"].send(Increment())
    await bench["counter"].send(Drop())
    listener.status = 202
    await bench.advance(1)
    await gone(manager)
    assert [(await listener.next()).header("Revision") for _ in range(3)] == ["0", "0", "1"]


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
async def test_a_stored_subscription_survives_a_restart(listener, tmp_path, ending):
    (manifest := tmp_path / "counter.toml").write_text(MANIFEST)
    listener.status = 503
    options = {"subscriber": listener.url, "retry_for": 600, "format": "json", "end_notice": True}

    def first_life():
        with running(manifest, "--store", tmp_path / "store") as node:
            url = node.request("counter:Subscribe", options)[1]["subscription_manager"]
            manager = url.removeprefix(node.url)
            for times in (1, 2):
                node.request("counter:Increment", {"times": times})
            while len(node.get(manager)["backlog"]) < 3:
                pass
            node.stop(ending)
            return manager

    def second_life():
        with running(manifest, "--store", tmp_path / "store") as node:
            assert node.request("counter:Subscribe", options)[1]["fault"] == "DuplicateSubscriber"
            while (state := node.get(manager))["backlog"] or state["taken"] < 4:
                pass

    manager = await asyncio.to_thread(first_life)
    listener.status, listener.posts = 202, asyncio.Queue()
    await asyncio.to_thread(second_life)
    events = [(await listener.next()).json for _ in range(4)]
    assert [(event["body"], event["resync"]) for event in events] == [
        ({"count": 0, "step": 1}, False),
        ({"times": 1}, False),
        ({"times": 2}, False),
        ({"count": 3, "step": 1}, True),
    ]
    assert listener.posts.empty()


@pytest.mark.slow
@pytest.mark.parametrize("when", ["while the node is down", "after its restart"])
async def test_a_stored_subscription_ends_with_its_makers_token(listener, tmp_path, when):
    (manifest := tmp_path / "counter.toml").write_text(MANIFEST)
    access = "--access", tmp_path / "access.json"
    options = {"subscriber": listener.url, "retry_for": 600, "end_notice": True}
    token = dssp_command("token", "new", "guest", *access).stdout.strip()
    headers = {"Authorization": f"Bearer {token}"}

    def revoke_if(now):
        assert when != now or dssp_command("token", "revoke", "guest", *access).returncode == 0

    with running(manifest, "--store", tmp_path / "store", *access) as node:
        assert node.request("counter:Subscribe", options, headers=headers)[0] == 200
        await listener.next()
    revoke_if("while the node is down")
    with running(manifest, "--store", tmp_path / "store", *access):
        revoke_if("after its restart")
        resyncs = 0
        while not (reason := (post := await listener.next()).body.findtext("{*}Reason")):
            resyncs += bool(post.header("Resync"))
    assert (reason, resyncs) == ("revoked", int(when == "after its restart"))
