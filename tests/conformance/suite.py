"""DSSP/1.0, section by section. Each transport's test file subclasses `Conformance`.

A subclass gives the fixture `driver` (see drivers.py). It may also override `bench`, which is a
served node running `SERVICES`.
"""

from urllib.parse import urlsplit

import jsonpatch
import pytest

import dssp
import dssp.testing
from dssp.core.model.verbs import NOTIFY
from dssp.testing import use
from tests.support.listener import listening
from tests.support.probe import Counter, CounterState, Increment, Shelf


class Relay(dssp.Service[CounterState]):
    """Passes each increment on to its partner."""

    contract = "urn:example:relay"
    target: dssp.Partner[Counter]

    @dssp.on
    async def increment(self, request: Increment) -> None:
        await self.target.send(request)


class Constant(dssp.State):
    value: int = 42


class Sealed(dssp.Service[Constant]):
    contract = "urn:example:sealed"


SERVICES = {
    "counter": use(Counter, aliases=["tally"]),
    "spare": use(Counter, state={"count": 5, "step": 3}),
    "relay": use(Relay, partners={"target": "counter"}),
    "shelf": use(Shelf, state={"parts": {"a": {"serial": "A1", "mass": 1.0}}}),
    "sealed": Sealed,
}
PART = {"serial": "B2", "batch": "", "mass": 2.5}
WRITES = {
    "INSERT": ("InsertEntry", {"path": "/parts/b", "value": PART}),
    "UPDATE": ("UpdateEntry", {"path": "/parts/a/mass", "value": 3.0}),
    "UPSERT": ("UpsertEntry", {"path": "/parts/b", "value": PART}),
    "DELETE": ("DeleteEntry", {"path": "/parts/a"}),
    "REPLACE": ("Replace", {"label": "new"}),
}


def name_in(url):
    return urlsplit(url).path.strip("/")


async def fault_of(request):
    """A fault in the specification's notation."""
    with pytest.raises(dssp.Fault) as caught:
        await request
    return f"{caught.value.code}/{caught.value.subcode}"


class Conformance:
    @pytest.fixture
    async def bench(self):
        async with dssp.testing.start(services=SERVICES, real_time=True, serve=True) as bench:
            yield bench

    @pytest.fixture
    async def listener(self):
        async with listening() as listener:
            yield listener

    async def test_lookup_gives_identity_contract_and_partners(self, driver):
        """DSSP 2.1, 2.3, 2.4, 3.3"""
        info = await driver.call("relay", "Lookup")
        assert name_in(info["service"]) == "relay"
        assert info["contract"] == "urn:example:relay"
        assert {role: name_in(url) for role, url in info["partners"].items()} == {
            "target": "counter"
        }

    async def test_an_alias_shares_its_services_state(self, driver):
        """DSSP 2.4"""
        await driver.call("tally", "Increment")
        assert (await driver.call("counter", "Get"))["count"] == 1
        assert list(map(name_in, (await driver.call("counter", "Lookup"))["aliases"])) == ["tally"]

    async def test_every_service_answers_lookup(self, driver):
        """DSSP 5, 5.7"""
        listed = (await driver.call("directory", "Get"))["services"]
        for name in (*SERVICES, "directory", "constructor", "estop"):
            assert (await driver.call(name, "Lookup"))["contract"] == listed[name]["contract"]

    async def test_create_starts_a_service_of_a_contract(self, driver):
        """DSSP 3.1, 5.2"""
        created = await driver.call("constructor", "Create", {"contract": Counter.contract})
        name = name_in(created["service"])
        assert await driver.call(name, "Get") == {"count": 0, "step": 1}
        assert (await driver.call(name, "Lookup"))["contract"] == Counter.contract

    async def test_create_takes_the_new_services_partners(self, driver):
        """DSSP 3.1, figure 2"""
        spare = (await driver.call("spare", "Lookup"))["service"]
        request = {"contract": Relay.contract, "service": "new", "partners": {"target": spare}}
        await driver.call("constructor", "Create", request)
        await driver.call("new", "Increment")
        assert (await driver.call("spare", "Get"))["count"] == 8

    async def test_create_takes_its_initial_state_from_a_partner(self, driver):
        """DSSP 3.1, figure 3"""
        partners = {"StateService": "spare"}
        request = {"contract": Counter.contract, "service": "new", "partners": partners}
        await driver.call("constructor", "Create", request)
        assert await driver.call("new", "Get") == {"count": 5, "step": 3}

    async def test_a_created_service_can_be_initialised_by_replace(self, driver):
        """DSSP 3.1, figure 4"""
        await driver.call("constructor", "Create", {"contract": Shelf.contract, "service": "new"})
        state = await driver.call("shelf", "Get")
        await driver.call("new", "Replace", state)
        assert await driver.call("new", "Get") == state

    async def test_create_of_an_unknown_contract_is_a_fault(self, driver):
        """DSSP 5.2"""
        request = driver.call("constructor", "Create", {"contract": "urn:example:nothing"})
        assert await fault_of(request) == "Sender/UnknownContract"

    async def test_the_directory_shows_services_come_and_go(self, driver):
        """DSSP 3.1, 3.2, 3.6"""
        async with driver.watch("directory") as receive:
            mirror = jsonpatch.apply_patch({}, (await receive()).patch)
            await driver.call(
                "constructor", "Create", {"contract": Sealed.contract, "service": "n"}
            )
            while "n" not in mirror["services"]:
                mirror = jsonpatch.apply_patch(mirror, (await receive()).patch)
            assert mirror["services"]["n"]["contract"] == Sealed.contract
            await driver.call("n", "Drop")
            while "n" in mirror["services"]:
                mirror = jsonpatch.apply_patch(mirror, (await receive()).patch)

    async def test_a_dropped_service_receives_no_more_messages(self, driver):
        """DSSP 3.2, 5.4"""
        await driver.call("spare", "Drop")
        for operation in ("Lookup", "Get", "Increment", "Drop"):
            assert await fault_of(driver.call("spare", operation)) == "Sender/OperationFailed"

    async def test_the_drop_response_is_the_services_final_message(self, driver, listener):
        """DSSP 3.2"""
        listener.open.clear()
        await driver.call("spare", "Subscribe", {"subscriber": listener.url})
        for _ in range(3):
            await driver.call("spare", "Increment")
        listener.open.set()
        await driver.call("spare", "Drop")
        assert listener.posts.qsize() == 4

    async def test_get_gives_the_whole_state(self, driver):
        """DSSP 3.4, 5.5"""
        assert await driver.call("spare", "Get") == {"count": 5, "step": 3}

    async def test_query_gives_what_matches(self, driver):
        """DSSP 3.4, 5.8"""
        assert await driver.call("shelf", "Select", {"path": "/parts/a/serial"}) == ["A1"]
        assert await driver.call("spare", "Select", {"xpath": "//Count"}) == [5]
        assert await driver.call("counter", "IsEven") is True

    @pytest.mark.parametrize("query", [{"path": "/parts/z"}, {"xpath": "//Nothing"}])
    async def test_a_query_with_no_match_succeeds(self, driver, query):
        """DSSP 3.6"""
        assert await driver.call("shelf", "Select", query) == []

    async def test_insert_adds_and_delete_removes(self, driver):
        """DSSP 3.5.1, 3.5.2, 5.3, 5.6"""
        before = await driver.call("shelf", "Get")
        await driver.call("shelf", "InsertEntry", {"path": "/parts/b", "value": PART})
        assert await driver.call("shelf", "Get") == before | {
            "parts": before["parts"] | {"b": PART}
        }
        await driver.call("shelf", "DeleteEntry", {"path": "/parts/b"})
        assert await driver.call("shelf", "Get") == before

    async def test_update_changes_only_the_part_that_it_names(self, driver):
        """DSSP 3.5.3, 5.12"""
        before = await driver.call("shelf", "Get")
        await driver.call("shelf", "Update", {"label": "top"})
        assert await driver.call("shelf", "Get") == before | {"label": "top"}

    async def test_update_succeeds_as_a_whole_or_not_at_all(self, driver):
        """DSSP 3.5.3"""
        before = await driver.call("shelf", "Get")
        operations = [
            {"op": "remove", "path": "/parts/a"},
            {"op": "add", "path": "/parts/a", "value": {"mass": -1}},
        ]
        request = driver.call("shelf", "Patch", {"operations": operations})
        assert await fault_of(request) == "Sender/OperationFailed"
        assert await driver.call("shelf", "Get") == before

    async def test_upsert_inserts_and_then_updates(self, driver):
        """DSSP 3.5.3, 5.13"""
        for part in (PART, PART | {"mass": 9.0}):
            await driver.call("shelf", "UpsertEntry", {"path": "/parts/b", "value": part})
            assert (await driver.call("shelf", "Get"))["parts"]["b"] == part

    async def test_replace_sets_the_whole_state_and_is_idempotent(self, driver):
        """DSSP 3.5.3, 5.1, 5.9"""
        state = await driver.call("shelf", "Get") | {"label": "x", "parts": {"b": PART}}
        for _ in range(2):
            await driver.call("shelf", "Replace", state)
            assert await driver.call("shelf", "Get") == state

    @pytest.mark.parametrize(
        ("section", "operation", "body", "subcode"),
        [
            ("5.3", "DeleteEntry", {"path": "/parts/z"}, "UnknownEntry"),
            ("5.6", "InsertEntry", {"path": "/parts/a", "value": PART}, "DuplicateEntry"),
            ("5.6", "InsertEntry", {"path": "/parts/c", "value": PART}, "DuplicateEntry"),
            ("5.12", "UpdateEntry", {"path": "/parts/z", "value": {}}, "UnknownEntry"),
            ("5.12", "Update", {"parts": {"b": PART, "c": PART}}, "DuplicateEntry"),
            ("5.13", "UpsertEntry", {"path": "/parts/c", "value": PART}, "DuplicateEntry"),
            ("4.2.1", "Update", {"fixed": 8}, "OperationFailed"),
        ],
    )
    async def test_a_write_that_cannot_be_made_names_its_fault(
        self, driver, section, operation, body, subcode
    ):
        """DSSP 4.2.1, 5.3, 5.6, 5.12, 5.13"""
        await driver.call("shelf", "InsertEntry", {"path": "/parts/b", "value": PART})
        before = await driver.call("shelf", "Get")
        assert await fault_of(driver.call("shelf", operation, body)) == f"Sender/{subcode}"
        assert await driver.call("shelf", "Get") == before

    async def test_submit_computes_a_reply(self, driver):
        """DSSP 5.11"""
        assert await driver.call("counter", "Add", {"terms": [1.5, 2.0]}) == {"total": 3.5}

    async def test_a_failure_in_the_service_is_a_receiver_fault(self, driver):
        """DSSP 4.2, 4.2.1"""
        assert await fault_of(driver.call("counter", "Explode")) == "Receiver/OperationFailed"
        assert (await driver.call("counter", "Get"))["count"] == 0

    async def test_a_verb_that_the_service_lacks_is_a_fault(self, driver):
        """DSSP 4.2.1, 5"""
        insert = driver.call("sealed", "InsertEntry", {"path": "/value", "value": 1})
        assert await fault_of(insert) == "Sender/ActionNotSupported"
        create = driver.call("sealed", "Create", {"contract": Counter.contract})
        assert await fault_of(create) == "Sender/ActionNotSupported"

    async def test_a_message_that_the_service_lacks_is_a_fault(self, driver):
        """DSSP 4.2.1"""
        assert await fault_of(driver.call("shelf", "Increment")) == "Sender/MessageNotSupported"

    async def test_a_node_past_its_limits_says_so(self, bench, driver):
        """DSSP 4.2.1"""
        node = bench._node
        node.env.limits = dssp.replace(node.limits, services=len(node.hosts))
        request = driver.call("constructor", "Create", {"contract": Counter.contract})
        assert await fault_of(request) == "Receiver/InsufficientResources"

    @pytest.mark.parametrize("verb", WRITES)
    async def test_a_subscriber_catches_up_and_then_hears_each_write(self, driver, verb):
        """DSSP 3.6, and "Generates Event" in 5.3, 5.6, 5.9, 5.12, 5.13"""
        async with driver.watch("shelf") as receive:
            first = await receive()
            mirror = jsonpatch.apply_patch({}, first.patch)
            assert (first.verb, mirror) == ("REPLACE", await driver.call("shelf", "Get"))
            await driver.call("shelf", *WRITES[verb])
            change = await receive()
            assert (change.verb, change.revision) == (verb, first.revision + 1)
            assert jsonpatch.apply_patch(mirror, change.patch) == await driver.call("shelf", "Get")

    async def test_reads_submits_and_failures_generate_no_event(self, driver):
        """DSSP 5.1, 5.5, 5.7, 5.8, 5.11"""
        async with driver.watch("counter") as receive:
            first = await receive()
            for operation in ("Get", "Lookup", "IsEven", "Add"):
                await driver.call("counter", operation)
            await fault_of(driver.call("counter", "Explode"))
            await driver.call("counter", "Increment")
            change = await receive()
            assert change.revision == first.revision + 1
            assert change.patch == [{"op": "replace", "path": "/count", "value": 1}]

    async def test_a_filtered_subscription_hears_only_what_matches(self, driver):
        """DSSP 3.6"""
        async with driver.watch("counter", xpath="//Count > 2") as receive:
            await receive()
            for _ in range(3):
                await driver.call("counter", "Increment")
            assert (await receive()).patch == [{"op": "replace", "path": "/count", "value": 3}]

    async def test_a_notification_is_the_request_under_the_notify_action(self, driver, listener):
        """DSSP 3.6, 6"""
        await driver.call("counter", "Subscribe", {"subscriber": listener.url})
        await driver.call("counter", "Increment", {"times": 4})
        first, second = await listener.next(), await listener.next()
        assert first.header("Action") == second.header("Action") == NOTIFY
        assert (first.header("Verb"), first.body.findtext("{*}Count")) == ("REPLACE", "0")
        assert (second.header("Verb"), second.body.findtext("{*}Times")) == ("UPDATE", "4")
        assert second.body.tag == "{urn:example:counter}Increment"

    async def test_a_sink_subscribes_once_until_its_manager_is_dropped(self, driver, listener):
        """DSSP 5.10"""
        request = {"subscriber": listener.url}
        manager = name_in(
            (await driver.call("counter", "Subscribe", request))["subscription_manager"]
        )
        again = driver.call("counter", "Subscribe", request)
        assert await fault_of(again) == "Sender/DuplicateSubscriber"
        assert (await driver.call(manager, "Get"))["subscriber"] == listener.url
        await driver.call(manager, "Drop")
        assert (await driver.call("counter", "Subscribe", request))["subscriber"] == listener.url
