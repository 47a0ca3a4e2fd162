import pytest

import dssp
from dssp.access import Access
from dssp.core.model.call import Call
from dssp.core.model.generic import Create
from dssp.testing import start, use
from tests.support.probe import Counter


class Follower(dssp.Service):
    contract = "urn:example:follower"
    lead_counter: dssp.Partner[Counter]


@pytest.fixture
async def bench():
    services = {"counter": use(Counter, state={"count": 4}), "old": Follower, "doc": "document"}
    async with start(services=services) as bench:
        yield bench


async def create(bench, contract, **fields):
    return await bench["constructor"].call("Create", {"contract": contract, **fields})


async def test_a_partner_left_out_is_linked_only_while_there_is_one_candidate(bench):
    await create(bench, "urn:example:follower", service="new")
    assert (await bench["new"].lookup()).partners == {"lead_counter": "dssp://main/counter"}
    await create(bench, "urn:example:counter", service="second")
    with pytest.raises(dssp.InvalidValue, match="it could be counter, second"):
        await create(bench, "urn:example:follower")
    await create(bench, "urn:example:follower", partners={"LeadCounter": "dssp://main/second"})


async def test_the_initial_state_comes_from_a_partner(bench):
    await create(bench, "urn:example:counter", service="copy", partners={"StateService": "counter"})
    assert (await bench["copy"].get()).count == 4


@pytest.mark.parametrize(
    ("contract", "fields", "fault", "cause"),
    [
        ("documnt", {}, dssp.UnknownContract, 'Did you mean "document"'),
        ("tests.support.probe:Shelf", {}, dssp.UnknownContract, "nothing here implements"),
        ("document", {"service": "doc"}, dssp.DuplicateEntry, "already a service"),
        ("document", {"service": "a:b"}, dssp.InvalidValue, "cannot hold ':'"),
        ("document", {"service": "a/../b"}, dssp.InvalidValue, "each part"),
        ("document", {"persist": True}, dssp.InvalidValue, "--store"),
        ("document", {"partners": {"x": "doc"}}, dssp.InvalidValue, "/partners/x"),
        ("document", {"partners": {"StateService": "nil"}}, dssp.UnknownService, "nil"),
        (
            "urn:example:follower",
            {"partners": {"lead_counter": "doc"}},
            dssp.InvalidValue,
            '"doc" is a Document, not a Counter',
        ),
    ],
)
async def test_a_bad_create_names_its_cause_and_leaves_nothing(
    bench, contract, fields, fault, cause
):
    before = set((await bench["directory"].get()).services)
    with pytest.raises(fault, match=cause):
        await create(bench, contract, **fields)
    assert set((await bench["directory"].get()).services) == before


class PortState(dssp.DeviceState):
    port: str = "ttyA"


class Port(dssp.Device[PortState]):
    contract = "urn:example:port"

    @classmethod
    def claims(cls, state, partners):
        return {f"serial port {state.port}": "port"}


async def test_a_created_device_cannot_take_a_port_that_is_in_use():
    async with start(services={"port": Port}) as bench:
        with pytest.raises(dssp.Refused, match="serial port ttyA is already used by port"):
            await create(bench, Port.contract)


async def test_a_remote_caller_cannot_choose_what_a_device_opens():
    class Bait(dssp.Service[PortState]):
        pass

    services = {"port": Port, "bait": use(Bait, state={"port": "elsewhere"})}
    async with start(services=services) as bench:
        request = Create(contract=Port.contract, partners={"StateService": "bait"})
        with pytest.raises(dssp.Forbidden, match="names the port, file or host"):
            await bench._node.request("constructor", request, Call(Access().identify("127.0.0.1")))
