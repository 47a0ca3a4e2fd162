"""Notifications posted to a plain HTTP listener."""

import asyncio
import json
from datetime import UTC, datetime

import jsonpatch
import pytest

import dssp
import dssp.testing
from dssp.access import Access
from dssp.core.model.call import Call
from dssp.core.model.generic import Drop, InsertEntry, Subscribe
from dssp.transport.subscriptions.messages import Renew
from tests.subscriptions.managers import gone, subscribe
from tests.support.listener import listening
from tests.support.probe import Counter, Increment

NIL = "{http://www.w3.org/2001/XMLSchema-instance}nil"


async def failing(manager):
    """Until a POST has failed, and the manager waits to try again."""
    await manager.until(lambda state: state.error)


async def test_a_notification_says_whose_it_is_and_holds_only_the_changed_fields(bench, listener):
    await bench["shelf"].set(spare={"serial": "1"})
    await subscribe(bench._node, "shelf", subscriber=listener.url)
    await bench["shelf"].set(label="a & b", spare=None)
    first, change = await listener.next(), await listener.next()
    assert first.headers["Content-Type"].startswith("application/soap+xml")
    names = ("Service", "Verb", "Revision", "Resync", "To")
    assert list(map(change.header, names)) == [
        bench.url + "shelf",
        "UPDATE",
        "2",
        None,
        listener.url,
    ]
    assert change.body.tag == first.body.tag == "{urn:example:shelf}ShelfState"
    assert [(field.text, field.get(NIL)) for field in change.body] == [
        ("a & b", None),
        (None, "true"),
    ]


async def test_a_subscriber_can_ask_for_patches_or_for_states(bench, listener):
    async with listening() as states:
        await subscribe(bench._node, "shelf", subscriber=listener.url, content="patch")
        await subscribe(bench._node, "shelf", subscriber=states.url, content="state")
        await bench["shelf"].send(InsertEntry(path="/numbers/-", value="NaN"))
        mirror = {}
        for _ in range(2):
            mirror = jsonpatch.apply_patch(mirror, json.loads((await listener.next()).body[0].text))
            state = await states.next()
        assert mirror == dssp.to_json(await bench["shelf"].get())
        assert (state.header("Verb"), state.body.findtext("{*}Numbers/*")) == ("INSERT", "NaN")


async def test_a_manager_is_a_service_that_the_directory_does_not_list(bench, listener):
    manager = await subscribe(bench._node, subscriber=listener.url, path="/count")
    state = await manager.get()
    assert (state.publisher, state.request.path) == ("counter", "/count")
    assert manager.name not in (await bench["directory"].get()).services
    await manager.send(Drop())
    assert not bench._node.host("counter").feed.subscriptions


async def test_a_batch_leaves_when_it_is_full_or_its_wait_is_over(bench, listener):
    await subscribe(bench._node, subscriber=listener.url, batch=3, batch_wait=5, format="json")
    for _ in range(3):
        await bench["counter"].send(Increment())
    assert [event["revision"] for event in (await listener.next()).json] == [0, 1, 2]
    arrival = asyncio.create_task(listener.next())
    while not arrival.done():
        await bench.advance(1)
    assert [event["revision"] for event in arrival.result().json] == [3]


async def test_a_soap_batch_holds_each_notifications_headers_and_body(bench, listener):
    await subscribe(bench._node, subscriber=listener.url, batch=2, batch_wait=5)
    await bench["counter"].send(Increment())
    items = (await listener.next()).body
    assert [item.findtext("{*}Verb") for item in items] == ["REPLACE", "UPDATE"]
    assert items[1][-1].tag == "{urn:example:counter}Increment"


async def test_a_count_ends_the_subscription_with_a_notice(bench, listener):
    options = {"notification_count": 2, "end_notice": True, "format": "json"}
    manager = await subscribe(bench._node, subscriber=listener.url, **options)
    for _ in range(3):
        await bench["counter"].send(Increment())
    await gone(manager)
    events = [(await listener.next()).json for _ in range(3)]
    assert [event["message"] for event in events] == ["Replace", "Increment", "SubscriptionEnded"]
    assert events[2]["body"] == {
        "subscription_manager": bench.url + manager.name,
        "reason": "count",
    }
    assert listener.posts.empty()


async def test_renewal_moves_the_expiry(bench, listener):
    manager = await subscribe(bench._node, subscriber=listener.url, duration=10, end_notice=True)
    await bench.advance(9)
    renewed = await manager.send(Renew(duration=10))
    assert renewed.expiration.timestamp() == bench.clock.time() + 10
    await bench.advance(9)
    await bench["counter"].send(Increment())
    await bench.advance(2)
    await bench["counter"].send(Increment())
    await gone(manager)
    posts = [await listener.next() for _ in range(3)]
    assert [post.header("Verb") for post in posts] == ["REPLACE", "UPDATE", "DROP"]
    assert posts[2].body.findtext("{*}Reason") == "expired"


@pytest.mark.parametrize("reason", ["dropped", "unsubscribed", "shutdown"])
async def test_the_end_notice_gives_the_reason(listener, reason):
    async with dssp.testing.start(services={"counter": Counter}, serve=True) as bench:
        manager = await subscribe(bench._node, subscriber=listener.url, end_notice=True)
        await listener.next()
        if reason != "shutdown":
            await (manager if reason == "unsubscribed" else bench["counter"]).send(Drop())
    assert (await listener.next()).body.findtext("{*}Reason") == reason
    assert listener.posts.empty()


async def test_mrds_can_say_no_expiry_and_no_count_in_its_own_way(bench, listener):
    never = datetime.min.replace(tzinfo=UTC)
    manager = await subscribe(
        bench._node, subscriber=listener.url, expiration=never, notification_count=0
    )
    assert (await manager.get()).expiration is None
    assert (await listener.next()).header("Verb") == "REPLACE"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"subscriber": "file:///sink"}, "/subscriber: expected an http or https URL"),
        ({"subscriber": "http://me:secret@127.0.0.1/"}, "cannot hold a user name or password"),
        ({"expiration": datetime(2001, 1, 1, tzinfo=UTC)}, "/expiration: this time has already"),
        ({"duration": 1e300}, "/duration: this is too long"),
        ({"path": "/cont"}, "no such field"),
        ({"xpath": "//["}, "not valid"),
    ],
)
async def test_a_bad_subscription_is_refused_and_leaves_nothing(bench, listener, options, words):
    hosts = set(bench._node.hosts)
    with pytest.raises(dssp.InvalidValue, match=words):
        await subscribe(bench._node, **{"subscriber": listener.url, **options})
    assert set(bench._node.hosts) == hosts
    await subscribe(bench._node, subscriber=listener.url)


async def test_a_subscriber_must_be_one_that_the_caller_may_name(bench, listener):
    request = Subscribe(subscriber=listener.url, verify=True)
    with pytest.raises(dssp.Forbidden):
        await bench._node.request("counter", request, Call(Access().identify("127.0.0.2")))
    assert listener.posts.empty()
    await bench._node.request("counter", request, Call(Access().identify("127.0.0.1")))


async def test_a_subscription_ends_when_its_makers_credentials_are_revoked(bench, listener):
    caller = Access().identify("127.0.0.1")
    request = Subscribe(subscriber=listener.url, end_notice=True)
    await bench._node.request("counter", request, Call(caller))
    await listener.next()
    caller.credential.revoke()
    await bench["counter"].send(Increment())
    assert (await listener.next()).body.findtext("{*}Reason") == "revoked"


async def test_the_check_refuses_a_subscriber_that_does_not_accept_it(bench, listener):
    listener.status = 404
    with pytest.raises(dssp.InvalidValue, match=r"failed its check.*404"):
        await subscribe(bench._node, subscriber=listener.url, verify=True)
    listener.status = 200
    await subscribe(bench._node, subscriber=listener.url, verify=True)
    bodies = [(await listener.next()).body.tag.partition("}")[2] for _ in range(3)]
    assert bodies == ["SubscriptionCheck", "SubscriptionCheck", "CounterState"]


async def test_a_notification_follows_no_redirect(bench, listener):
    async with listening() as elsewhere:
        listener.status, listener.reply = 307, {"headers": {"Location": elsewhere.url}}
        manager = await subscribe(bench._node, subscriber=listener.url)
        await failing(manager)
        assert "HTTP 307" in (await manager.get()).error
        assert elsewhere.posts.empty()


async def test_a_lost_notification_is_made_good_by_a_marked_resync(bench, listener):
    listener.status = 503
    manager = await subscribe(bench._node, subscriber=listener.url)
    await failing(manager)
    await listener.next()
    listener.status = 202
    await bench["counter"].send(Increment(times=5))
    await bench.advance(1)
    post = await listener.next()
    assert (post.header("Resync"), post.body.findtext("{*}Count")) == ("true", "5")


async def test_a_stalled_subscriber_holds_up_nobody(bench, listener):
    async with listening() as stalled:
        stalled.open.clear()
        await subscribe(bench._node, subscriber=stalled.url)
        await subscribe(bench._node, subscriber=listener.url)
        await bench["counter"].send(Increment())
        assert [(await listener.next()).header("Revision") for _ in range(2)] == ["0", "1"]


async def test_a_subscriber_leaves_by_answering_410(bench, listener):
    listener.status = 410
    await gone(await subscribe(bench._node, subscriber=listener.url))
    assert listener.posts.qsize() == 1


async def test_a_subscriber_that_keeps_failing_is_given_up(bench, listener):
    listener.status = 500
    manager = await subscribe(bench._node, subscriber=listener.url)
    await failing(manager)
    await bench.advance(61)
    await gone(manager)
    assert not bench._node.host("counter").feed.subscriptions


@pytest.mark.parametrize(
    ("content", "bodies"), [("request", [1, 1, 1]), ("patch", [0, 0, 0]), ("mirror", [0, 1, 0])]
)
async def test_content_chooses_which_json_notifications_have_a_body(
    bench, listener, content, bodies
):
    await subscribe(bench._node, subscriber=listener.url, format="json", content=content)
    await bench["counter"].send(Increment())
    await bench["counter"].set(step=2)
    assert ["body" in (await listener.next()).json for _ in bodies] == bodies


async def test_a_batch_that_is_refused_as_too_large_comes_again_in_smaller_ones(bench, listener):
    listener.status = 413
    listener.open.clear()
    options = {"subscriber": listener.url, "format": "json", "batch": 4, "batch_wait": 60}
    await subscribe(bench._node, **options)
    for _ in range(3):
        await bench["counter"].send(Increment())
    assert len((await listener.next()).json) == 4
    listener.status = 202
    listener.open.set()
    events = []
    while len(events) < 4:
        events += (batch := (await listener.next()).json)
        assert len(batch) < 4
        await bench.advance(60)
    assert [(event["revision"], event["resync"]) for event in events] == [
        (n, False) for n in range(4)
    ]
