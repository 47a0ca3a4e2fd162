"""Long polling, for a client that cannot be reached."""

import asyncio

import pytest

import dssp
from dssp.core.model.generic import Drop
from dssp.transport.subscriptions.messages import Collect
from tests.subscriptions.managers import gone, subscribe
from tests.support.probe import Increment


def revisions(collected):
    return [event["revision"] for event in collected.events]


@pytest.mark.parametrize("retry_for", [0, 600])
async def test_collect_waits_for_the_next_change(bench, retry_for):
    manager = await subscribe(bench._node, retry_for=retry_for)
    assert revisions(await manager.send(Collect())) == [0]
    assert revisions(await manager.send(Collect(wait=0))) == []
    waiting = asyncio.create_task(manager.send(Collect(wait=300)))
    await bench.advance(0)
    await bench["counter"].send(Increment(times=2))
    (event,) = (await waiting).events
    assert (event["message"], event["body"]) == ("Increment", {"times": 2})
    assert event["id"] == bench._node.host("counter").feed.id


async def test_a_reply_that_was_lost_comes_again(bench):
    manager = await subscribe(bench._node)
    for _ in range(2):
        await bench["counter"].send(Increment())
    lost = await manager.send(Collect(after=0, limit=2))
    assert await manager.send(Collect(after=0, limit=2)) == lost
    assert revisions(await manager.send(Collect(after=lost.cursor))) == [2]
    with pytest.raises(dssp.InvalidValue, match="/after"):
        await manager.send(Collect(after=99))


async def test_the_last_changes_and_the_reason_can_be_collected_after_the_end(bench):
    manager = await subscribe(bench._node)
    await bench["counter"].send(Increment())
    await bench["counter"].send(Drop())
    first, last = [await manager.send(Collect(limit=1)) for _ in range(2)]
    assert (first.ended, revisions(last), last.ended) == (None, [1], "dropped")


async def test_a_waiting_collect_ends_when_its_manager_is_dropped(bench):
    manager = await subscribe(bench._node)
    await manager.send(Collect())
    waiting = asyncio.create_task(manager.send(Collect(wait=300)))
    await bench.advance(0)
    await manager.send(Drop())
    with pytest.raises(dssp.ServiceFailed, match="stopped"):
        await waiting


async def test_a_subscription_that_nobody_collects_from_ends_unless_it_has_an_expiry(bench):
    plain, lasting = await subscribe(bench._node), await subscribe(bench._node, duration=3600)
    await bench.advance(200)
    await plain.send(Collect())
    await bench.advance(200)
    assert plain.reachable
    await bench.advance(101)
    await gone(plain)
    assert revisions(await lasting.send(Collect())) == [0]
    await bench.advance(4000)
    await gone(lasting)


async def test_a_posting_subscription_cannot_be_collected(bench, listener):
    manager = await subscribe(bench._node, subscriber=listener.url)
    with pytest.raises(dssp.Refused, match="posts to its subscriber"):
        await manager.send(Collect())
