import pytest

import dssp
from dssp.core.events.mirror import Mirror
from dssp.core.events.subscription import Subscription
from dssp.core.model.clock import Clock
from dssp.core.model.generic import WatchOptions
from dssp.core.model.shapes import JSON
from dssp.testing import start
from tests.support.probe import Counter, Increment, Shelf


@pytest.fixture
async def bench():
    async with start(services={"counter": Counter, "shelf": Shelf}) as bench:
        yield bench


async def drained(bench, name, events):
    await bench[name].call("Drop")
    return [event async for event in events]


async def test_a_subscriber_gets_the_whole_state_and_then_each_request(bench):
    await bench["counter"].send(Increment())
    events = bench["counter"].watch()
    await bench["counter"].send(Increment(times=2))
    first, second = await drained(bench, "counter", events)
    assert (first.verb, first.revision, first.resync, first.state.count) == ("REPLACE", 1, False, 1)
    assert (second.verb, second.revision, second.body) == ("UPDATE", 2, Increment(times=2))
    assert second.patch == [{"op": "replace", "path": "/count", "value": 3}]
    assert events.ended == "dropped"


async def test_a_stalled_subscriber_gets_a_marked_resync_and_slows_nobody(bench):
    stalled, prompt = bench["counter"].watch(), bench["counter"].watch()
    await anext(stalled), await anext(prompt)
    for revision in range(1, 1101):
        await bench["counter"].send(Increment())
        assert (await anext(prompt)).revision == revision
    (event,) = await drained(bench, "counter", stalled)
    assert (event.resync, event.verb, event.state.count) == (True, "REPLACE", 1100)


def megabyte(number):
    return str(number).rjust(2**20)


@pytest.mark.slow
@pytest.mark.parametrize("filters", [{}, {"path": "/label"}])
async def test_a_few_large_events_overflow_a_queue_as_many_small_ones_do(bench, filters):
    stalled = bench["shelf"].watch(**filters)
    await anext(stalled)
    for number in range(40):
        await bench["shelf"].set(label=megabyte(number), reading=number + 1)
    events = await drained(bench, "shelf", stalled)
    assert [(event.resync, int(event.state.label)) for event in events] == [(True, 39)]


@pytest.mark.slow
async def test_only_the_bytes_that_still_wait_count_against_a_queue(bench):
    events = bench["shelf"].watch()
    await anext(events)
    for number in range(40):
        await bench["shelf"].set(label=megabyte(number))
    assert (await anext(events)).resync
    for _ in range(10):
        for number in range(4):
            await bench["shelf"].set(label=megabyte(number))
        for _ in range(4):
            assert not (await anext(events)).resync


def whole(revision, count):
    patch = [{"op": "replace", "path": "", "value": {"count": count}}]
    return {"revision": revision, "patch": patch}


def counted(revision):
    patch = [{"op": "replace", "path": "/count", "value": revision}]
    return {"revision": revision, "verb": "UPDATE", "message": "Update", "patch": patch}


@pytest.mark.parametrize(("epoch", "revision"), [("a", 7), ("a", 500), ("b", 6), ("b", 1)])
async def test_a_mirror_takes_no_event_across_a_gap_and_then_marks_a_resync(epoch, revision):
    mirror = Mirror("counter", JSON, Clock())
    mirror.receive(whole(4, 4), "a")
    subscription = Subscription(mirror).start()
    assert mirror.receive(counted(5), "a")
    assert not mirror.receive(counted(revision), epoch)
    mirror.receive(whole(revision, revision), epoch)
    seen = [(event.state["count"], event.resync) for event in iter(subscription.take, None)]
    assert seen == [(4, False), (5, False), (revision, True)]


async def test_a_resumed_subscriber_gets_what_it_missed_or_a_resync(bench):
    since = (await anext(bench["counter"].watch())).id

    def resumed(since):
        subscription = bench._node.subscribe("counter", WatchOptions(since=since))
        return [(event.state.count, event.resync) for event in iter(subscription.take, None)]

    for _ in range(3):
        await bench["counter"].send(Increment())
    assert resumed(since) == [(1, False), (2, False), (3, False)]
    assert resumed("another-1") == resumed("nonsense") == [(3, True)]
    for _ in range(300):
        await bench["counter"].send(Increment())
    assert resumed(since) == [(303, True)]


async def test_a_watch_that_is_let_go_unsubscribes(bench):
    async for _ in bench["counter"].watch():
        break
    assert not bench._node.hosts["counter"].feed.subscriptions


async def test_filters_choose_by_path_message_and_kind(bench):
    shelf = bench["shelf"]
    watches = [
        shelf.watch(path="/label"),
        shelf.watch(messages=["UpdateEntry"]),
        shelf.watch(kinds=["created", "deleted"]),
    ]
    await shelf.call("InsertEntry", {"path": "/parts/a", "value": {}})
    await shelf.set(label="x", reading=1)
    await shelf.call("UpdateEntry", {"path": "/parts/a/mass", "value": 2})
    await shelf.call("DeleteEntry", {"path": "/parts/a"})
    await shelf.call("Drop")
    seen = [[[s["path"] for s in event.patch] async for event in watch][1:] for watch in watches]
    assert seen == [[["/label"]], [["/parts/a/mass"]], [["/parts/a"], ["/parts/a"]]]


async def test_a_filter_on_a_field_that_cannot_exist_is_refused(bench):
    with pytest.raises(dssp.InvalidValue, match="/cuont"):
        bench["counter"].watch(path="/cuont")


async def test_an_xpath_condition_passes_changes_while_it_holds(bench):
    events = bench["shelf"].watch(xpath="//Reading[. > 5]")
    await bench["shelf"].set(label="skipped")
    await bench["shelf"].set(reading=6)
    await bench["shelf"].set(reading=2)
    _, event = await drained(bench, "shelf", events)
    assert {step["path"] for step in event.patch} == {"/label", "/reading"}


async def test_a_deadband_measures_from_the_last_value_delivered(bench):
    events = bench["shelf"].watch(path="/reading", deadband=1)
    for reading in (0.4, 0.8, 1.2, 1.6, 0.1, float("nan")):
        await bench["shelf"].set(reading=reading)
    readings = [dssp.to_json(e.state.reading) for e in await drained(bench, "shelf", events)]
    assert readings == [0.0, 1.2, 0.1, "NaN"]


async def test_a_rate_limit_always_delivers_the_last_value(bench):
    events = bench["counter"].watch(min_interval=1)
    await anext(events)
    await bench["counter"].set(step=2)
    for _ in range(2000):
        await bench["counter"].send(Increment())
    event = await bench.run(anext(events))
    assert (bench.clock.now(), event.resync, event.body) == (1, False, {"count": 4000, "step": 2})


async def test_a_subscription_ends_by_count_or_by_time(bench):
    counted, timed = bench["counter"].watch(count=2), bench["counter"].watch(duration=2.5)
    for _ in range(5):
        await bench.advance(1)
        await bench["counter"].send(Increment())
    assert ([e.revision async for e in counted], counted.ended) == ([0, 1], "count")
    assert ([e.revision async for e in timed], timed.ended) == ([0, 1, 2], "expired")


class Shout(dssp.Notice):
    text: str


async def test_large_notices_overflow_a_queue_too(bench):
    stalled = bench["shelf"].watch()
    await anext(stalled)
    for number in range(40):
        bench["shelf"].local.announce(Shout(text=megabyte(number)))
    assert [event.resync for event in await drained(bench, "shelf", stalled)] == [True]


async def test_the_large_events_of_a_remote_service_overflow_a_queue_too():
    mirror = Mirror("shelf", JSON, Clock())
    mirror.receive(whole(0, ""), "a")
    stalled = Subscription(mirror).start()
    for revision in range(1, 41):
        event = counted(revision)
        event["patch"][0]["value"] = megabyte(revision)
        assert mirror.receive(event, "a")
    assert [event.resync for event in iter(stalled.take, None)] == [True]


async def test_a_batch_is_one_event_that_passes_a_filter_on_any_of_its_messages(bench):
    since = (await anext(bench["shelf"].watch())).id
    live = [bench["shelf"].watch(messages=[name]) for name in ("InsertEntry", "DeleteEntry")]
    insert = {"service": "shelf", "message": "InsertEntry"}
    requests = [
        insert | {"body": {"path": f"/parts/{key}", "value": {"serial": key}}} for key in "ab"
    ]
    requests.append({"service": "shelf", "message": "Update", "body": {"label": "x"}})
    await bench["batch"].call("Apply", {"requests": requests})
    resumed = bench._node.subscribe("shelf", WatchOptions(messages=("Update",), since=since))
    (_, event), (_,) = await drained(bench, "shelf", live[0]), [each async for each in live[1]]
    assert (event.message, event.messages) == ("Patch", ("InsertEntry", "Update"))
    assert [step["path"] for step in event.patch] == ["/parts/a", "/parts/b", "/label"]
    assert resumed.take().document() == event.document()
