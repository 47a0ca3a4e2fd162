"""Another way to name a service, or to reach it, gives a caller no more rights."""

import pytest

import dssp
from dssp.core.model.call import Call
from dssp.core.model.generic import Named
from dssp.testing import start, use
from tests.support.probe import Counter


class Narrow:
    """A caller who may do all but one verb on the service "counter"."""

    name = "narrow"

    def __init__(self, verb):
        self.barred = ("counter", verb)

    def check(self, service, verb, message):
        if (service, verb) == self.barred:
            raise dssp.Forbidden(f"may not {verb} {service}")

    def record(self, *outcome): ...


@pytest.fixture
async def node():
    services = {
        "counter": use(Counter, aliases=["other"]),
        "inner": use("group", partners={"members": ["other"]}),
    }
    async with start(services=services) as bench:
        yield bench._node


@pytest.mark.parametrize("name", ["other", "dssp://main/counter", "dssp://main/other"])
async def test_an_alias_or_a_url_is_checked_as_the_service_and_its_real_verb(node, name):
    with pytest.raises(dssp.Forbidden):
        await node.request(name, Named("Add"), Call(Narrow("SUBMIT")))
    assert await node.request(name, Named("Add"), Call(Narrow("UPDATE")))


@pytest.mark.parametrize("source", ["counter", "inner"])
async def test_a_caller_cannot_create_a_service_to_read_for_it(node, source):
    create = Named("Create", {"contract": "history", "partners": {"source": source}})
    with pytest.raises(dssp.Forbidden):
        await node.request("constructor", create, Call(Narrow("GET")))


async def test_a_name_that_is_a_broken_url_is_the_senders_fault(node):
    with pytest.raises(dssp.InvalidValue, match="/service"):
        await node.request(
            "constructor", Named("Create", {"contract": "document", "service": "http://["})
        )
