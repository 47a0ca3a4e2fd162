"""A partner given by URL, on a second node."""

import asyncio
import contextlib
import math

import pytest
import trustme

import dssp
import dssp.testing
from dssp.access import Access, Tls, UrlPolicy
from dssp.contracts import Motor, SetMotorPower
from dssp.core.model.generic import Create, Drop, InsertEntry, Select, Subscribe
from dssp.core.service.contract import service_type
from dssp.core.service.spec import Spec
from dssp.system import start_node
from dssp.testing import use
from dssp.transport.http.server import serve
from tests.support.listener import listening
from tests.support.probe import (
    Add,
    Counter,
    CounterState,
    Increment,
    IsEven,
    Part,
    RecordingMotor,
    Shelf,
    Sum,
)
from tests.support.soap import envelope


class Pass(dssp.Update):
    to: list[str]


class Passer(dssp.Service):
    contract = "urn:example:passer"

    @dssp.on
    async def pass_on(self, request: Pass) -> None:
        if request.to:
            await self.find(request.to[0], Passer).send(Pass(to=request.to[1:]))


class Shadow(dssp.Service[CounterState]):
    source: dssp.Partner[Counter]

    async def run(self):
        async for event in self.source.watch():
            self.change(count=event.state.count)


SERVICES = {"counter": Counter, "shelf": Shelf, "motor": RecordingMotor, "passer": Passer}


@contextlib.asynccontextmanager
async def serving(port=0, **options):
    node = await start_node()
    server = await serve(node, host="127.0.0.1", port=port, **options)
    try:
        await node.start(Spec(name, cls) for name, cls in SERVICES.items())
        yield node
    finally:
        await node.stop()
        await server.close()


def port_of(node):
    return int(node.url.strip("/").rpartition(":")[2])


@pytest.fixture
async def far():
    async with serving() as node:
        yield node


@pytest.fixture
async def near():
    async with dssp.testing.start(services={"passer": Passer}, real_time=True, serve=True) as bench:
        yield bench


def at(bench, url, contract=None):
    return bench._node.partner(url, contract and service_type(contract))


async def test_messages_and_replies_keep_their_types(near, far):
    counter = at(near, far.url + "counter", Counter)
    await counter.set(step=2)
    assert await counter.send(Increment(times=2)) is None
    assert await counter.get() == CounterState(count=4, step=2)
    assert await counter.send(Add(terms=(1, 2))) == Sum(total=3.0)
    assert await counter.send(IsEven()) is True
    assert await counter.send(Select(xpath="//Count")) == (4,)
    assert await counter.lookup() == far.host("counter").info()
    created = await at(near, far.url + "constructor").send(Create(contract="document", service="d"))
    assert created.service == far.url + "d"


async def test_a_state_arrives_exactly(near, far):
    shelf = at(near, far.url + "shelf", Shelf)
    await shelf.set(label=" <a>\r\n", reading=math.inf, blob=b"\0", notes={"a": [None]})
    await shelf.send(InsertEntry(path="/parts/ a", value={"serial": "1"}))
    assert await shelf.get() == far.host("shelf").feed.state
    assert (await shelf.get()).parts == {" a": Part(serial="1")}


async def test_a_partner_of_no_known_type_works_in_json(near, far):
    counter = at(near, far.url + "counter")
    await counter.send(Increment())
    assert await counter.call("Add", {"terms": [4]}) == {"total": 4.0}
    assert await counter.get() == {"count": 1, "step": 1}


@pytest.mark.parametrize("fields", [{"mass": 1}, {"spare": {"mass": -1}}, {"fixed": 1}])
async def test_a_fault_is_the_same_as_a_local_one(near, far, fields):
    faults = []
    for shelf in (at(near, far.url + "shelf", Shelf), far.partner("shelf")):
        with pytest.raises(dssp.InvalidValue) as caught:
            await shelf.set(**fields)
        faults.append(caught.value.to_json())
    assert faults[0] == faults[1]


async def test_a_partner_of_another_contract_is_refused(near, far):
    shelf = at(near, far.url + "shelf", Counter)
    for request in (shelf.get, shelf.watch().__anext__):
        with pytest.raises(dssp.InvalidValue, match="is a urn:example:shelf, not a urn:example:co"):
            await request()


async def test_a_lease_travels_with_commands(near, far):
    motor = at(near, far.url + "motor", Motor)
    async with motor.lease(duration=600) as mine:
        await mine.send(SetMotorPower(target_power=0.5))
        with pytest.raises(dssp.Refused):
            await motor.send(SetMotorPower(target_power=1))
    outputs = far.host("motor").service.outputs
    assert 0.5 in outputs
    assert 1 not in outputs


async def test_a_cycle_across_nodes_fails_at_once(near, far):
    with pytest.raises(dssp.Fault, match=r"passer.*passer") as caught:
        await near["passer"].send(Pass(to=[far.url + "passer", near.url + "passer"]))
    assert not isinstance(caught.value, dssp.Unreachable)


async def test_a_watch_begins_before_the_next_request_and_ends_with_a_drop(near, far):
    counter = at(near, far.url + "counter", Counter)
    events = counter.watch()
    for times in range(1, 4):
        await counter.send(Increment(times=times))
    await counter.send(Drop())
    seen = [event async for event in events]
    assert [(event.revision, event.state.count) for event in seen] == [
        (0, 0),
        (1, 1),
        (2, 3),
        (3, 6),
    ]
    assert (seen[2].body, events.ended) == (Increment(times=2), "dropped")


async def test_a_closed_watch_leaves_no_subscription(near, far):
    await at(near, far.url + "counter", Counter).until(lambda state: True)
    gone = asyncio.Event()
    subscriptions = far.host("counter").feed.subscriptions
    for subscription in subscriptions:
        subscription.on_end.append(gone.set)
    if subscriptions:
        await gone.wait()
    assert far.outside_subscriptions == 0


async def test_a_watch_that_falls_behind_gets_a_marked_resync(near, far):
    far.host("counter").feed.queue_length = 4
    events = at(near, far.url + "counter", Counter).watch()
    await anext(events)
    local = far.partner("counter")
    for _ in range(20):  # none of these lets the loop run
        await local.send(Increment())
    event = await anext(events)
    assert (event.resync, event.state.count) == (True, 20)


@pytest.mark.slow
async def test_a_watch_that_loses_its_subscription_resumes_with_no_gap(near, far):
    events = at(near, far.url + "counter", Counter).watch()
    await anext(events)
    (manager,) = (name for name in far.hosts if name.startswith("subscriptions/"))
    await far.drop(manager)
    await far.request("counter", Increment())
    event = await anext(events)
    assert (event.resync, event.message, event.revision) == (False, "Increment", 1)


async def test_a_watch_outlives_a_restart_of_the_other_node(near):
    async with serving() as far:
        counter = at(near, far.url + "counter", Counter)
        await counter.send(Increment(times=7))
        events = counter.watch()
        assert (await anext(events)).state.count == 7
    with pytest.raises(dssp.Unreachable):
        await counter.get()
    assert not counter.reachable
    async with serving(port_of(far)):
        event = await anext(events)
        assert (event.resync, event.state.count, counter.reachable) == (True, 0, True)
        await counter.send(Increment())
        assert (await anext(events)).state.count == 1


async def test_a_service_starts_before_its_partners_node_does(monkeypatch):
    monkeypatch.setattr("dssp.transport.soap.endpoint._START_WAIT", 0.05)
    async with serving() as far:
        services = {"shadow": use(Shadow, partners={"source": far.url + "counter"})}
    async with (
        dssp.testing.start(services=services, real_time=True, serve=True) as bench,
        serving(port_of(far)) as far,
    ):
        await far.request("counter", Increment(times=3))
        assert (await bench["shadow"].until(lambda state: state.count)).count == 3


async def test_a_failed_call_says_whether_it_may_have_been_applied(near):
    async with listening() as silent:
        silent.open.clear()
        partner = at(near, silent.url)
        with pytest.raises(dssp.Unreachable) as caught:
            await partner.send(Increment(), timeout=0.05)
        assert not caught.value.maybe_applied, "it was asked for its time, and got no write"
        assert "Lookup" in (await silent.next()).body.tag and silent.posts.empty()
        silent.open.set()
        with pytest.raises(dssp.Unreachable, match="no SOAP"):
            await partner.lookup()
        silent.open.clear()
        with pytest.raises(dssp.Unreachable, match=r"within 0\.05 s") as caught:
            await partner.send(Increment(), timeout=0.05)
        assert caught.value.maybe_applied
    with pytest.raises(dssp.Unreachable, match="nothing is listening") as caught:
        await at(near, silent.url + "2").send(Increment())
    assert not caught.value.maybe_applied


async def test_a_partner_is_not_followed_through_a_redirect(near, far):
    async with listening() as moved:
        moved.status, moved.reply = 307, {"headers": {"Location": far.url + "counter"}}
        with pytest.raises(dssp.Unreachable, match="redirects are not followed"):
            await at(near, moved.url).send(Increment())
    assert far.host("counter").feed.state.count == 0


async def test_a_fault_from_another_implementation_is_understood(near):
    code = "<s:Value>s:Sender</s:Value><s:Subcode><s:Value>d:UnknownEntry</s:Value></s:Subcode>"
    fault = f"<s:Fault><s:Code>{code}</s:Code><s:Reason><s:Text>no</s:Text></s:Reason></s:Fault>"
    async with listening() as foreign:
        foreign.status, foreign.reply = 400, {"body": envelope(None, fault)}
        with pytest.raises(dssp.UnknownEntry, match="no"):
            await at(near, foreign.url).send(Select(path="/a"))


async def test_the_nodes_token_goes_over_tls_to_named_partners_and_to_nobody_else(tmp_path):
    authority, token = trustme.CA(), "a-long-shared-secret"
    authority.cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    issued.write_to_path(cert := tmp_path / "node.pem")
    tls = Tls(cert, cert, None).server_context()
    async with serving(access=Access(token=token), tls=tls) as far, listening() as listener:
        named = UrlPolicy([far.url + "counter", listener.url])
        async with serving(access=Access(token=token, urls=named, tls=Tls(None, None, ca))) as near:
            counter = near.partner(far.url + "counter", service_type(Counter))
            await counter.send(Increment())
            assert (await anext(counter.watch())).state.count == 1
            with pytest.raises(dssp.Unauthorized):
                await near.partner(far.url + "shelf").get()
            await near.request("counter", Subscribe(subscriber=listener.url))
            assert "Authorization" not in (await listener.next()).headers
